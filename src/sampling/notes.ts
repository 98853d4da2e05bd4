// What the policies need to know of a trace's spans, and the place of each fact in the evidence.
import { createHash } from 'node:crypto';
import type { Evidence } from '../buffer/gate.js';
import type { SpanDetails } from '../formats/span-details.js';

/** Says all that a test or a measure depends on, the same in every process. Those with one name share a place. */
type Name = readonly unknown[];

/** A whole number of 0 or more, or nothing for a span that has no such measure. */
type Measure = (span: SpanDetails) => bigint | undefined;

const WORD_BITS = 32;

/** Policies ask for facts while they are compiled. Each gets the function that reads its fact from the evidence. */
export class Notes {
  readonly #tests = new Places<(span: SpanDetails) => boolean>();
  readonly #measures = new Places<(span: SpanDetails) => number>();

  /** Whether some span passes a test. */
  some(name: Name, test: (span: SpanDetails) => boolean): (evidence: Evidence) => boolean {
    const place = this.#tests.add(name, test);
    return ({ bits }) => isSet(bits, place);
  }

  /** The least of a measure over the spans. */
  least(name: Name, measure: Measure): (evidence: Evidence) => bigint | undefined {
    return this.#extreme(1, name, measure);
  }

  greatest(name: Name, measure: Measure): (evidence: Evidence) => bigint | undefined {
    return this.#extreme(-1, name, measure);
  }

  fingerprint(): string {
    const names = JSON.stringify([this.#tests.names, this.#measures.names]);
    return createHash('sha256').update(names).digest('hex').slice(0, 8);
  }

  blank(): Evidence {
    return {
      bits: new Array<number>(Math.ceil(this.#tests.items.length / WORD_BITS)).fill(0),
      minima: this.#measures.items.map(() => Infinity),
    };
  }

  note({ bits, minima }: Evidence, span: SpanDetails): void {
    const tests = this.#tests.items;
    for (let place = 0; place < tests.length; place++) {
      if (!isSet(bits, place) && tryOn(span, tests[place]!, false)) set(bits, place);
    }
    const measures = this.#measures.items;
    for (let place = 0; place < measures.length; place++) {
      const value = tryOn(span, measures[place]!, Infinity);
      if (value < minima[place]!) minima[place] = value;
    }
  }

  #extreme(sign: 1 | -1, name: Name, measure: Measure): (evidence: Evidence) => bigint | undefined {
    const place = this.#measures.add([sign, ...name], (span) => {
      const value = measure(span);
      return value === undefined ? Infinity : sign * toDouble(value);
    });
    return ({ minima }) => (minima[place] === Infinity ? undefined : fromDouble(sign * minima[place]!));
  }
}

// Evidence holds doubles, whose 53 bits are too few for nanoseconds. But positive doubles are in the same order as
// their 64 bits read as a number, so a measure travels as the double that has its bits.
const double = new Float64Array(1);
const bitsOfDouble = new BigUint64Array(double.buffer);
/** The bits of the least and the greatest normal double. */
const [LEAST_BITS, GREATEST_BITS] = [0x0010_0000_0000_0000n, 0x7fef_ffff_ffff_ffffn];

function toDouble(value: bigint): number {
  const bits = LEAST_BITS + value;
  bitsOfDouble[0] = bits < GREATEST_BITS ? bits : GREATEST_BITS;
  return double[0]!;
}

function fromDouble(value: number): bigint {
  double[0] = value;
  return bitsOfDouble[0]! - LEAST_BITS;
}

class Places<Item> {
  readonly names: string[] = [];
  readonly items: Item[] = [];

  add(name: Name, item: Item): number {
    const text = JSON.stringify(name, (_, value: unknown) => (typeof value === 'bigint' ? String(value) : value));
    const place = this.names.indexOf(text);
    if (place !== -1) return place;
    this.items.push(item);
    return this.names.push(text) - 1;
  }
}

/** A payload is any bytes, and one that cannot be read must not fail the batch that it came in. */
function tryOn<Result>(span: SpanDetails, read: (span: SpanDetails) => Result, fallback: Result): Result {
  try {
    return read(span);
  } catch {
    return fallback;
  }
}

function isSet(bits: readonly number[], place: number): boolean {
  return (bits[place >>> 5]! & (1 << place)) !== 0;
}

function set(bits: number[], place: number): void {
  bits[place >>> 5] = (bits[place >>> 5]! | (1 << place)) >>> 0;
}
