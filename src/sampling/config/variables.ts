import type * as Yaml from 'yaml';
import { quote } from '../../errors.js';
import { type Path, SettingError } from './fields.js';

export type Environment = Readonly<Record<string, string | undefined>>;

/** A reference may have others in its default, one level deep. */
const REFERENCE = String.raw`\$\{((?:[^{}]|\{[^{}]*\})*)\}`;
const ESCAPE_OR_REFERENCE = new RegExp(String.raw`\$\$|${REFERENCE}`, 'g');
const ONLY_A_REFERENCE = new RegExp(`^${REFERENCE}$`);
const VARIABLE = /^(?:env:)?([A-Za-z_]\w*)(?::-(.*))?$/s;

/** Fills in `${env:NAME}`, `${NAME}` and `${env:NAME:-default}`, and reads `$$` as `$`, as the Collector does. */
export class Variables {
  readonly #yaml: typeof Yaml;
  readonly #environment: Environment;

  constructor(yaml: typeof Yaml, environment: Environment) {
    this.#yaml = yaml;
    this.#environment = environment;
  }

  fillText(text: string, path: Path): string {
    return text.replace(ESCAPE_OR_REFERENCE, (whole, reference: string | undefined) => {
      if (reference === undefined) return '$';
      const [, name, fallback] = VARIABLE.exec(reference) ?? [];
      if (!name) throw new SettingError(path, `has ${quote(whole)}, but only environment variables are filled in.`);
      const value = Object.hasOwn(this.#environment, name) ? this.#environment[name] : undefined;
      if (value !== undefined) return value;
      if (fallback !== undefined) return this.fillText(fallback, path);
      throw new SettingError(path, `needs the environment variable ${name}, which is not set.`);
    });
  }

  /** A variable that is a whole value is read as YAML, so it can hold a list, a map, a number or a boolean. */
  fillValue(text: string, path: Path): unknown {
    const filled = this.fillText(text, path);
    if (!ONLY_A_REFERENCE.test(text)) return filled;
    try {
      const value: unknown = this.#yaml.parse(filled, { intAsBigInt: true, logLevel: 'error' });
      return value === null || typeof value === 'string' ? filled : value;
    } catch {
      return filled;
    }
  }
}
