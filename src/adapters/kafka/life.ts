import { once } from 'node:events';
import { setTimeout as sleep } from 'node:timers/promises';
import { messageOf, SpansBufferError } from '../../errors.js';
import type { Connected } from './clients/driver.js';

/** What a consumer has started, which it stops in the opposite order, and why it stopped. */
export class Life {
  readonly #steps: (() => unknown)[] = [];
  readonly #stopping = new AbortController();
  // Set up here, so that the steps run outside the async context of whoever stops. Confluent's consumer does not wait
  // for its handler when it is disconnected from within that handler's context.
  readonly #stopped = once(this.#stopping.signal, 'abort').then(() => this.#runSteps());
  #death: SpansBufferError | undefined;

  get isStopping(): boolean {
    return this.#stopping.signal.aborted;
  }

  onStop(step: () => unknown): void {
    this.#steps.unshift(step);
  }

  own<Client extends Connected>(client: Client): Client {
    this.onStop(() => client.disconnect());
    return client;
  }

  /** Resolves to false if the consumer is stopping. */
  sleep(ms: number): Promise<boolean> {
    return sleep(ms, true, { signal: this.#stopping.signal }).catch(() => false);
  }

  readonly die = (cause: unknown): void => {
    if (this.isStopping) return;
    this.#death = new SpansBufferError('KAFKA_FAILED', `The Kafka consumer has died: ${messageOf(cause)}`, { cause });
    void this.stop();
  };

  stop(): Promise<void> {
    this.#stopping.abort();
    return this.#stopped;
  }

  async ended(): Promise<void> {
    await this.#stopped;
    if (this.#death) throw this.#death;
  }

  async #runSteps(): Promise<void> {
    // A client that cannot take its leave has lost nothing, and must not keep the others open.
    for (const step of this.#steps)
      await Promise.resolve()
        .then(step)
        .catch(() => {});
  }
}
