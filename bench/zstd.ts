// `npx tsx bench/zstd.ts`: the CPU time of each zstd that this Node can load, on blocks like the buffer's.
import zlib from 'node:zlib';
import { BINDINGS, compressBound, type Zstd } from '../src/bytes/zstd.js';
import { chunk, createWorkload } from './workloads.js';

const ROUNDS = 5;

/** Node 22.15 and later have these. */
const { zstdCompressSync, zstdDecompressSync } = zlib as unknown as Record<
  string,
  ((input: Buffer, options: object) => Buffer) | undefined
>;
const LEVEL_PARAMETER = 100;
const nodeZstd: Zstd = (dictionary) => ({
  compress: (source, target) =>
    zstdCompressSync!(source, { dictionary, params: { [LEVEL_PARAMETER]: 1 } }).copy(target),
  decompress: (frame, size) => zstdDecompressSync!(frame, { dictionary, chunkSize: size + 64 }),
});

function leastMicros(work: () => void): number {
  const times = Array.from({ length: ROUNDS }, () => {
    const before = process.cpuUsage();
    work();
    const { user, system } = process.cpuUsage(before);
    return user + system;
  });
  return Math.min(...times);
}

const payloads = createWorkload('whole', 4000).batches.flatMap((batch) => batch.map((span) => span.payload));
const sample = Buffer.concat([Buffer.of(0), ...payloads.filter((_, index) => index % 17 === 0)]).subarray(0, 65_536);
const shapes = [
  { shape: '1 span, dictionary', blocks: payloads, dictionary: sample },
  { shape: '20 spans', blocks: chunk(payloads, 20).map((spans) => Buffer.concat(spans)), dictionary: undefined },
];

const contestants = new Map<string, Zstd>();
for (const [name, load] of Object.entries(BINDINGS)) {
  await load().then(
    (zstd) => contestants.set(name, zstd),
    () => console.error(`${name} does not load.`),
  );
}
if (zstdCompressSync) contestants.set('node:zlib', nodeZstd);

const perSpan = (total: number) => Number((total / payloads.length).toFixed(1));
const rows = shapes.flatMap(({ shape, blocks, dictionary }) =>
  [...contestants].map(([binding, zstd]) => {
    const codec = zstd(dictionary);
    const target = Buffer.allocUnsafe(compressBound(Math.max(...blocks.map((block) => block.length))));
    const frames = blocks.map((block) => Buffer.from(target.subarray(0, codec.compress(block, target))));
    return {
      shape,
      binding,
      'write µs': perSpan(leastMicros(() => blocks.forEach((block) => codec.compress(block, target)))),
      'read µs': perSpan(leastMicros(() => frames.forEach((frame, i) => codec.decompress(frame, blocks[i]!.length)))),
      bytes: perSpan(frames.reduce((sum, frame) => sum + frame.length, 0)),
    };
  }),
);
console.log(`For each span, on Node ${process.versions.node}:`);
console.table(rows);
