import { spawn } from 'node:child_process';
import { once } from 'node:events';
import { join } from 'node:path';

export const ROOT = join(import.meta.dirname, '../..');
export const CLI = ['--import', 'tsx', join(ROOT, 'src/cli/main.ts')];
export const TRACE = 'a'.repeat(32);
export const PATIENTLY = { timeout: 30_000 };

export interface RunOptions {
  input?: string | Buffer;
  env?: Record<string, string>;
}

/** Starts a program with its input open. It never sees the developer's own REDIS_URL. */
export function start(program: string, args: string[], env: RunOptions['env'] = {}) {
  const child = spawn(program, args, {
    cwd: ROOT,
    env: { ...process.env, REDIS_URL: undefined, SPANS_BUFFER_SHUTDOWN_DELAY_MS: '0', ...env },
  });
  const output = { stdout: '', stderr: '' };
  child.stdout.setEncoding('utf8').on('data', (text) => (output.stdout += text));
  child.stderr.setEncoding('utf8').on('data', (text) => (output.stderr += text));
  child.stdin.on('error', () => {});
  const ended = once(child, 'close').then(([status]) => ({ ...output, status: status as number | null }));
  return { child, output, ended };
}

export function startCli(args: string[], env?: RunOptions['env']) {
  return start(process.execPath, [...CLI, ...args], env);
}

export function runCli(args: string[], { input, env }: RunOptions = {}) {
  const { child, ended } = startCli(args, env);
  child.stdin.end(input);
  return ended;
}

export function idOf(number: number): string {
  return number.toString(16).padStart(16, '0');
}

/** An `ingest-spans` message. */
export function message(id: number, parent: number | null = null, fields: Record<string, unknown> = {}) {
  return {
    project_id: 1,
    trace_id: TRACE,
    span_id: idOf(id),
    parent_span_id: parent === null ? null : idOf(parent),
    name: `span ${id}`,
    start_timestamp: 100,
    end_timestamp: 101,
    ...fields,
  };
}

export function toLines(records: unknown[]): string {
  return records.map((record) => `${JSON.stringify(record)}\n`).join('');
}

export function fromLines(text: string) {
  return text
    .split('\n')
    .filter(Boolean)
    .map((line) => JSON.parse(line));
}

/** The span numbers of each printed segment. */
export function spanNumbers(stdout: string): number[][] {
  return fromLines(stdout).map(({ spans }) => spans.map((span: { span_id: string }) => parseInt(span.span_id, 16)));
}
