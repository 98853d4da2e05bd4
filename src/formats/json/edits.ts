import type { ByteWriter } from '../../bytes/byte-writer.js';
import { type Member, type OutlinedObject, trim } from './outlined.js';

/** Changes to outlined JSON that leave all its other bytes as they are. */
export class Edits {
  readonly #bytes: Buffer;
  readonly #edits: { start: number; end: number; text: string }[] = [];

  constructor(bytes: Buffer) {
    this.#bytes = bytes;
  }

  replace({ from, to }: Member, text: string): void {
    this.#add(from, to, text);
  }

  /** Sets a member each time that its key is there. If it is not, this gives the member's text for `append`. */
  set(object: OutlinedObject, key: string, text: string): string {
    const members = object.findAll(key);
    for (const member of members) this.replace(member, text);
    return members.length === 0 ? `,"${key}":${text}` : '';
  }

  removeBlanksAround({ from, start, end, to }: Member): void {
    if (from < start) this.#add(from, start, '');
    if (end < to) this.#add(end, to, '');
  }

  /** Adds members, given as text with a comma before each, to the object that ends at `end`. */
  append(object: OutlinedObject, end: number, members: string): void {
    if (members !== '') this.#add(trim(this.#bytes, end - 1), end - 1, object.isEmpty ? members.slice(1) : members);
  }

  writeTo(out: ByteWriter): void {
    let copied = 0;
    for (const { start, end, text } of this.#edits) {
      // Two edits may both take the blanks before a brace.
      if (start > copied) out.copy(this.#bytes, copied, start);
      out.text(text);
      copied = Math.max(copied, end);
    }
    out.copy(this.#bytes, copied);
  }

  /** Keeps them in order. They are few, and `sort` would allocate more than all else that is done for a span. */
  #add(start: number, end: number, text: string): void {
    const edits = this.#edits;
    let at = edits.length;
    for (; at > 0 && edits[at - 1]!.start > start; at--) edits[at] = edits[at - 1]!;
    edits[at] = { start, end, text };
  }
}
