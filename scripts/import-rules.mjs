// ESLint rules that keep imports pointing one way. Both count imports of types, which the usual plugins pass over.
import { existsSync, readFileSync, statSync } from 'node:fs';
import { dirname, relative, resolve, sep } from 'node:path';
import ts from 'typescript';

/** Takes paths from top to bottom. A file belongs to the longest one that matches it, and may import those below. */
const direction = {
  meta: { type: 'problem', schema: [{ type: 'array' }] },
  create(context) {
    const rooms = context.options[0].flatMap((paths, level) => [paths].flat().map((path) => ({ path, level })));
    rooms.sort((a, b) => b.path.length - a.path.length);
    const roomOf = (file) => rooms.find(({ path }) => nameOf(context, file).startsWith(path));
    const from = roomOf(context.filename);
    return checkImports(context, (target) => {
      const to = roomOf(target);
      if (!from || !to || to.level >= from.level) return undefined;
      return `${from.path} must not import ${to.path}, which lies above it. eslint.config.js has the order.`;
    });
  },
};

const noCircles = {
  meta: { type: 'problem', schema: [] },
  create: (context) =>
    checkImports(context, (target) => {
      const way = findWay(target, context.filename);
      return way && `This import closes a circle: ${[...way, target].map((file) => nameOf(context, file)).join(' → ')}`;
    }),
};

export default { rules: { direction, 'no-circles': noCircles } };

function checkImports(context, problemWith) {
  const { filename, sourceCode } = context;
  return {
    Program() {
      for (const { target, at } of importsIn(filename, sourceCode.text)) {
        const message = problemWith(target);
        if (message) context.report({ message, loc: sourceCode.getLocFromIndex(at) });
      }
    },
  };
}

/** The shortest chain of imports from one file to another. */
function findWay(start, end) {
  const ways = new Map([[start, [start]]]);
  for (const [file, way] of ways) {
    if (file === end) return way;
    for (const { target } of importsOf(file)) if (!ways.has(target)) ways.set(target, [...way, target]);
  }
  return undefined;
}

const known = new Map();

/** An editor keeps the linter running, so a file is read again when it has changed. */
function importsOf(file) {
  const changedAt = statSync(file, { throwIfNoEntry: false })?.mtimeMs;
  if (changedAt === undefined) return [];
  if (known.get(file)?.changedAt !== changedAt) {
    known.set(file, { changedAt, imports: importsIn(file, readFileSync(file, 'utf8')) });
  }
  return known.get(file).imports;
}

function importsIn(file, text) {
  return ts
    .preProcessFile(text)
    .importedFiles.filter(({ fileName }) => fileName.startsWith('.'))
    .map(({ fileName, pos }) => {
      const path = resolve(dirname(file), fileName);
      return { target: existsSync(path) ? path : path.replace(/\.js$/, '.ts'), at: pos };
    });
}

function nameOf(context, file) {
  return relative(context.cwd, file).replaceAll(sep, '/');
}
