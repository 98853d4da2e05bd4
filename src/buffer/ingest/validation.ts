import { isUint8Array } from 'node:util/types';
import { InvalidOptionError } from '../../errors.js';
import type { RejectedSpan, Span } from '../../types.js';
import { describe } from '../checks.js';

export const MAX_ID_BYTES = 128;
/** A UTF-16 code unit takes at most three bytes. */
const ALWAYS_FITS = MAX_ID_BYTES / 3;

export type Fault = Omit<RejectedSpan, 'index'>;

/** Returns what is wrong with an id, or nothing. */
function idProblem(id: unknown): string | undefined {
  if (typeof id !== 'string') return `must be a string, but is ${describe(id)}.`;
  if (id === '' || (id.length > ALWAYS_FITS && Buffer.byteLength(id) > MAX_ID_BYTES)) {
    return `must have 1 to ${MAX_ID_BYTES} bytes, but has ${Buffer.byteLength(id)}.`;
  }
  // As UTF-8, every lone surrogate is the same character, so two ids would become one.
  return id.isWellFormed() ? undefined : 'must be valid Unicode, but holds a lone surrogate.';
}

export function isId(id: unknown): id is string {
  return idProblem(id) === undefined;
}

function projectProblem(id: unknown): string | undefined {
  if (typeof id === 'string') return idProblem(id);
  return Number.isFinite(id) ? undefined : `must be a string or a finite number, but is ${describe(id)}.`;
}

function linkProblem(id: unknown): string | undefined {
  return id == null || id === '' ? undefined : idProblem(id);
}

function endProblem(end: unknown): string | undefined {
  if (Number.isFinite(end)) return undefined;
  return `must be a finite number, but is ${describe(end)}.${Number.isNaN(end) ? ' The span has no end time.' : ''}`;
}

function invalid(field: Fault['field'], problem: string | undefined): Fault | undefined {
  return problem === undefined ? undefined : { reason: 'invalid', field, message: `${field} ${problem}` };
}

function wrongType(field: Fault['field'], expected: string, value: unknown): Fault | undefined {
  return invalid(field, `must be ${expected}, but is ${describe(value)}.`);
}

/** Checks all of a span but its size. */
export function faultOf(span: Span): Fault | undefined {
  if (typeof span !== 'object' || span === null) return wrongType('span', 'an object', span);
  const { isSegmentSpan, endTimestampPrecise, payload } = span;
  if (isSegmentSpan != null && typeof isSegmentSpan !== 'boolean') {
    return wrongType('isSegmentSpan', 'a boolean', isSegmentSpan);
  }
  return (
    invalid('projectId', projectProblem(span.projectId)) ??
    invalid('traceId', idProblem(span.traceId)) ??
    invalid('spanId', idProblem(span.spanId)) ??
    invalid('parentSpanId', linkProblem(span.parentSpanId)) ??
    invalid('segmentId', linkProblem(span.segmentId)) ??
    invalid('endTimestampPrecise', endProblem(endTimestampPrecise)) ??
    (typeof payload === 'string' || payload instanceof Uint8Array || isUint8Array(payload)
      ? undefined
      : wrongType('payload', 'a string or bytes', payload))
  );
}

export function faultOfIds(projectId: unknown, segmentId?: unknown): Fault | undefined {
  return invalid('projectId', projectProblem(projectId)) ?? invalid('segmentId', linkProblem(segmentId));
}

export function tooLarge(bytes: number, maxSpanBytes: number): Fault {
  const message = `payload has ${bytes} bytes, and maxSpanBytes is ${maxSpanBytes}.`;
  return { reason: 'too-large', field: 'payload', message };
}

/** Spans without a usable project are counted under null. */
export function countByProject<Item extends Pick<Span, 'projectId'> | null | undefined>(
  items: readonly Item[],
  spansIn: (item: Item) => number = () => 1,
): Map<string | null, number> {
  const counts = new Map<string | null, number>();
  for (const item of items) {
    const projectId = item && !projectProblem(item.projectId) ? String(item.projectId) : null;
    counts.set(projectId, (counts.get(projectId) ?? 0) + spansIn(item));
  }
  return counts;
}

export function checkProjectId(id: unknown): string {
  const problem = projectProblem(id);
  if (problem) throw new InvalidOptionError('projectId', problem);
  return String(id);
}

export function checkId(name: string, id: unknown): string {
  const problem = idProblem(id);
  if (problem) throw new InvalidOptionError(name, problem);
  return id as string;
}
