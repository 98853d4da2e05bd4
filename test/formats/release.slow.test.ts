// The converting path writes bytes where the last release built objects. Its output has to be the same.
import { join } from 'node:path';
import fc from 'fast-check';
import { beforeAll, describe, expect, it } from 'vitest';
import * as otlp from '../../src/formats/otlp/read.js';
import * as sentry from '../../src/formats/sentry/buffered-segments.js';
import { buildRelease, hasRelease, RELEASES } from '../../scripts/release.js';
import { otlpRequests } from './otlp/arbitraries.js';
import { CHILD, otelExport, ROOT, segmentOf } from './samples.js';

const KEYS = [
  'attributes',
  'is_segment',
  'segment_id',
  'end_timestamp',
  'end_timestamp_precise',
  'sentry.segment.id',
  'value',
];

/** JSON objects with the keys that the writer edits: repeated, nested, of any type and among blanks. */
const { object: payloads } = fc.letrec<{ value: string; object: string }>((tie) => ({
  value: fc.oneof({ maxDepth: 3 }, fc.constantFrom('null', 'true', 'false', '1.0', `"${ROOT}"`, '[]'), tie('object')),
  object: fc
    .array(fc.tuple(fc.oneof(fc.constantFrom(...KEYS), fc.string()), tie('value'), fc.constantFrom('', ' ', '\n ')), {
      maxLength: 4,
    })
    .map((members) => members.map(([key, value, blank]) => `${blank}${JSON.stringify(key)}:${blank}${value}${blank}`))
    .map((members) => `{${members.join(',')}}`),
}));

describe.skipIf(!hasRelease(RELEASES[1]))('beside the release of format 1', () => {
  let release: typeof otlp & typeof sentry;
  beforeAll(async () => {
    const formats = join(buildRelease(RELEASES[1]), 'dist/formats');
    release = {
      ...(await import(join(formats, '../otlp.js'))),
      ...(await import(join(formats, 'buffered-segments.js'))),
    };
  });

  it('the OTLP readers give the same payloads, but for links that do not say if they are sampled', () => {
    const spansOf = ({ readOtlpProtobuf }: typeof otlp, bytes: Buffer) =>
      readOtlpProtobuf(bytes, { received: 5 }).spans.map((span) => ({
        ...span,
        payload: String(span.payload).replace(/"sampled":false,/g, ''),
      }));
    fc.assert(
      fc.property(otlpRequests, ({ bytes }) => void expect(spansOf(otlp, bytes)).toEqual(spansOf(release, bytes))),
      { seed: 1, numRuns: 300 },
    );
    const { json } = otelExport();
    expect(otlp.readOtlpJson(json)).toEqual(release.readOtlpJson(json));
  });

  it('writeBufferedSegment gives the same bytes', () => {
    fc.assert(
      fc.property(payloads, payloads, (root, child) => {
        const segment = segmentOf({ [ROOT]: root, [CHILD]: child });
        const [now, before] = [sentry, release].map(({ writeBufferedSegment }) =>
          writeBufferedSegment(segment).toString(),
        );
        expect(JSON.parse(now!)).toEqual(JSON.parse(before!));
        // Of repeated attributes, those that no parser sees may be edited differently.
        if (![root, child].some((payload) => /"attributes".*"attributes"/s.test(payload))) expect(now).toBe(before);
      }),
      { seed: 2, numRuns: 3000 },
    );
  });
});
