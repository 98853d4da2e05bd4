import type { Stats } from '../../../src/types.js';
import type { Ledger } from '../ledger.js';
import { nameOf, placeOf, type SentTrace } from './traffic.js';

export interface ArrivedSpan {
  traceId: Buffer;
  spanId: Buffer;
  name: string;
}

interface Entry {
  trace: SentTrace;
  /** A 1 for each span that the back end has. Only a trace that is to be kept has this. */
  arrived: Uint8Array | undefined;
}

/** Knows every trace that went to the gateways, and checks what reaches the back end against the policies. */
export class TraceLedger {
  readonly totals = { sent: 0, traces: 0, errorTraces: 0, keptTraces: 0, arrived: 0, arrivedAgain: 0 };
  readonly #entries = new Map<string, Entry>();

  constructor(private readonly report: Ledger['report']) {}

  expect(trace: SentTrace) {
    const arrived = trace.kind === 'plain' ? undefined : new Uint8Array(trace.size);
    this.#entries.set(trace.traceId, { trace, arrived });
    this.totals.sent += trace.size;
    this.totals.traces++;
    if (arrived) this.totals.keptTraces++;
    if (trace.kind === 'error') this.totals.errorTraces++;
  }

  receive(span: ArrivedSpan) {
    const [traceId, place] = [span.traceId.toString('hex'), placeOf(span.spanId)];
    const entry = this.#entries.get(traceId);
    const what = `span ${place} of trace ${traceId}`;
    if (!entry || place >= entry.trace.size || span.name !== nameOf(traceId, place))
      return this.report('altered', what);
    if (!entry.arrived) return this.report('wrongly kept', what);
    this.totals[entry.arrived[place] ? 'arrivedAgain' : 'arrived']++;
    entry.arrived[place] = 1;
  }

  /** Checks the end, when the buffer has drained. */
  close({ spans, sampling }: Pick<Stats, 'spans' | 'sampling'>) {
    const { totals } = this;
    for (const { trace, arrived } of this.#entries.values()) {
      if (!arrived?.includes(0)) continue;
      const missing = [...arrived.keys()].filter((place) => !arrived[place]);
      const what = `${trace.kind} trace ${trace.traceId} lacks ${missing.length} of ${trace.size} spans`;
      if (missing.length === trace.size) this.report('trace lost', what);
      else this.report('trace cut', missing[0]! < trace.firstLate ? what : `${what}, all late`);
    }

    const none = { traces: 0, spans: 0 };
    const { kept = none, dropped = none } = sampling ?? {};
    const droppedTraces = totals.traces - totals.keptTraces;
    const rules = {
      // A request that is sent again after its ids were forgotten counts twice.
      'not all that was sent is counted as delivered':
        spans.accepted === spans.delivered && spans.delivered >= totals.sent,
      'spans are left, or were dropped':
        spans.buffered + spans.evicted + spans.expired + spans.corrupt + spans.deadLettered + spans.rejected === 0,
      'kept and dropped spans are not the delivered ones': kept.spans + dropped.spans === spans.delivered,
      'the kept spans are not those at the back end':
        kept.spans >= totals.arrived && kept.spans <= totals.arrived + totals.arrivedAgain,
      'traces are not counted once': kept.traces === totals.keptTraces && dropped.traces === droppedTraces,
    };
    for (const [problem, holds] of Object.entries(rules)) {
      if (!holds) this.report('counts', `${problem}: ${JSON.stringify({ spans, kept, dropped, ledger: totals })}`);
    }
  }
}
