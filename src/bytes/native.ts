import { InvalidOptionError, messageOf } from '../errors.js';

/** The name is a variable so that a bundler leaves the native module to be found at run time. */
export async function importNative<T>(name: string): Promise<T> {
  const module = (await import(/* webpackIgnore: true */ /* @vite-ignore */ name)) as { default: T };
  return module.default;
}

/** For a library that only some input needs. That it does not load is a fault of the install, and not of the input. */
export function importDecoder<T>(name: string): Promise<T> {
  return importNative<T>(name).catch((error: unknown) => {
    throw new InvalidOptionError(name, `must be installed where this program can import it: ${messageOf(error)}`);
  });
}
