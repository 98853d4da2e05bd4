// YAML or JSON as plain values, with the way back from a value to its line.
import { isUtf8 } from 'node:buffer';
import type * as Yaml from 'yaml';
import { InvalidInputError, messageOf, quote } from '../../errors.js';
import type { Path } from './fields.js';

export const MAX_CONFIG_BYTES = 1024 * 1024;

/** Gives `name:line:column` for an offset in a text. */
type PlaceAt = (offset: number) => string;

/** What comes along from a web page or a chart, and makes the parser blame something else. */
const PASTED: [line: RegExp, cause: string][] = [
  [/\u00a0/, 'The line has a no-break space in place of a plain one'],
  [/^\s*```/, 'The line is a Markdown fence'],
  [/^\s*\/[/*]/, 'A comment must start with #'],
  [/\{\{/, 'The line is part of a template. Give what "helm template" makes of it'],
];
const CURLY_QUOTED = /^[“‘].*[”’]$/;
const ABOUT_SAMPLING = /tail_?sampling/;

/** One document of a file, or of a text that the file holds as a value. */
export class ConfigDocument {
  readonly root: unknown;
  readonly #yaml: typeof Yaml;
  readonly #parsed: Yaml.Document.Parsed;
  readonly #text: string;
  readonly #placeAt: PlaceAt;

  private constructor(yaml: typeof Yaml, parsed: Yaml.Document.Parsed, text: string, placeAt: PlaceAt) {
    this.#yaml = yaml;
    this.#parsed = parsed;
    this.#text = text;
    this.#placeAt = placeAt;
    try {
      this.root = parsed.toJS();
    } catch (error) {
      throw new InvalidInputError(`${this.placeOf([])}: This is not valid YAML: ${messageOf(error)}.`);
    }
  }

  /** The documents that hold a map or a list. If some name a sampler, the others are passed over, faults and all. */
  static allIn(yaml: typeof Yaml, text: string, placeAt: PlaceAt): ConfigDocument[] {
    const all = yaml.parseAllDocuments(text, {
      intAsBigInt: true,
      merge: true,
      prettyErrors: false,
      logLevel: 'error',
    });
    const relevant = all.filter(({ range }) => ABOUT_SAMPLING.test(text.slice(range[0], range[2])));
    const documents = relevant.length > 0 ? relevant : all;
    const [fault] = documents.flatMap(({ errors, warnings }) => [...errors, ...warnings]);
    if (fault) {
      const line = text.split('\n')[positionIn(text, fault.pos[0]).line - 1]!;
      const cause = PASTED.find(([pattern]) => pattern.test(line))?.[1] ?? fault.message;
      throw new InvalidInputError(`${placeAt(fault.pos[0])}: This is not valid YAML or JSON: ${cause}.`);
    }
    return documents
      .filter(({ contents }) => yaml.isCollection(contents))
      .map((parsed) => new ConfigDocument(yaml, parsed, text, placeAt));
  }

  /** `name:line:column` of a setting, or of the nearest one around it. */
  placeOf(path: Path): string {
    return this.#placeAt(this.#find(path).offset);
  }

  /** The documents in the text at `path`. Their places are lines of the file, if the text is a `|` block. */
  documentsAt(path: Path, inner: string): ConfigDocument[] {
    const { node, offset } = this.#find(path);
    const isBlock = this.#yaml.isScalar(node) && node.type === 'BLOCK_LITERAL';
    return ConfigDocument.allIn(this.#yaml, inner, (at) => {
      if (!isBlock) return this.#placeAt(offset);
      // A line of the block ends as the file's line does, whatever its indentation.
      const { line } = positionIn(inner, at);
      const lineEnd =
        node.range![0] +
        this.#text
          .slice(node.range![0])
          .split('\n', line + 1)
          .join('\n').length;
      return this.#placeAt(lineEnd - inner.slice(at).split('\n', 1)[0]!.length);
    });
  }

  /** To YAML such quotes are part of the text, which then matches nothing. */
  refuseCurlyQuotes(path: Path): void {
    const { node } = this.#find(path);
    if (!this.#yaml.isNode(node)) return;
    this.#yaml.visit(node, {
      Scalar: (_, { type, value, range }) => {
        if (type !== 'PLAIN' || !CURLY_QUOTED.test(String(value))) return;
        const problem = `${quote(String(value))} has curly quotes. Use straight ones.`;
        throw new InvalidInputError(`${this.#placeAt(range![0])}: ${problem}`);
      },
    });
  }

  /** The value at `path` and the offset of its key. Without such a value, only the offset of the nearest key. */
  #find(path: Path): { node?: unknown; offset: number } {
    const yaml = this.#yaml;
    let node: unknown = this.#parsed.contents;
    let offset = this.#parsed.contents!.range[0];
    for (const step of path) {
      const owner = yaml.isAlias(node) ? node.resolve(this.#parsed) : node;
      const pairs = yaml.isMap(owner) ? owner.items : [];
      const pair = pairs.find(({ key }) => yaml.isScalar(key) && String(key.value) === step);
      const item = yaml.isSeq(owner) && typeof step === 'number' ? owner.items[step] : undefined;
      const marker = pair?.key ?? item;
      if (!yaml.isNode(marker)) return { offset };
      [node, offset] = [pair?.value ?? item, marker.range?.[0] ?? offset];
    }
    return { node, offset };
  }
}

export function parseFile(yaml: typeof Yaml, text: string, name: string): ConfigDocument[] {
  return ConfigDocument.allIn(yaml, text, (offset) => {
    const { line, column } = positionIn(text, offset);
    return `${name}:${line}:${column}`;
  });
}

export function positionIn(text: string, offset: number): { line: number; column: number } {
  const lines = text.slice(0, offset).split('\n');
  return { line: lines.length, column: lines.at(-1)!.length + 1 };
}

/** The file's text, without a byte-order mark and with one kind of line end. */
export function textOfFile(input: Uint8Array | string, name: string): string {
  if (input.length > MAX_CONFIG_BYTES) throw new InvalidInputError(`${name}: A policy file has at most 1 MiB.`);
  const text = typeof input === 'string' ? input : decode(Buffer.from(input), name);
  return text.replace(/\r\n?/g, '\n').replace(/^\ufeff+/, '');
}

/** YAML starts with a byte-order mark or an ASCII character, so its first bytes tell its encoding. */
function decode(bytes: Buffer, name: string): string {
  const head = bytes.toString('hex', 0, 4);
  if (/^(0000|....0000)/.test(head)) throw new InvalidInputError(`${name}: The file is UTF-32 or binary. Use UTF-8.`);
  if (/^(fffe|..00)/.test(head)) return new TextDecoder('utf-16le').decode(bytes);
  if (/^(feff|00)/.test(head)) return new TextDecoder('utf-16be').decode(bytes);
  if (isUtf8(bytes)) return bytes.toString();
  const line = bytes.toString().split('\ufffd', 1)[0]!.split('\n').length;
  throw new InvalidInputError(`${name}:${line}: The text is not UTF-8. Save the file as UTF-8.`);
}
