/** One span, as the buffer takes it. Ids are opaque text of 1 to 128 bytes. */
export interface Span {
  /** `1` and `'1'` are the same project. */
  projectId: string | number;
  traceId: string;
  spanId: string;
  parentSpanId?: string | null | undefined;
  /** The root's id, when the sender already knows it. */
  segmentId?: string | null | undefined;
  /** Makes this span a root even when it has a parent. */
  isSegmentSpan?: boolean | undefined;
  /** Unix seconds with a fraction. */
  endTimestampPrecise: number;
  /** Opaque; comes back byte for byte. A string is stored as UTF-8. */
  payload: Uint8Array | string;
}

/** One span, as a segment holds it. */
export interface SegmentSpan {
  /** Only with `groupBy: 'trace'`, where the spans of one delivery come from several projects. */
  projectId?: string;
  spanId: string;
  parentSpanId: string | null;
  endTimestampPrecise: number;
  payload: Buffer;
}

/** A root span and its descendants in one project, or the descendants of one missing span. */
export interface Segment {
  /** Empty with `groupBy: 'trace'`, where each span names its own. */
  projectId: string;
  traceId: string;
  /** The root's id or, without a root, the missing ancestor's. With `groupBy: 'trace'`, the trace's id. */
  segmentId: string;
  /** The root is in `spans`. */
  hasRootSpan: boolean;
  /** These are late spans of a segment that was already claimed. */
  isContinuation: boolean;
  /** Only with `onOverflow: 'split'`: the trace has reached a cap, so other deliveries may hold more of these spans. */
  isSplit?: true;
  /** Spans evicted by a cap. */
  droppedSpans: number;
  /** The same on every retry of these spans, and on nothing else. */
  deliveryId: string;
  /** From 1. */
  attempt: number;
  /** Sorted by end time, then by span id. */
  spans: SegmentSpan[];
}

export interface ProcessOptions {
  /** Unix milliseconds from which deadlines are counted. Defaults to Redis's clock. */
  now?: number | undefined;
  /** @internal The flushers' clock, where it runs behind `now`. The backlog is what is due at this time. */
  flushNow?: number | undefined;
}

export interface RejectedSpan {
  /** The span's place in the batch. */
  index: number;
  reason: 'invalid' | 'too-large';
  /** The field at fault, or `span` when the value is not an object. */
  field: keyof Span | 'span';
  message: string;
}

export interface ProcessResult {
  accepted: number;
  duplicates: number;
  rejected: RejectedSpan[];
}

export interface CallbackContext {
  /** Aborts when the lease is lost, the callback times out, or the caller's own signal aborts. */
  signal: AbortSignal;
}

/** Takes one segment. Resolving acknowledges it; throwing has it retried. */
export type SegmentCallback = (segment: Segment, context: CallbackContext) => unknown;

export interface ClaimOptions {
  /** Unix milliseconds against which deadlines are read. Defaults to Redis's clock. */
  now?: number | undefined;
  /** The most segments to take. Default 500. */
  limit?: number | undefined;
  /** Makes every open segment due. */
  force?: boolean | undefined;
  /** The most payload bytes to hold at once; one larger segment is still taken. Default 128 MiB. */
  maxBytes?: number | undefined;
  /** Hears of failures that do not fail the call: a corrupt segment, a failed callback, a lost lease. */
  onError?: ((error: Error) => void) | undefined;
}

export interface FlushOptions extends ClaimOptions {
  /** How many callbacks run at once. Default 16. */
  concurrency?: number | undefined;
  /** A callback that takes longer counts as failed. Default 300 000. */
  callbackTimeoutMs?: number | undefined;
  /** The back-off after a first failure; it doubles with each attempt, with jitter. Default 1000. */
  retryDelayMs?: number | undefined;
  /** The cap on that back-off. Default 60 000. */
  maxRetryDelayMs?: number | undefined;
  /** After this many failures of its own callback a segment goes to `onDeadLetter`. By default there is no limit. */
  maxAttempts?: number | undefined;
  /** Takes a segment that used up `maxAttempts`. The segment is deleted only when this resolves. */
  onDeadLetter?: ((segment: Segment, context: CallbackContext & { error: Error }) => unknown) | undefined;
  /** Aborts running callbacks and hands back the segments that were still waiting. */
  signal?: AbortSignal | undefined;
  /** @internal The callback is this package's own, so spans can share their resource instead of each having a copy. */
  keepsPieces?: boolean | undefined;
  /** @internal Hears how each delivery ends, which costs less than to watch the callback's promise. */
  onOutcome?: ((segment: Segment, isDelivered: boolean) => void) | undefined;
}

export interface FlushResult {
  /** Segments whose callback resolved. */
  delivered: number;
  /** Segments whose callback failed, or that could not be read. */
  failed: number;
}

export interface ReleaseOptions {
  /** How long the segments stay unclaimable. Default 0. */
  delayMs?: number | undefined;
}

export interface LeaseResult {
  /** The delivery ids of the segments that the caller no longer held, which were left as they are. */
  lost: string[];
}

export interface FlusherOptions extends Omit<FlushOptions, 'now'> {
  /** The clock for deadlines, read before each pass. `undefined` means Redis's clock. */
  now?: (() => number | undefined) | undefined;
  /** The pause after a pass that found nothing due. Default 100. */
  intervalMs?: number | undefined;
}

export interface Flusher {
  /** Ends the loop, and resolves once running callbacks have finished and are acknowledged. */
  stop(): Promise<void>;
}

/** Over all processes: accepted = buffered + delivered + evicted + expired + corrupt + deadLettered. */
export interface SpanCounts {
  accepted: number;
  duplicates: number;
  rejected: number;
  buffered: number;
  delivered: number;
  evicted: number;
  expired: number;
  corrupt: number;
  deadLettered: number;
}

export interface StatsOptions {
  /** Unix milliseconds against which deadlines are read. Defaults to Redis's clock. */
  now?: number | undefined;
}

export interface Stats {
  spans: SpanCounts;
  segments: {
    /** Still taking spans, due ones included. */
    open: number;
    /** Open, and past their deadline. */
    due: number;
    /** Frozen: with a flusher, or waiting for a retry. */
    claimed: number;
  };
  /** How long the oldest due segment, or kept part of a sampled trace, has waited for a flusher; 0 when none is due. */
  oldestOverdueMs: number;
  /** Summed over the primaries; null where `INFO` is forbidden. `maxBytes` is 0 without `maxmemory`. */
  memory: { usedBytes: number; maxBytes: number } | null;
  shards: number;
  /** Only where traces were sampled. Kept and dropped spans alike end up in `spans.delivered`. */
  sampling?: SamplingStats;
}

export interface SampledCounts {
  traces: number;
  spans: number;
}

export interface PolicyCounts extends SampledCounts {
  decision: 'kept' | 'dropped';
  /** The policy that decided. Null for traces that no policy kept, and for those kept without being judged. */
  policy: string | null;
}

/** The spans that came after their trace was dropped. They are among `dropped.spans` too. */
export interface LateSpans {
  spans: number;
  /** Those of them that came with something that a policy looks for. */
  wanted: number;
  /** By how long their trace had been quiet. The last bucket has no bound, and empty ones are left out. */
  byLateness: { upToMs: number | null; spans: number }[];
}

/** Over all processes. A trace counts once, under one policy, and its late spans count under the same. */
export interface SamplingStats {
  kept: SampledCounts;
  dropped: SampledCounts;
  policies: PolicyCounts[];
  late: LateSpans;
  /** One for each set of policies that a process has judged by in the last half minute. */
  fingerprints: string[];
}

export type DropReason = 'rejected' | 'evicted' | 'expired' | 'corrupt' | 'deadLettered';

export interface Drop {
  /** Null for a span that was rejected without a usable project. */
  projectId: string | null;
  reason: DropReason;
  count: number;
}

export interface ListOptions {
  /** Segments per page, 1 to 1000. Default 100. */
  limit?: number | undefined;
  /** `next` or `previous` of an earlier page. It carries that page's window and filter. */
  cursor?: string | null | undefined;
  /** Inclusive. */
  dueFrom?: number | Date | undefined;
  /** Exclusive. */
  dueBefore?: number | Date | undefined;
  projectId?: string | number | undefined;
}

export interface SegmentSummary {
  projectId: string;
  traceId: string;
  segmentId: string;
  spanCount: number;
  /** Payload bytes before compression. */
  bytes: number;
  hasRootSpan: boolean;
  /** Unix milliseconds. */
  deadline: number;
}

export interface SegmentPage {
  items: SegmentSummary[];
  next: string | null;
  previous: string | null;
}

export interface InspectedSegment extends SegmentSummary {
  state: 'open' | 'claimed';
  isContinuation: boolean;
  droppedSpans: number;
  /** The id of the span whose arrival would attach this segment; null once the root was seen. `root` in a whole trace. */
  waitingFor: string | null;
  /** Claims so far. */
  attempts: number;
  deliveryId: string | null;
  /** When a claimed segment can be claimed again: the end of its lease or back-off. Unix milliseconds. */
  claimableAt: number | null;
  spans: SegmentSpan[];
  /** Why `spans` is empty, for a segment that cannot be decoded. */
  error: string | null;
}

export interface TraceInspection {
  projectId: string;
  traceId: string;
  segments: InspectedSegment[];
  /** What sampling made of the trace, for as long as that is remembered. */
  verdict?: Pick<PolicyCounts, 'decision' | 'policy'>;
}

/** Lets a tracing or error-reporting SDK watch the buffer. It never sees a payload. */
export interface Reporter {
  trace<T>(operation: 'ingest' | 'flush', attributes: Record<string, number>, work: () => Promise<T>): Promise<T>;
  captureError(error: Error): void;
}
