import fc from 'fast-check';
import { expect, it } from 'vitest';
import { fromStoredId, toStoredId } from '../../src/store/encoding/names.js';

const characters = fc.constantFrom(...'\0 !"01a\ufefd\ufefe\ufeff\uff00😀');
const ids = fc.string({ unit: characters, minLength: 1, maxLength: 4 });
const byBytes = (a: string, b: string) => Buffer.compare(Buffer.from(a), Buffer.from(b));

it('stores an id so that it survives any text decoder', () => {
  const property = fc.property(ids, (id) => {
    const stored = toStoredId(id);
    expect(stored).not.toContain(' ');
    expect(fromStoredId(new TextDecoder().decode(Buffer.from(stored)))).toBe(id);
  });
  fc.assert(property, { seed: 1, numRuns: 2000 });
});

it('stores ids so that they sort as before, whatever follows them', () => {
  const property = fc.property(ids, ids, (a, b) => {
    fc.pre(a !== b);
    expect(byBytes(`${toStoredId(a)} z`, `${toStoredId(b)} a`)).toBe(byBytes(a, b));
  });
  fc.assert(property, { seed: 1, numRuns: 2000 });
});
