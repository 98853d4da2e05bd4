import { ESLint } from 'eslint';
import ts from 'typescript-eslint';
import { describe, expect, it } from 'vitest';

const eslint = new ESLint({
  overrideConfig: ts.configs.disableTypeChecked as never,
  ruleFilter: ({ ruleId }) => ruleId.startsWith('imports/'),
});

/** Lints the code as if it were that file of the project. */
async function problemsOf(filePath: string, code: string) {
  const [result] = await eslint.lintText(code, { filePath });
  return result!.messages.map(({ message }) => message);
}

describe('the linter', () => {
  it.for([
    [
      'src/store/new.ts',
      "import type { Policy } from '../sampling/policies/policy.js';",
      'src/store/',
      'src/sampling/',
    ],
    ['src/files/new.ts', "export { warn } from '../cli/views/text.js';", 'src/files/', 'src/cli/'],
    ['src/buffer/new.ts', "await import('../adapters/intake.js');", 'src/buffer/', 'src/adapters/'],
    ['src/new.ts', "type S = import('./store/store.js').Store;", 'src/', 'src/store/'],
    ['src/adapters/new.ts', "import '../otlp.js';", 'src/adapters/', 'src/otlp.ts'],
    ['bench/new.ts', "import '../test/support/http.js';", 'bench/', 'test/'],
    ['sample/new.ts', "import '../test/support/http.js';", 'sample/', 'test/'],
  ] as const)('refuses an import upward in %s', async ([file, code, from, to]) => {
    expect(await problemsOf(file, code)).toEqual([expect.stringContaining(`${from} must not import ${to},`)]);
  });

  it('allows imports downward, within a room, and of packages', async () => {
    const code = "import '../store/store.js'; import './checks.js'; import '../errors.js'; import 'ioredis';";
    expect(await problemsOf('src/buffer/new.ts', code)).toEqual([]);
  });

  it('refuses a circle, even one of types through other files, and names them', async () => {
    const problems = await problemsOf('src/buffer/flush/pass.ts', "import type { Slots } from './slots.js';");
    expect(problems).toEqual([
      expect.stringMatching(/circle: \S+slots.ts → \S+delivery.ts → \S+pass.ts → \S+slots.ts$/),
    ]);
  });
});
