import { existsSync, readdirSync, readFileSync } from 'node:fs';
import { dirname, join } from 'node:path';
import { describe, expect, it } from 'vitest';
import { DEFAULTS } from '../../src/buffer/options.js';

const ROOT = join(import.meta.dirname, '../..');
const PAGES = readdirSync(join(ROOT, 'docs'))
  .filter((name) => name.endsWith('.md'))
  .map((name) => `docs/${name}`);

const read = (path: string) => readFileSync(join(ROOT, path), 'utf8');
const proseOf = (path: string) => read(path).replace(/^```[^]*?^```/gm, '');
const matches = (text: string, pattern: RegExp) => [...text.matchAll(pattern)].map((match) => match[1]!);

/** As GitHub makes them. */
function anchorsOf(path: string) {
  const headings = matches(proseOf(path), /^#+ (.*)/gm);
  return headings.map((heading) =>
    heading
      .toLowerCase()
      .replace(/[^\w -]/g, '')
      .replaceAll(' ', '-'),
  );
}

describe('the manual', () => {
  it.for(['README.md', ...PAGES])('has no dead link in %s', (page) => {
    const dead = matches(proseOf(page), /\]\((?!https?:)([^)\s]+)\)/g).filter((link) => {
      const [file, anchor] = link.split('#');
      const target = file ? join(dirname(page), file) : page;
      return !existsSync(join(ROOT, target)) || (anchor !== undefined && !anchorsOf(target).includes(anchor));
    });
    expect(dead).toEqual([]);
  });

  it('lists every page in the README', () => {
    expect(PAGES.filter((page) => !read('README.md').includes(`](${page})`))).toEqual([]);
  });

  it('has a row for every error code and every option', () => {
    const codes = matches(read('src/errors.ts'), /^ {2}\| '([A-Z_]+)'/gm);
    const named = matches(read('docs/api.md'), /^\| (`[^|]+) \|/gm).join();
    expect(codes).toContain('CLOSED');
    expect([...codes, ...Object.keys(DEFAULTS)].filter((name) => !named.includes(`\`${name}\``))).toEqual([]);
  });

  it('names only files that exist in its tour of the code', () => {
    const paths = matches(proseOf('docs/architecture.md'), /`((?:src|lua|test|docs|scripts)\/[\w./-]*)`/g);
    expect(paths).toContain('src/buffer/flush/flush.ts');
    expect(paths.filter((path) => !existsSync(join(ROOT, path)))).toEqual([]);
  });
});
