// Parses a condition in one pass, without going back. Each method reads one rank, from the loosest to the tightest.
import { quote } from '../../errors.js';
import { ConditionError } from './errors.js';
import { type Lexeme, scan, unquote } from './scanner.js';
import type { Argument, Node, Operator } from './syntax.js';
import { type Comparator, isInt64, type Value } from './values.js';

export const MAX_CONDITION_LENGTH = 16_384;
/** Brackets of any kind, one inside another. */
export const MAX_CONDITION_DEPTH = 32;

const COMPARATORS: readonly Comparator[] = ['==', '!=', '<', '<=', '>', '>='];
const CONSTANTS = new Map<string, Value>([
  ['true', true],
  ['false', false],
  ['nil', null],
]);
const KEYWORDS = ['and', 'or', 'not'];
const HINTS = new Map([
  ['=', 'To compare, write "==".'],
  ['&&', 'Write "and".'],
  ['||', 'Write "or".'],
  ['AND', 'Write "and".'],
  ['OR', 'Write "or".'],
  ['=>', 'Lambda expressions are not supported.'],
]);

export function parseCondition(text: string): Node {
  if (text.length > MAX_CONDITION_LENGTH) {
    throw new ConditionError(MAX_CONDITION_LENGTH, `A condition has at most ${MAX_CONDITION_LENGTH} characters.`);
  }
  return new Parser(scan(text)).condition();
}

class Parser {
  readonly #lexemes: Lexeme[];
  #index = 0;
  #depth = 0;

  constructor(lexemes: Lexeme[]) {
    this.#lexemes = lexemes;
  }

  condition(): Node {
    const node = this.#expression();
    if (this.#next.kind !== 'end') throw this.#expected('an operator or the end');
    return node;
  }

  #expression(): Node {
    return this.#joined('or', () => this.#joined('and', () => this.#not()));
  }

  #joined(type: 'and' | 'or', read: () => Node): Node {
    const operands = [read()];
    while (this.#take(type)) operands.push(read());
    return operands.length === 1 ? operands[0]! : { type, at: operands[0]!.at, operands };
  }

  #not(): Node {
    const { at } = this.#next;
    return this.#take('not') ? { type: 'not', at, operand: this.#comparison() } : this.#comparison();
  }

  #comparison(): Node {
    const left = this.#sum();
    const comparator = this.#take(...COMPARATORS);
    return comparator ? { type: 'comparison', at: left.at, left, comparator, right: this.#sum() } : left;
  }

  #sum(): Node {
    return this.#arithmetic(['+', '-'], () => this.#arithmetic(['*', '/'], () => this.#signed()));
  }

  #arithmetic(rank: Operator[], read: () => Node): Node {
    const operands = [read()];
    const operators: Operator[] = [];
    for (let operator; (operator = this.#take(...rank)); operands.push(read())) operators.push(operator);
    return operators.length === 0 ? operands[0]! : { type: 'arithmetic', at: operands[0]!.at, operands, operators };
  }

  #signed(): Node {
    const { at } = this.#next;
    if (this.#take('+', '-') !== '-') return this.#value();
    if (this.#next.kind !== 'integer' && this.#next.kind !== 'double')
      return { type: 'minus', at, operand: this.#value() };
    return { type: 'literal', at, value: -numberOf(this.#advance()) };
  }

  #value(): Node {
    const { kind, text, at } = this.#next;
    if (text === '(') return this.#within(')', () => this.#expression());
    if (text === '[')
      return { type: 'list', at, items: this.#within(']', () => this.#items(']', () => this.#expression())) };
    if (text === '{') return this.#within('}', () => this.#map(at));
    if (kind === 'sign' || kind === 'end' || KEYWORDS.includes(text)) throw this.#expected('a value');

    const lexeme = this.#advance();
    if (kind !== 'name' || CONSTANTS.has(text)) return { type: 'literal', at, value: literalOf(lexeme) };
    if (this.#next.text === '(') {
      const args = this.#within(')', () => this.#items(')', () => this.#argument()));
      return { type: 'call', at, name: text, args, keys: this.#keys() };
    }
    if (/^[A-Z][A-Z\d_]*$/.test(text)) return { type: 'enum', at, name: text };
    let name = text;
    while (this.#take('.')) name += `.${this.#expect('name', 'the name of a field').text}`;
    return { type: 'path', at, name, keys: this.#keys() };
  }

  #argument(): Argument {
    const { kind, text, at } = this.#next;
    const isNamed = kind === 'name' && this.#lexemes[this.#index + 1]!.text === '=';
    if (isNamed) this.#index += 2;
    return { at, name: isNamed ? text : undefined, value: this.#expression() };
  }

  #keys(): Node[] {
    const keys: Node[] = [];
    while (this.#next.text === '[') keys.push(this.#within(']', () => this.#expression()));
    return keys;
  }

  #items<Item>(close: string, read: () => Item): Item[] {
    if (this.#next.text === close) return [];
    const items = [read()];
    while (this.#take(',')) items.push(read());
    return items;
  }

  /** In a map, the comma after a member may be left out. */
  #map(at: number): Node {
    const [keys, items]: [string[], Node[]] = [[], []];
    while (this.#next.text !== '}') {
      keys.push(unquote(this.#expect('string', 'a key in quotes or "}"')));
      if (!this.#take(':')) throw this.#expected('":"');
      items.push(this.#expression());
      this.#take(',');
    }
    return { type: 'map', at, keys, items };
  }

  /** Reads from the opening bracket, which is next, to the closing one. */
  #within<Inner>(close: string, read: () => Inner): Inner {
    if (++this.#depth > MAX_CONDITION_DEPTH) {
      throw new ConditionError(this.#next.at, `Brackets are nested more than ${MAX_CONDITION_DEPTH} deep.`);
    }
    this.#advance();
    const inner = read();
    if (!this.#take(close)) throw this.#expected(`"${close}"`);
    this.#depth--;
    return inner;
  }

  get #next(): Lexeme {
    return this.#lexemes[this.#index]!;
  }

  #advance(): Lexeme {
    return this.#lexemes[this.#index++]!;
  }

  #take<Text extends string>(...texts: Text[]): Text | undefined {
    const taken = texts.find((text) => text === this.#next.text);
    if (taken) this.#index++;
    return taken;
  }

  #expect(kind: Lexeme['kind'], description: string): Lexeme {
    if (this.#next.kind !== kind) throw this.#expected(description);
    return this.#advance();
  }

  #expected(description: string): ConditionError {
    const { kind, text, at } = this.#next;
    const found =
      kind === 'end' ? 'the condition ends' : `found ${kind === 'string' ? 'a string' : quote(text.slice(0, 64))}`;
    return new ConditionError(at, `Expected ${description}, but ${found}. ${HINTS.get(text) ?? ''}`.trimEnd());
  }
}

function literalOf(lexeme: Lexeme): Value {
  const { kind, text, at } = lexeme;
  if (kind === 'name') return CONSTANTS.get(text) as Value;
  if (kind === 'string') return unquote(lexeme);
  if (kind === 'bytes') {
    if (text.length % 2 === 0) return Buffer.from(text.slice(2), 'hex');
    throw new ConditionError(at, 'Bytes need an even number of hex digits.');
  }
  return numberOf(lexeme);
}

function numberOf({ kind, text, at }: Lexeme): bigint | number {
  // As in Go, a leading zero makes an integer octal.
  if (kind === 'integer' && /^0\d*[89]/.test(text)) throw new ConditionError(at, 'Leave out the leading zero.');
  const number = kind === 'double' ? Number(text) : BigInt(text.replace(/^0(?=\d)/, '0o'));
  if (typeof number === 'bigint' ? isInt64(number) : Number.isFinite(number)) return number;
  throw new ConditionError(at, 'This number does not fit in 64 bits.');
}
