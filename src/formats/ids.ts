import { createHash } from 'node:crypto';
import { mustBe } from './json/values.js';

/** The buffer takes no longer id. */
const MAX_ID_LENGTH = 128;

export function readId(value: unknown, field: string): string {
  if (typeof value !== 'string' || value === '' || value.length > MAX_ID_LENGTH) {
    throw mustBe(field, `a string of 1 to ${MAX_ID_LENGTH} characters`, value);
  }
  return value.toLowerCase();
}

/** Some senders write a trace id as a UUID. */
export function readTraceId(value: unknown, field: string): string {
  const id = readId(value, field);
  return id.includes('-') && /^[0-9a-f][0-9a-f-]*$/.test(id) ? id.replaceAll('-', '') : id;
}

/** Reads a reference to another span. Senders say "none" with null, empty text or zeros. */
export function readOptionalId(value: unknown, field: string): string | null {
  if (value == null || value === '') return null;
  const id = readId(value, field);
  return isZeroId(id) ? null : id;
}

/** Reads a reference that a span can do without: one that is no id is none. */
export function usableId(value: unknown): string | null {
  return typeof value === 'string' && value.length <= MAX_ID_LENGTH ? readOptionalId(value, 'The id') : null;
}

function isZeroId(id: string): boolean {
  return id.startsWith('0') && /^0{16,}$/.test(id);
}

/** The schema wants a number for a project. Any other name stays text. */
export function isNumericProject(projectId: string): boolean {
  return /^(?:0|[1-9]\d*)$/.test(projectId);
}

export function isProjectId(value: unknown): value is string | number {
  return typeof value === 'string' ? value !== '' : Number.isSafeInteger(value) && (value as number) >= 0;
}

/** A name that is too long for the buffer gives its start and a hash of the whole, so two never become one. */
export function toProjectId(name: string): string {
  if (Buffer.byteLength(name) <= MAX_ID_LENGTH) return name;
  const hash = `~${createHash('sha256').update(name).digest('hex').slice(0, 16)}`;
  const { read } = new TextEncoder().encodeInto(name, new Uint8Array(MAX_ID_LENGTH - hash.length));
  return name.slice(0, read) + hash;
}

/** As JSON. */
export function writeProjectId(projectId: string | number): string {
  return typeof projectId === 'number' || isNumericProject(projectId) ? `${projectId}` : JSON.stringify(projectId);
}
