import { enrichSegment } from '../formats/enrich/enrich.js';
import type { Destination } from './destination.js';

/** Goes behind sampling, so that no work is spent on a trace that is dropped. */
export function enriching(destination: Destination, isWanted = false): Destination {
  if (!isWanted) return destination;
  return { ...destination, callback: (segment, context) => destination.callback(enrichSegment(segment), context) };
}
