import { createHash } from 'node:crypto';
import type { Compile } from './policy.js';

/** A share of all traces, chosen by a hash of the trace id. */
export interface ProbabilisticSettings {
  /** 100 or more is every trace. */
  sampling_percentage: number;
  /** Another salt chooses other traces. */
  hash_salt?: string;
}

/** 64 bits, as two unsigned halves. */
type Hash = readonly [high: number, low: number];

const DEFAULT_SALT = 'default-hash-seed';
const FNV_OFFSET: Hash = [0xcbf29ce4, 0x84222325];
/** The FNV prime is this plus 2^40. */
const FNV_PRIME_LOW = 0x1b3;
const OTLP_ID = /^[\da-f]{32}$/;
/** One random id in 30 million has such a run in its second half, and nearly every id that is a padded counter. */
const PADDING = /(.)\1{7}/;

/** Hashes as the Collector does, with FNV-1a over the salt and the id's bytes, so that both choose the same traces. */
export const probabilistic: Compile = (settings) => {
  settings.only('sampling_percentage', 'hash_salt');
  const share = settings.amount('sampling_percentage') / 100;
  const salted = fnv1a(FNV_OFFSET, Buffer.from(settings.text('hash_salt', '') || DEFAULT_SALT));
  return {
    test({ traceId }) {
      const [high, low] = fnv1a(salted, bytesOf(traceId));
      return share >= 1 || high * 2 ** 32 + low < share * 2 ** 64;
    },
  };
};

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
