import { type DuePart, UNJUDGED } from '../../store/encoding/evidence.js';
import { compareSpans, traceName, WHOLE_TRACE } from '../../store/encoding/names.js';
import { type SegmentRecord, toSegment } from '../../store/encoding/records.js';
import type { Shard } from '../../store/prefix/keys.js';
import type { Layout } from '../../store/prefix/layout.js';
import { Batcher } from '../../store/scripts/batcher.js';
import { listTrace } from '../../store/scripts/listing.js';
import { announcePolicies, type Peers } from '../../store/scripts/sampling-counts.js';
import type { SegmentReader } from '../../store/scripts/segment-reader.js';
import type { Proposal, Settled } from '../../store/scripts/verdicts.js';
import type { Store } from '../../store/store.js';
import type { Segment } from '../../types.js';
import type { Events } from '../events.js';
import type { DueTrace, Gate } from '../gate.js';

/** A proposal, and the trace as it was judged, unless it was not. */
export interface Finding extends Proposal {
  trace?: DueTrace;
}

/** A user's function gets no more of a trace than this many times `maxSegmentBytes`. */
const MAX_CAPS = 8;

const BY_SEGMENT =
  'A process writes to this keyPrefix with groupBy "segment", or did so a moment ago, so no process sees whole ' +
  'traces. Every trace that it may have touched is kept without being judged. Turn sampling on in every process.';
const OTHER_POLICIES =
  'Another process samples this keyPrefix by different policies. A trace gets the verdict of the process that judges it.';

class UnreadablePart extends Error {}

/** Works out the verdict that a gate proposes for a due part. */
export class Judge {
  readonly #layout: Layout;
  readonly #reader: SegmentReader;
  readonly #announcements: Batcher<undefined, Peers>;

  constructor(
    /** May be replaced at any time. */
    public gate: Gate,
    readonly store: Store,
    layout: Layout,
    reader: SegmentReader,
    readonly events: Events,
  ) {
    this.#layout = layout;
    this.#reader = reader;
    const used = new Set<string>();
    this.#announcements = new Batcher(Infinity, async (askers) => {
      await this.claimPrefix();
      used.add(this.gate.policiesId);
      const peers = await announcePolicies(store, this.gate.policiesId);
      if (peers.fingerprints.some((other) => !used.has(other))) events.warnOnce(OTHER_POLICIES);
      return askers.map(() => peers);
    });
  }

  /** Verdicts are stored in this format, so no process of an earlier one may go on judging. */
  async claimPrefix(): Promise<void> {
    await this.#layout.claim();
  }

  /** Finds out who else works on the prefix. Call it once parts are known to be due, and before they are judged. */
  meetPeers(): Promise<Peers> {
    return this.#announcements.add(undefined);
  }

  /** Whether judging this part takes its trace's spans. */
  needsSpans(part: DuePart): boolean {
    return !part.verdict && (this.gate.readsSpans || part.noted?.fingerprint !== this.gate.fingerprint);
  }

  /** Synchronous where evidence is enough. `own` is the part itself, if the caller has read it. */
  judge(part: DuePart, { bySegmentAgoMs = Infinity }: Peers, own?: Segment): Finding | Promise<Finding> {
    const { gate } = this;
    const { traceId, spans, bytes, verdict, noted } = part;
    const read = (): Promise<Segment> => this.#readWhole(part, own);
    const trace = noted?.fingerprint === gate.fingerprint && { traceId, spans, bytes, evidence: noted.evidence, read };
    if (verdict) {
      // What a policy drops, no late span would have saved.
      const mayBeWanted = verdict.decision === 'dropped' && verdict.policy === null;
      return { verdict, isWanted: mayBeWanted && trace && gate.wouldKeep(trace) };
    }
    // Another process may hold any span that came within one wait of the trace's own.
    if (part.projectId !== WHOLE_TRACE.projectId || bySegmentAgoMs < part.ageMs + this.store.options.timeoutMs) {
      this.events.warnOnce(BY_SEGMENT);
      return { verdict: UNJUDGED, isWanted: false };
    }
    const finding = trace ? decide(gate, trace) : this.#fold(gate, part, own).then((folded) => decide(gate, folded));
    return finding instanceof Promise ? finding.catch(keepIfUnreadable) : finding;
  }

  /** Tells the gate what Redis made of a finding. */
  async conclude({ trace }: Finding, { verdict, isNew }: Settled): Promise<void> {
    await this.gate.onSettled?.(verdict, isNew ? trace : undefined);
  }

  /** For a trace without evidence from this gate. */
  async #fold(gate: Gate, part: DuePart, own: Segment | undefined): Promise<DueTrace> {
    const { traceId } = part;
    const trace = {
      traceId,
      spans: 0,
      bytes: 0,
      evidence: gate.note(traceId, []),
      read: () => this.#readWhole(part, own),
    };
    for await (const { spans, droppedSpans } of this.#readParts(part, own, Infinity)) {
      gate.note(traceId, spans, trace.evidence);
      trace.spans += spans.length + droppedSpans;
      for (const { payload } of spans) trace.bytes += payload.length;
    }
    if (trace.spans < part.spans) throw new UnreadablePart();
    return trace;
  }

  async #readWhole(part: DuePart, own: Segment | undefined): Promise<Segment> {
    const parts: Segment[] = [];
    for await (const one of this.#readParts(part, own, MAX_CAPS * this.store.options.maxSegmentBytes)) parts.push(one);
    if (parts.every(({ spans }) => spans.length === 0)) throw new UnreadablePart();
    if (parts.length === 1) return parts[0]!;
    return {
      ...parts[0]!,
      hasRootSpan: parts.some(({ hasRootSpan }) => hasRootSpan),
      droppedSpans: parts.reduce((total, { droppedSpans }) => total + droppedSpans, 0),
      spans: parts.flatMap(({ spans }) => spans).sort(compareSpans),
    };
  }

  /** Yields the part that is due, and then the trace's others, unless together they have more than `maxBytes`. */
  async *#readParts(part: DuePart, own: Segment | undefined, maxBytes: number): AsyncGenerator<Segment> {
    if (own) yield own;
    if (own && part.isOnlyPart) return;
    const records = await this.#listParts(part);
    const fits = records.reduce((total, { bytes }) => total + bytes, 0) <= maxBytes;
    const recordOf = (ref: string): SegmentRecord | undefined => records.find((record) => record.ref === ref);
    if (!own) yield await this.#readPart(part, recordOf(part.ref));
    for (const record of fits ? records : []) if (record.ref !== part.ref) yield await this.#readPart(part, record);
  }

  /** A part may change between the list and the read, so one that seems to lack spans is looked up once more. */
  async #readPart(part: DuePart, record: SegmentRecord | undefined, looksLeft = 2): Promise<Segment> {
    if (!record || looksLeft === 0) throw new UnreadablePart();
    const [spans] = await this.#reader.read(this.#shardOf(part), [record]);
    if (Array.isArray(spans) && spans.length >= record.spanCount) return toSegment(record, spans);
    const again = (await this.#listParts(part)).find(({ ref }) => ref === record.ref);
    return this.#readPart(part, again, looksLeft - 1);
  }

  async #listParts(part: DuePart): Promise<SegmentRecord[]> {
    const { segments } = await listTrace(this.store, this.#shardOf(part), traceName(part.projectId, part.traceId));
    return segments.map(({ record }) => record);
  }

  #shardOf({ projectId, traceId }: DuePart): Shard {
    return this.store.keys.shardOf(traceName(projectId, traceId));
  }
}

function decide(gate: Gate, trace: DueTrace): Finding | Promise<Finding> {
  const verdict = gate.decide(trace);
  if (verdict instanceof Promise) return verdict.then((answer) => ({ verdict: answer, isWanted: false, trace }));
  return { verdict, isWanted: false, trace };
}

/** A part is damaged or empty, or a flusher without policies has delivered it. It may have held the error. */
function keepIfUnreadable(error: unknown): Finding {
  if (error instanceof UnreadablePart) return { verdict: UNJUDGED, isWanted: false };
  throw error;
}
