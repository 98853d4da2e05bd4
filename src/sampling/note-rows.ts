import type { Gate } from '../buffer/gate.js';
import { detailsOfRows, type RowReader } from '../formats/row-details.js';
import type { Policies } from './judge.js';

/** Folds the rows of a batch into evidence. What a batch's spans share is decoded once for all its traces. */
export function rowNoter(policies: Pick<Policies, 'blank' | 'note'>): Gate['noteRows'] {
  return (batch, rows, evidence = policies.blank()) => {
    const read = (batch.reader ??= detailsOfRows(batch)) as RowReader;
    for (const row of rows) policies.note(evidence, read(row));
    return evidence;
  };
}
