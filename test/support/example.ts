import { spawn, type ChildProcessWithoutNullStreams } from 'node:child_process';
import { fileURLToPath } from 'node:url';
import { onTestFinished, vi } from 'vitest';

const ROOT = fileURLToPath(new URL('../..', import.meta.url));
const PATIENCE = { timeout: 45_000, interval: 25 };

export interface Exit {
  code: number | null;
  signal: NodeJS.Signals | null;
}

export interface Program {
  child: ChildProcessWithoutNullStreams;
  /** Everything printed so far. */
  stdout(): string;
  stderr(): string;
  /** Resolves once the program has ended and its output is read. */
  exited: Promise<Exit>;
  /** Waits for `pattern` in the program's output, and fails with that output if the program ends first. */
  waitFor(pattern: RegExp, stream?: 'stdout' | 'stderr'): Promise<RegExpMatchArray>;
  stop(signal?: NodeJS.Signals): Promise<Exit>;
}

/** Runs `examples/<file>`, with `spans-buffer` resolved to src/. Call it inside a test, whose end kills the child. */
export function runExample(file: string, env: Record<string, string> = {}): Program {
  return runProgram([`examples/${file}`], env);
}

/** Runs a TypeScript file, given from the project's root and followed by its arguments. */
export function runProgram(args: string[], env: Record<string, string | undefined> = {}): Program {
  // A test must never reach a Redis or a Sentry that the developer's shell happens to name.
  const inherited = Object.entries(process.env).filter(([name]) => !/^(REDIS|SENTRY|OTEL|SPANS_BUFFER)_/.test(name));
  const child = spawn(process.execPath, ['--import', 'tsx', ...args], {
    cwd: ROOT,
    env: { ...Object.fromEntries(inherited), SPANS_BUFFER_SHUTDOWN_DELAY_MS: '0', ...env },
  });

  const output = { stdout: '', stderr: '' };
  child.stdout.setEncoding('utf8').on('data', (text: string) => (output.stdout += text));
  child.stderr.setEncoding('utf8').on('data', (text: string) => (output.stderr += text));

  let ended = false;
  const exited = new Promise<Exit>((resolve) => {
    child.on('close', (code, signal) => {
      ended = true;
      resolve({ code, signal });
    });
  });

  function stop(signal: NodeJS.Signals = 'SIGTERM'): Promise<Exit> {
    child.kill(signal);
    return exited;
  }

  async function waitFor(pattern: RegExp, stream: 'stdout' | 'stderr' = 'stdout'): Promise<RegExpMatchArray> {
    await vi.waitUntil(() => ended || pattern.test(output[stream]), PATIENCE).catch(() => {});
    const match = output[stream].match(pattern);
    if (!match) throw new Error(`${args[0]} never printed ${pattern}:\n${output.stdout}\n${output.stderr}`);
    return match;
  }

  onTestFinished(async () => void (await stop('SIGKILL')));
  return { child, stdout: () => output.stdout, stderr: () => output.stderr, exited, waitFor, stop };
}
