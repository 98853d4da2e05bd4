import type { Gate } from '../buffer/gate.js';
import type { SpanBatch } from '../bytes/span-batch.js';
import { detailsOfRows, type RowReader } from '../formats/row-details.js';
import type { Policies } from './judge.js';

/** Folds the rows of a batch into evidence. What a batch's spans share is decoded once for all its traces. */
export function rowNoter(policies: Pick<Policies, 'blank' | 'note'>): Gate['noteRows'] {
  const readers = new WeakMap<SpanBatch, RowReader>();
  return (batch, rows, evidence = policies.blank()) => {
    let read = readers.get(batch);
    if (!read) readers.set(batch, (read = detailsOfRows(batch)));
    for (const row of rows) policies.note(evidence, read(row));
    return evidence;
  };
}
