// All that a span says, in OTLP's terms and with OTLP's types. Policies read this; `SpanView` is the part that is public.

/** An integer is always a bigint, and a double always a number. `null` is an attribute without a value. */
export type TypedValue = string | boolean | bigint | number | Uint8Array | null | TypedValue[] | TypedMap;

export type TypedMap = Map<string, TypedValue>;

/** Of a key that comes twice in OTLP, the first holds, as in the OpenTelemetry Collector. */
export interface Attributed {
  /** Decodes this attribute and no other. */
  attribute(key: string): TypedValue | undefined;
  attributes(): TypedMap;
  readonly droppedAttributesCount: number;
}

export interface ResourceDetails extends Attributed {
  readonly schemaUrl: string;
}

export interface ScopeDetails extends Attributed {
  readonly name: string;
  readonly version: string;
  readonly schemaUrl: string;
}

export interface EventDetails extends Attributed {
  readonly name: string;
  readonly timeNs: bigint;
}

export interface LinkDetails extends Attributed {
  readonly traceId: string;
  readonly spanId: string;
  readonly traceState: string;
  readonly flags: number;
}

/** Each member decodes only what it needs, when it is read. None throws. What a span leaves out is empty or 0. */
export interface SpanDetails extends Attributed {
  /** Ids are in lower-case hex. One that is absent or all zeros is empty. */
  readonly traceId: string;
  readonly spanId: string;
  readonly parentSpanId: string;
  readonly traceState: string;
  readonly flags: number;
  readonly name: string;
  /** An index of `KINDS`, or a number from a later version of OTLP. */
  readonly kindNumber: number;
  /** Unix nanoseconds. */
  readonly startNs: bigint;
  readonly endNs: bigint;
  /** An index of `STATUS_CODES`, or a number from a later version of OTLP. */
  readonly statusCode: number;
  readonly statusMessage: string;
  readonly events: readonly EventDetails[];
  readonly droppedEventsCount: number;
  readonly links: readonly LinkDetails[];
  readonly droppedLinksCount: number;
  readonly resource: ResourceDetails;
  readonly scope: ScopeDetails;
}
