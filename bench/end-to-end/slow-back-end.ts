// Whether the time that a back end takes to answer limits `serve --forward`.
import { rmSync } from 'node:fs';
import { Command } from 'commander';
import { buildRelease, LAST_RELEASE } from '../../scripts/release.js';
import { wholeNumberFlag } from '../../scripts/flags.js';

import { summariseEach } from '../summary.js';
import { chunk } from '../workloads.js';
import { buildCopy, gatewaysIn } from './contestants.js';
import { type Contestant, type Passage, startContestant } from './measure.js';
import { REQUEST_SPANS, type Traffic } from './traffic.js';

const { size, segmentSpans, delayMs, runs, release } = new Command('npx tsx bench/end-to-end/slow-back-end.ts')
  .description('Measures serve --forward before a back end that answers at once, and before one that answers late.')
  .addOption(wholeNumberFlag('--size <spans>', 'spans in a run', 150_000))
  .addOption(wholeNumberFlag('--segment-spans <count>', 'spans in a segment', 2))
  .addOption(wholeNumberFlag('--delay-ms <ms>', 'how late', 200))
  .addOption(wholeNumberFlag('--runs <count>', 'measured runs of each, after a warm-up', 3))
  .option('--release', `measure ${LAST_RELEASE} in place of these sources`)
  .parse()
  .opts<{ size: number; segmentSpans: number; delayMs: number; runs: number; release?: true }>();

/** Spans of about 500 bytes. Each round has ids of its own. */
function trafficOf(round: number, spanCount: number): Traffic {
  const idOf = (index: number) => (round * size + index + 1).toString(16).padStart(16, '0');
  const attributes = Array.from({ length: 10 }, (_, i) => ({
    key: `key.${i}`,
    value: { stringValue: 'v'.repeat(28) },
  }));
  const spanIds = Array.from({ length: spanCount }, (_, index) => idOf(index));
  const traces = chunk(spanIds, segmentSpans);
  const spans = traces.flatMap((ids) =>
    ids.map((id, place) => ({
      traceId: Buffer.from(ids[0]!.repeat(2), 'hex'),
      spanId: Buffer.from(id, 'hex'),
      parentSpanId: Buffer.from(place > 0 ? ids[0]! : '', 'hex'),
      name: 'GET /cart',
      startTimeUnixNano: '1700000000000000000',
      endTimeUnixNano: '1700000000100000000',
      attributes,
    })),
  );
  const resource = { attributes: [{ key: 'service.name', value: { stringValue: 'cart' } }] };
  const requests = chunk(spans, REQUEST_SPANS).map((spans) =>
    encode(OtlpRequest, { resourceSpans: [{ resource, scopeSpans: [{ spans }] }] }),
  );
  return { requests, spanCount, traces: traces.map((spanIds) => ({ spanIds, mustBeKept: true })) };
}

const built = await buildCopy();
const gateway = gatewaysIn(release ? buildRelease() : built).find(({ name }) => name === 'forward')!;
const entries: { contestant: Contestant; passages: Passage[] }[] = [];
try {
  for (const backEndDelayMs of [0, delayMs]) {
    entries.push({ contestant: await startContestant({ ...gateway, backEndDelayMs }), passages: [] });
  }
  for (let round = 0; round <= runs; round++) {
    const traffic = trafficOf(round, round === 0 ? Math.ceil(size / 5) : size);
    for (const { contestant, passages } of round % 2 ? entries : entries.toReversed()) {
      const passage = await contestant.measure(traffic);
      if (round > 0) passages.push(passage);
    }
  }
} finally {
  await Promise.all(entries.map(({ contestant }) => contestant.stop()));
  rmSync(built, { recursive: true });
}

const [atOnce = 0, late = 0] = entries.map(({ passages }) => summariseEach(passages).spansPerSecond.median);
console.log(`Spans a second: ${Math.round(atOnce)} at 0 ms, and ${Math.round(late)} at ${delayMs} ms.`);
console.log(`That is a ratio of ${(late / atOnce).toFixed(2)}. The target is 0.80 or more.`);
