interface Waiting<Item, Result> {
  item: Item;
  resolve: (result: Result) => void;
  reject: (error: unknown) => void;
}

/** Lets calls that are made at about the same time share a trip to Redis. One trip is under way at a time. */
export class Batcher<Item, Result> {
  readonly #maxItems: number;
  readonly #send: (items: Item[]) => Promise<Result[]>;
  readonly #waiting: Waiting<Item, Result>[] = [];
  #isSending = false;

  constructor(maxItems: number, send: (items: Item[]) => Promise<Result[]>) {
    this.#maxItems = maxItems;
    this.#send = send;
  }

  add(item: Item): Promise<Result> {
    if (!this.#isSending) setImmediate(() => void this.#sendAll());
    this.#isSending = true;
    return new Promise((resolve, reject) => this.#waiting.push({ item, resolve, reject }));
  }

  async #sendAll(): Promise<void> {
    while (this.#waiting.length > 0) {
      const batch = this.#waiting.splice(0, this.#maxItems);
      try {
        const results = await this.#send(batch.map(({ item }) => item));
        batch.forEach(({ resolve }, index) => resolve(results[index]!));
      } catch (error) {
        for (const { reject } of batch) reject(error);
      }
    }
    this.#isSending = false;
  }
}
