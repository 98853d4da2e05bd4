import { createReadStream } from 'node:fs';
import { getSystemErrorMap } from 'node:util';
import { InvalidInputError, messageOf } from '../errors.js';

export async function* readFile(path: string | URL): AsyncGenerator<Buffer> {
  try {
    yield* createReadStream(path);
  } catch (error) {
    const { code, errno = 0 } = error as NodeJS.ErrnoException;
    const cause = code === 'EISDIR' ? 'it is a folder; name the files in it' : getSystemErrorMap().get(errno)?.[1];
    throw new InvalidInputError(`Cannot read the file: ${cause ?? messageOf(error)}`, { cause: error });
  }
}
