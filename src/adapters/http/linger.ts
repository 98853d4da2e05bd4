/** With this much, a request's share of the script calls is small, and a longer wait would only hold memory. */
const ENOUGH_BYTES = 1024 * 1024;

interface Connection {
  requests: number;
  idleSince: number;
}

interface Group {
  bytes: number;
  endsAt: number;
  timer: NodeJS.Timeout | undefined;
  ended: Promise<void>;
  end(): void;
}

/** One request, from its first byte to its answer. */
export interface Visit {
  /** Resolves when the request is to be stored. */
  wait(bytes: number): Promise<void> | undefined;
  leave(): void;
}

/**
 * Has requests wait for each other, because those that are stored together share a script call on each shard. A request
 * waits no longer than its connection was idle before it, so a sender that is behind is hardly held up.
 */
export class Linger {
  readonly #maxMs: number;
  readonly #connections = new WeakMap<object, Connection>();
  #lastRequestAt = -Infinity;
  #group: Group | undefined;

  constructor(maxMs: number) {
    this.#maxMs = maxMs;
  }

  visit(socket: object): Visit {
    const now = performance.now();
    const connection = this.#connections.get(socket) ?? { requests: 0, idleSince: now };
    this.#connections.set(socket, connection);
    // Where requests are rare, no other is likely to come.
    const isBusy = now - this.#lastRequestAt < 2 * this.#maxMs;
    const isPatient = connection.requests++ === 0 && isBusy;
    const endsAt = now + (isPatient ? Math.min(now - connection.idleSince, this.#maxMs) : 0);
    this.#lastRequestAt = now;
    return {
      wait: (bytes) => this.#join(endsAt, bytes),
      leave() {
        connection.requests--;
        connection.idleSince = performance.now();
      },
    };
  }

  /** A group goes when its least patient request does. */
  #join(endsAt: number, bytes: number): Promise<void> | undefined {
    const waitMs = Math.floor(endsAt - performance.now());
    if (waitMs < 1 || bytes + (this.#group?.bytes ?? 0) >= ENOUGH_BYTES) return void this.#group?.end();
    const group = (this.#group ??= this.#newGroup());
    group.bytes += bytes;
    if (endsAt < group.endsAt) {
      group.endsAt = endsAt;
      clearTimeout(group.timer);
      group.timer = setTimeout(() => group.end(), waitMs);
    }
    return group.ended;
  }

  #newGroup(): Group {
    let release: () => void;
    const group: Group = {
      bytes: 0,
      endsAt: Infinity,
      timer: undefined,
      ended: new Promise((resolve) => (release = resolve)),
      end: () => {
        clearTimeout(group.timer);
        this.#group = undefined;
        release();
      },
    };
    return group;
  }
}
