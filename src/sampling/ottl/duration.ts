import { isInt64 } from './values.js';

export const UNIT_NS = {
  ns: 1n,
  us: 1000n,
  µs: 1000n,
  μs: 1000n,
  ms: 1_000_000n,
  s: 1_000_000_000n,
  m: 60_000_000_000n,
  h: 3_600_000_000_000n,
} as const;

const TERM = new RegExp(String.raw`(?=\.?\d)(\d*)(?:\.(\d*))?(${Object.keys(UNIT_NS).join('|')})`, 'gy');
const MAX_LENGTH = 256;

/** Reads a duration as Go writes it, such as `1m30s` or `-1.5h`, in nanoseconds. */
export function parseDurationNs(text: string): bigint | undefined {
  const unsigned = text.replace(/^[-+]/, '');
  if (unsigned === '0') return 0n;
  if (unsigned === '' || unsigned.length > MAX_LENGTH) return undefined;
  let [ns, length] = [0n, 0];
  for (const [term, whole, fraction = '', unit] of unsigned.matchAll(TERM)) {
    ns += (BigInt(whole! + fraction) * UNIT_NS[unit as keyof typeof UNIT_NS]) / 10n ** BigInt(fraction.length);
    length += term.length;
  }
  if (text.startsWith('-')) ns = -ns;
  return length === unsigned.length && isInt64(ns) ? ns : undefined;
}
