// Reads settings out of plain values, whether a file or a program gave them, and says where a bad one is.
import { describe } from '../../buffer/checks.js';
import { InvalidOptionError, quote } from '../../errors.js';

export type Path = readonly (string | number)[];

/** Something in a file that works differently here, or not at all. */
export type Notice = [path: Path, text: string];

/** The Collector's YAML lets underscores group digits, as in 100_000. */
const DECIMAL = /^-?\d+(_\d+)*(\.\d+)?$/;

/** A setting is not usable. A file's reader finds its line by the path. */
export class SettingError extends InvalidOptionError {
  constructor(
    readonly path: Path,
    problem: string,
  ) {
    super(spellPath(path), problem);
  }
}

/** As in `policies[2].latency`. */
export function spellPath(path: Path): string {
  const steps = path.map((step) =>
    typeof step === 'number' ? `[${step}]` : /^[\w/-]+$/.test(step) ? `.${step}` : `[${quote(step)}]`,
  );
  return steps.join('').replace(/^\./, '') || 'the top level';
}

export function isMap(value: unknown): value is Record<string, unknown> {
  return typeof value === 'object' && value !== null && !Array.isArray(value);
}

/** One map of settings. A key that is null counts as absent, and a getter without a fallback requires its key. */
export class Fields {
  readonly #values: Record<string, unknown>;

  constructor(
    value: unknown,
    readonly path: Path,
  ) {
    if (!isMap(value)) throw mustBe(path, 'a map of settings', value);
    this.#values = value;
  }

  /** Refuses every other key. */
  only(...keys: string[]): this {
    const unknown = Object.keys(this.#values).find((key) => !keys.includes(key) && this.#values[key] !== undefined);
    if (unknown === undefined) return this;
    throw this.error(
      unknown,
      `is not supported. ${keys.length > 0 ? `The keys here are ${keys.join(', ')}.` : 'Leave it out.'}`,
    );
  }

  has(key: string): boolean {
    return this.get(key) !== undefined;
  }

  get(key: string): unknown {
    return this.#values[key] ?? undefined;
  }

  error(key: string, problem: string): SettingError {
    return new SettingError([...this.path, key], problem);
  }

  text(key: string, fallback?: string): string {
    const text = toText(this.get(key) ?? fallback, [...this.path, key]);
    if (text === '' && fallback === undefined) throw this.error(key, 'cannot be empty.');
    return text;
  }

  texts(key: string): string[] {
    return this.list(key, toText);
  }

  /** Takes the words too, since that is what an environment variable gives. */
  boolean(key: string, fallback?: boolean): boolean {
    const value = this.get(key) ?? fallback;
    if (value === true || value === 'true') return true;
    if (value === false || value === 'false') return false;
    throw mustBe([...this.path, key], 'true or false', value);
  }

  /** A number of any sign and size. */
  exactNumber(key: string, fallback?: number): number | bigint {
    const value = this.get(key) ?? fallback;
    if (typeof value === 'bigint' || (typeof value === 'number' && !Number.isNaN(value))) return value;
    if (typeof value !== 'string' || !DECIMAL.test(value)) throw mustBe([...this.path, key], 'a plain number', value);
    const digits = value.replaceAll('_', '');
    return digits.includes('.') ? Number(digits) : BigInt(digits);
  }

  amount(key: string, fallback?: number): number {
    const value = Number(this.exactNumber(key, fallback));
    if (value >= 0 && value < Infinity) return value;
    throw mustBe([...this.path, key], 'a number of 0 or more', value);
  }

  count(key: string, fallback?: number): number {
    const value = this.amount(key, fallback);
    if (Number.isInteger(value)) return value;
    throw mustBe([...this.path, key], 'a whole number', value);
  }

  list<Item>(key: string, readItem: (item: unknown, path: Path) => Item): Item[] {
    const items = this.get(key);
    if (!Array.isArray(items)) throw mustBe([...this.path, key], 'a list', items);
    if (items.length === 0) throw this.error(key, 'cannot be empty.');
    return Array.from(items, (item, index) => readItem(item, [...this.path, key, index]));
  }
}

function toText(value: unknown, path: Path): string {
  if (typeof value === 'string') return value;
  // Turning it into text would not give back what was typed: 1.10, or 007.
  const isBare = ['number', 'bigint', 'boolean'].includes(typeof value);
  throw mustBe(path, isBare ? 'text in quotes' : 'text', value);
}

function mustBe(path: Path, expected: string, value: unknown): SettingError {
  if (value === undefined) return new SettingError(path, 'is missing.');
  return new SettingError(path, `must be ${expected}, but is ${typeof value === 'bigint' ? value : describe(value)}.`);
}
