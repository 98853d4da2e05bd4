import js from '@eslint/js';
import { defineConfig } from 'eslint/config';
import ts from 'typescript-eslint';
import imports from './scripts/import-rules.mjs';

/** From top to bottom: a file may import from its own line and from those below it. */
const ROOMS = [
  'test/',
  ['bench/', 'sample/', 'examples/'],
  'scripts/',
  'src/cli/',
  ['files', 'gateway', 'grpc', 'http', 'kafka', 'otlp', 'sampling', 'sentry'].map((entry) => `src/${entry}.ts`),
  'src/gateway/',
  'src/adapters/',
  'src/files/',
  'src/sampling/',
  'src/formats/',
  ['src/index.ts', 'src/buffer/'],
  'src/store/',
  'src/telemetry/',
  'src/bytes/',
  // Errors, types and small helpers. A new folder is at the bottom too, until it is given a line.
  'src/',
];

const nodeGlobals = Object.fromEntries(Object.getOwnPropertyNames(globalThis).map((name) => [name, 'readonly']));

export default defineConfig(
  { ignores: ['dist', 'coverage', '**/*.generated.ts'] },
  js.configs.recommended,
  ts.configs.recommended,
  { languageOptions: { globals: nodeGlobals }, rules: { eqeqeq: ['error', 'always', { null: 'ignore' }] } },
  { plugins: { imports }, rules: { 'imports/direction': ['error', ROOMS], 'imports/no-circles': 'error' } },
  {
    files: ['**/*.cjs'],
    languageOptions: { sourceType: 'commonjs' },
    rules: { '@typescript-eslint/no-require-imports': 'off' },
  },
  {
    files: ['src/**/*.ts'],
    extends: [ts.configs.recommendedTypeChecked],
    languageOptions: { parserOptions: { projectService: true } },
    rules: {
      '@typescript-eslint/explicit-function-return-type': ['error', { allowExpressions: true }],
    },
  },
);
