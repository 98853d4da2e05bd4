import type { Edits } from '../json/edits.js';
import type { OutlinedObject } from '../json/outlined.js';

/** A `number` is a double, and a `bigint` an integer. */
export type Scalar = string | boolean | number | bigint;
export type NewAttribute = readonly [key: string, value: Scalar];

/** Sets attributes in the text of a message. If it has no `attributes`, this gives that member's text for `append`. */
export function editAttributes(message: OutlinedObject, attributes: readonly NewAttribute[], edits: Edits): string {
  const alone = (): string => `{${attributes.map(([key, value]) => `"${key}":${typed(value)}`).join(',')}}`;
  const members = message.findAll('attributes');
  for (const member of members) {
    const object = message.objectAt(member);
    if (object) {
      let added = '';
      for (const [key, value] of attributes) added += edits.set(object, key, typed(value));
      edits.removeBlanksAround(member);
      edits.append(object, member.end, added);
    } else {
      edits.replace(member, alone());
    }
  }
  return members.length === 0 ? `,"attributes":${alone()}` : '';
}

function typed(value: Scalar): string {
  if (typeof value === 'string') return `{"type":"string","value":${JSON.stringify(value)}}`;
  const type = typeof value === 'boolean' ? 'boolean' : typeof value === 'bigint' ? 'integer' : 'double';
  return `{"type":"${type}","value":${value}}`;
}
