import { DeliveryError, messageOf } from '../../errors.js';
import { fromStoredVerdict, type Verdict } from '../../store/encoding/evidence.js';
import { type SegmentRecord, toSegment } from '../../store/encoding/records.js';
import type { Lease } from '../../store/scripts/leases.js';
import type { CallbackContext, Segment } from '../../types.js';
import type { ShardClaim } from './pass.js';

export type Outcome = 'delivered' | 'deadLettered' | 'failed';

interface Call {
  name: 'the callback' | 'onDeadLetter';
  /** Few callbacks ask for their signal, so it is made when one does. */
  controller: AbortController | undefined;
  onEnd(failure: Error | undefined): void;
}

/** The verdict that a sampled segment had when it was claimed. */
export const claimedVerdicts = new WeakMap<Segment, Verdict>();

/** One claimed segment in the hands of a flusher. Times are those of `performance.now()`. */
export class Delivery {
  segment: Segment;
  /** Apart from the segment, which a callback is free to change. */
  readonly lease: Lease & { delayMs?: number };
  /** When the call that last started its lease was sent. */
  leasedAt: number;
  /** Since when it waits for a slot, or since when its present callback runs. */
  since = 0;
  /** Held until the flusher lets go of the lease or learns that it is lost. */
  state: 'held' | 'ended' | 'lost' = 'held';
  isAborted = false;
  #call: Call | undefined;

  /** Its segment has no spans until they are read. */
  constructor(
    readonly record: SegmentRecord,
    readonly claim: ShardClaim,
  ) {
    const { projectId, traceId, segmentId, deliveryId, attempt } = (this.segment = toSegment(record, []));
    if (record.verdict) claimedVerdicts.set(this.segment, fromStoredVerdict(record.verdict)!);
    this.lease = { projectId, traceId, segmentId, deliveryId, attempt, ref: record.ref, claimId: claim.claimId };
    this.leasedAt = claim.sentAt;
  }

  /** The number of this attempt among those that count toward `maxAttempts`. */
  get countedAttempt(): number {
    return this.record.attempt - this.record.excusedAttempts;
  }

  /**
   * Runs a user's callback. `onEnd` is called later and once, with its failure if it throws, rejects or is timed out.
   * It is no promise, because wherever an AsyncLocalStorage is in use, promises cost more than a small segment does.
   */
  run(name: Call['name'], callback: (context: CallbackContext) => unknown, onEnd: Call['onEnd']): void {
    const call: Call = (this.#call = { name, controller: undefined, onEnd });
    try {
      Promise.resolve(callback(new Context(call))).then(
        () => this.#end(call),
        (cause) => this.#end(call, { cause }),
      );
    } catch (cause) {
      queueMicrotask(() => this.#end(call, { cause }));
    }
  }

  /** Tells the running callback through its signal, and goes on waiting for it. */
  abort(reason: unknown): void {
    this.isAborted = true;
    if (this.#call) controllerOf(this.#call).abort(reason);
  }

  /** Gives up the running callback, whose own end is then ignored. */
  timeOut(ms: number): void {
    const call = this.#call!;
    const error = this.error('CALLBACK_TIMEOUT', `${call.name} did not finish within ${ms} ms (callbackTimeoutMs).`);
    controllerOf(call).abort(error);
    this.#call = undefined;
    queueMicrotask(() => call.onEnd(error));
  }

  /** V8's Sets can hold on to what was deleted from them until a full collection, so all the spans would grow old. */
  forgetSpans(): void {
    this.segment = toSegment(this.record, []);
  }

  error(code: ConstructorParameters<typeof DeliveryError>[0], problem: string, options?: ErrorOptions): Error {
    return new DeliveryError(code, this.lease, problem, options);
  }

  #end(call: Call, thrown?: { cause: unknown }): void {
    if (call !== this.#call) return;
    this.#call = undefined;
    call.onEnd(thrown && this.error('CALLBACK_FAILED', `${call.name} failed: ${messageOf(thrown.cause)}`, thrown));
  }
}

function controllerOf(call: Call): AbortController {
  return (call.controller ??= new AbortController());
}

/** `signal` is an own property, so that a copy has it too. All contexts share one getter: one each is much slower. */
class Context implements CallbackContext {
  static readonly #signal = {
    enumerable: true,
    configurable: true,
    get(this: Context): AbortSignal {
      return controllerOf(this.#call).signal;
    },
  };
  declare readonly signal: AbortSignal;
  readonly #call: Call;

  constructor(call: Call) {
    this.#call = call;
    Object.defineProperty(this, 'signal', Context.#signal);
  }
}
