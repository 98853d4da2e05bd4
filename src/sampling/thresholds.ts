// OpenTelemetry's member of a `tracestate`, `ot`, which says how a trace was sampled.
import { parseTraceState } from './ottl/trace-state.js';

type Member = [key: string, value: string];

/** Thresholds and randomness have 56 bits. A trace is kept if its randomness is at least the threshold. */
export const RANDOMNESS_RANGE = 1n << 56n;

const HEX_DIGITS = 14;
const MAX_MEMBERS = 32;
/** A longer `tracestate` is left as it is, as in the Collector. */
const MAX_OTEL_STATE_LENGTH = 1024;

const BLANK = /^[ \t]*$/;
const OTEL_FIELD = /^(?:rv:[\da-fA-F]{14}|th:[\da-fA-F]{1,14}|(?!rv:|th:)[a-z][a-z\d]*:[\w.-]*)$/;

interface OtelState {
  randomness: bigint | undefined;
  threshold: bigint | undefined;
  /** The field `rv` as it was written. */
  rv: string | undefined;
  otherFields: string[];
  otherMembers: Member[];
}

/** Gives nothing if the state is malformed, or has no room for another member. */
export function parseOtelState(state: string): OtelState | undefined {
  if (state.length > MAX_OTEL_STATE_LENGTH) return undefined;
  // Member by member, since a key that comes twice is no reason to leave a span without its threshold.
  const texts = state.split(',').filter((text) => !BLANK.test(text));
  const members = texts.flatMap((text) => [...(parseTraceState(text) ?? [])]);
  if (members.length < texts.length || members.length >= MAX_MEMBERS) return undefined;
  const fields = members.findLast(([key]) => key === 'ot')?.[1].split(';') ?? [];
  if (!fields.every((field) => OTEL_FIELD.test(field))) return undefined;
  const [rv, th] = ['rv:', 'th:'].map((start) => fields.findLast((field) => field.startsWith(start)));
  return {
    randomness: numberIn(rv),
    threshold: numberIn(th),
    rv,
    otherFields: fields.filter((field) => !/^(rv|th):/.test(field)),
    otherMembers: members.filter(([key]) => key !== 'ot'),
  };
}

/** Sets `th`, unless the state is malformed or has a stricter one. W3C has a changed member move to the front. */
export function withThreshold(state: string, digits: string): string {
  const th = `th:${digits}`;
  const parsed = parseOtelState(state);
  if (!parsed || (parsed.threshold ?? 0n) > numberIn(th)!) return state;
  const fields = [parsed.rv ?? [], th, parsed.otherFields].flat();
  const members = [['ot', fields.join(';')], ...parsed.otherMembers];
  return members.map((member) => member.join('=')).join(',');
}

export function thresholdOf(probability: number): bigint {
  return RANDOMNESS_RANGE - BigInt(Math.round(Math.min(probability, 1) * Number(RANDOMNESS_RANGE)));
}

/** As `th` has it: in hex, without trailing zeros. */
export function spellThreshold(threshold: bigint): string {
  return threshold.toString(16).padStart(HEX_DIGITS, '0').replace(/0+$/, '') || '0';
}

function numberIn(field: string | undefined): bigint | undefined {
  return field === undefined ? undefined : BigInt(`0x${field.slice(3).padEnd(HEX_DIGITS, '0')}`);
}
