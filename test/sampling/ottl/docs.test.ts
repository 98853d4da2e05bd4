import { readFileSync } from 'node:fs';
import { expect, it } from 'vitest';
import { readSamplingConfig } from '../../../src/sampling.js';
import { CONVERTERS } from '../../../src/sampling/ottl/call.js';
import { ENUMS, PATHS } from '../../../src/sampling/ottl/paths.js';

const page = readFileSync('docs/ottl.md', 'utf8');

it('has a reference that lists each converter with its parameters, each path and each enum', () => {
  const calls = [...CONVERTERS].map(([name, { parameters }]) => `${name}(${Object.keys(parameters).join(', ')})`);
  const paths = [...PATHS.spanevent.keys()].map((path) => path.replace(/^(span|spanevent|resource|\w*scope)\./, ''));
  expect([...calls, ...paths, ...ENUMS.keys()].filter((name) => !page.includes(`\`${name}\``))).toEqual([]);
});

it.each(['docs/ottl.md', 'docs/sampling-files.md'])('loads the example of %s', async (path) => {
  const example = /```yaml\n(.*?)```/s.exec(readFileSync(path, 'utf8'))![1]!;
  expect(await readSamplingConfig(example, { env: {} })).toMatchObject({ sampling: { policies: [{}] }, notices: [] });
});
