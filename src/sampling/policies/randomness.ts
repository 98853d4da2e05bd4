// Where a trace falls among all traces, for the policies that keep a share of them.
import { createHash } from 'node:crypto';
import type { Notes } from '../notes.js';
import { parseOtelState, RANDOMNESS_RANGE } from '../thresholds.js';
import type { JudgedTrace } from './policy.js';

/** 64 bits, as two unsigned halves. */
type Hash = readonly [high: number, low: number];

const DEFAULT_SALT = 'default-hash-seed';
const FNV_OFFSET: Hash = [0xcbf29ce4, 0x84222325];
/** The FNV prime is this plus 2^40. */
const FNV_PRIME_LOW = 0x1b3;
const OTLP_ID = /^[\da-f]{32}$/;
/** One random id in 30 million has such a run in its second half, and nearly every id that is a padded counter. */
const PADDING = /(.)\1{7}/;
/** Stands in the evidence for a span with `th` and no `rv`. It is above every `rv`. */
const FROM_TRACE_ID = RANDOMNESS_RANGE;

export type Randomness = (trace: JudgedTrace) => bigint;

/**
 * From FNV-1a over the salt and the id's bytes. The Collector keeps the traces with a low hash, so that is high
 * randomness here, and both choose the same traces.
 */
export function hashedRandomness(salt = ''): Randomness {
  const salted = fnv1a(FNV_OFFSET, Buffer.from(salt || DEFAULT_SALT));
  return ({ traceId }) => {
    const [high, low] = fnv1a(salted, bytesOf(traceId));
    return (BigInt(~high >>> 0) << 24n) | BigInt(~low >>> 8);
  };
}

/**
 * Thresholds of two samplers only combine if both go by the same randomness. So where a span tells of an earlier
 * sampler, this is OpenTelemetry's: the `rv` of the `tracestate`, or else the end of the trace id.
 */
export function sharedRandomness(notes: Notes, otherwise: Randomness): Randomness {
  const given = notes.least(['rv'], ({ traceState }) => {
    const state = traceState.includes('ot=') ? parseOtelState(traceState) : undefined;
    return state?.randomness ?? (state?.threshold === undefined ? undefined : FROM_TRACE_ID);
  });
  return (trace) => {
    const randomness = given(trace.evidence);
    if (randomness !== FROM_TRACE_ID) return randomness ?? otherwise(trace);
    return OTLP_ID.test(trace.traceId) ? BigInt(`0x${trace.traceId.slice(-14)}`) : otherwise(trace);
  };
}

/** FNV carries little of its last bytes to its top bits, so ids that count up would all fall on one side. */
function bytesOf(traceId: string): Buffer {
  const isRandom = OTLP_ID.test(traceId) && !PADDING.test(traceId.slice(16));
  return isRandom ? Buffer.from(traceId, 'hex') : createHash('sha256').update(traceId).digest();
}

function fnv1a([high, low]: Hash, bytes: Buffer): Hash {
  for (const byte of bytes) {
    low = (low ^ byte) >>> 0;
    const product = low * FNV_PRIME_LOW;
    high = (Math.imul(high, FNV_PRIME_LOW) + (low << 8) + Math.floor(product / 2 ** 32)) >>> 0;
    low = product >>> 0;
  }
  return [high, low];
}
