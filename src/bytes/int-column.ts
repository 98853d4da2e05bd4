/** V8 makes a typed array of up to 64 bytes quickly, so a batch of one span stays cheap. */
const FIRST_CAPACITY = 16;
const SECOND_CAPACITY = 1024;

/** Integers of 32 bits, kept where the garbage collector neither copies nor reads them. */
export class IntColumn {
  #values = new Int32Array(FIRST_CAPACITY);
  #length = 0;

  push(value: number): void {
    if (this.#length === this.#values.length) {
      const larger = new Int32Array(Math.max(2 * this.#length, SECOND_CAPACITY));
      larger.set(this.#values);
      this.#values = larger;
    }
    this.#values[this.#length++] = value;
  }

  at(index: number): number {
    return this.#values[index]!;
  }
}
