import { createReadStream } from 'node:fs';
import { getSystemErrorMap } from 'node:util';
import { InvalidInputError, messageOf } from '../errors.js';

export interface Source {
  name: string;
  open: () => AsyncIterable<Buffer>;
}

/** `-`, or no path at all, is standard input. */
export function sourcesOf(paths: string[]): Source[] {
  if (paths.length === 0 && process.stdin.isTTY) {
    throw new InvalidInputError('Name a file of spans, or pipe one in: spans-buffer replay spans.jsonl');
  }
  return (paths.length > 0 ? paths : ['-']).map((path) =>
    path === '-' ? { name: '<stdin>', open: () => process.stdin } : { name: path, open: () => readFile(path) },
  );
}

export async function* readFile(path: string): AsyncGenerator<Buffer> {
  try {
    yield* createReadStream(path);
  } catch (error) {
    const { code, errno = 0 } = error as NodeJS.ErrnoException;
    const cause = code === 'EISDIR' ? 'it is a folder; name the files in it' : getSystemErrorMap().get(errno)?.[1];
    throw new InvalidInputError(`Cannot read the file: ${cause ?? messageOf(error)}`, { cause: error });
  }
}
