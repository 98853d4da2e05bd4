import { InvalidOptionError } from '../../errors.js';
import type { Position } from '../../store/scripts/listing.js';

export interface Filter {
  dueFrom: number | undefined;
  dueBefore: number | undefined;
  projectId: string | undefined;
}

/** A gap between two segments, a direction to read in, and the filter of the first page. */
export interface Cursor extends Filter {
  at: Position;
  backward: boolean;
}

const VERSION = 1;
const MAX_CURSOR_LENGTH = 8192;

export function encodeCursor({ at, backward, dueFrom, dueBefore, projectId }: Cursor): string {
  return Buffer.from(JSON.stringify([VERSION, ...at, backward, dueFrom, dueBefore, projectId])).toString('base64url');
}

export function decodeCursor(text: unknown): Cursor {
  const [version, deadline, ref, backward, dueFrom, dueBefore, projectId] = parse(text);
  if (
    version === VERSION &&
    isTime(deadline) &&
    typeof ref === 'string' &&
    typeof backward === 'boolean' &&
    (dueFrom === null || isTime(dueFrom)) &&
    (dueBefore === null || isTime(dueBefore)) &&
    (projectId === null || typeof projectId === 'string')
  ) {
    const filter = {
      dueFrom: dueFrom ?? undefined,
      dueBefore: dueBefore ?? undefined,
      projectId: projectId ?? undefined,
    };
    const cursor: Cursor = { at: [deadline, ref], backward, ...filter };
    // Base64 decoding skips what it does not know, so only the way back shows that the text is intact.
    if (encodeCursor(cursor) === text) return cursor;
  }
  throw new InvalidOptionError('cursor', 'is malformed. Pass the next or previous of a page, unchanged.');
}

function isTime(value: unknown): value is number {
  return Number.isFinite(value);
}

function parse(text: unknown): unknown[] {
  if (typeof text !== 'string' || text.length > MAX_CURSOR_LENGTH) return [];
  try {
    const fields: unknown = JSON.parse(Buffer.from(text, 'base64url').toString());
    return Array.isArray(fields) ? fields : [];
  } catch {
    return [];
  }
}
