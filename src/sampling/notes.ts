// What the policies need to know of a trace's spans, and the place of each fact in the evidence.
import { createHash } from 'node:crypto';
import type { Evidence } from '../buffer/gate.js';
import type { SpanView } from '../formats/view.js';

/** Says all that a test or a measure depends on, the same in every process. Those with one name share a place. */
type Name = readonly unknown[];

const WORD_BITS = 32;

/** Policies ask for facts while they are compiled. Each gets the function that reads its fact from the evidence. */
export class Notes {
  readonly #tests = new Places<(span: SpanView) => boolean>();
  readonly #measures = new Places<(span: SpanView) => number>();

  /** Whether some span passes a test. */
  some(name: Name, test: (span: SpanView) => boolean): (evidence: Evidence) => boolean {
    const place = this.#tests.add(name, test);
    return ({ bits }) => isSet(bits, place);
  }

  /** The least of a measure over the spans. A span that has no such measure gives Infinity. */
  least(name: Name, measure: (span: SpanView) => number): (evidence: Evidence) => number {
    const place = this.#measures.add(name, measure);
    return ({ minima }) => minima[place]!;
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

  note({ bits, minima }: Evidence, span: SpanView): void {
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
function tryOn<Result>(span: SpanView, read: (span: SpanView) => Result, fallback: Result): Result {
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
