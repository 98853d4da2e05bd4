// An OTLP request in JSON, bare or in a back end's wrapper, is a list of resources that can be read one at a time.
import type { JsonObject } from '../formats/json/values.js';

export interface ResourceList {
  /** The request's bytes through the list's opening bracket. */
  opening: Buffer;
  /** How many objects the list lies in. */
  depth: number;
}

const MARK = /"([^"\\]*(?:\\.[^"\\]*)*)"|[{}[\]]/g;
const LIST_PATH = /^\{(?:(?:trace|result)\{)?(?:resourceSpans|resource_spans|batches)\[$/;
const MAX_OPENING_BYTES = 64 * 1024;

/** Finds the list near the start of a JSON object. */
export function findResourceList(head: Buffer): ResourceList | undefined {
  const path: string[] = [];
  let key = '';
  for (const { 0: mark, 1: text, index } of head.toString('latin1', 0, MAX_OPENING_BYTES).matchAll(MARK)) {
    if (text !== undefined) key = text;
    else if (mark === '}' || mark === ']') path.pop();
    else if (path.push(key + mark) <= 3 && LIST_PATH.test(path.join(''))) {
      return { opening: head.subarray(0, index + 1), depth: path.length - 1 };
    }
  }
  return undefined;
}

/** A resource without scopes is sound in its list, though nothing would tell what it is by itself. */
export function holdsNothing(element: JsonObject): boolean {
  return Object.keys(element).every((key) => key === 'resource' || key === 'schemaUrl' || key === 'schema_url');
}
