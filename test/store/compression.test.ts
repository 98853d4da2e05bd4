import { createHash } from 'node:crypto';
import { setTimeout as sleep } from 'node:timers/promises';
import { describe, expect, it } from 'vitest';
import type { SpansBuffer } from '../../src/index.js';
import { plainSpans } from '../../src/bytes/pieced-span.js';
import { originOf, SpanBatch } from '../../src/bytes/span-batch.js';
import { BlockWriter, openBlock, readBlock } from '../../src/store/encoding/blocks.js';
import { Sample } from '../../src/store/encoding/sample.js';
import { StoredIds } from '../../src/store/encoding/stored-ids.js';
import { ByteWriter } from '../../src/bytes/byte-writer.js';
import { type Codec, BINDINGS, compressBound, loadZstd } from '../../src/bytes/zstd.js';
import { DEPLOYMENTS, drain, span, useDeployment } from '../support/deployments.js';
import { until } from '../support/redis-admin.js';

const noise = (seed: string) => createHash('sha512').update(seed).digest('hex');

/** Shares most of its text with others of its kind, and repeats nothing within itself. */
const payloadOf = (traceId: string) => [1, 2, 3, 4].map((n) => noise(traceId[0]! + n)).join() + traceId;
const roots = (kind: string, count: number, from = 0) =>
  Array.from({ length: count }, (_, i) =>
    span('r', null, { traceId: kind + (from + i), payload: payloadOf(kind + (from + i)) }),
  );

describe.each(DEPLOYMENTS)('dictionaries on $name', (deployment) => {
  const rig = useDeployment(deployment);

  /** Sends enough spans for a dictionary, then one that uses it. Returns the size of that span's member. */
  async function teach(buffer: SpansBuffer, kind: string) {
    await buffer.processSpans(roots(kind, 2300));
    await until('the dictionary', async () => (await rig.keys('*:dictionary')).length > 0);
    await sleep(50);
    await buffer.processSpans(roots(kind, 1, 2300));
    const [{ node, key }] = await rig.keys(`*:open:1 ${kind}2300 *`);
    return (await node.zrangeBuffer(key, 0, 0))[0]!.length;
  }

  const copies = () => rig.keys('*:dictionary:*');
  const dictionaryCount = async () => (await copies()).length;

  /** All that Redis holds as a dictionary, inflated. */
  async function sampledText() {
    const zstd = (await loadZstd())!;
    const stored = (await rig.keys('*:dictionary*')).map(({ node, key }) => node.getBuffer(key));
    return (await Promise.all(stored)).map((bytes) => zstd().decompress(bytes!, 65_536)).join();
  }

  const remove = async (pattern: string) =>
    Promise.all((await rig.keys(pattern)).map(({ node, key }) => node.del(key)));

  async function expectAllReadable(count: number) {
    const segments = await drain(rig.buffer({ shards: 1 }));
    expect(segments).toHaveLength(count);
    expect(segments.filter(({ traceId, spans }) => spans[0]!.payload.toString() !== payloadOf(traceId))).toEqual([]);
  }

  it('shrink small blocks, and stay readable when replaced and when their writers are gone', async () => {
    for (const kind of ['a', 'b']) {
      const writer = rig.buffer({ shards: 1 });
      expect(await teach(writer, kind)).toBeLessThan(80);
      await writer.close();
      for (const { node, key } of await rig.keys('*:dictionary')) await node.del(key);
    }
    expect(await dictionaryCount()).toBe(2);
    await expectAllReadable(4602);
  });

  it('are shared between writers', async () => {
    await teach(rig.buffer({ shards: 1 }), 'a');
    await teach(rig.buffer({ shards: 1 }), 'b');
    expect(await dictionaryCount()).toBe(1);
  });

  it('outlive their blocks, and leave Redis by themselves within the stated time', async () => {
    const writer = rig.buffer({ shards: 1 });
    await teach(writer, 'a');
    const [current, copy] = await Promise.all(
      [...(await rig.keys('*:dictionary')), ...(await copies())].map(({ node, key }) => node.pttl(key)),
    );
    expect(copy).toBeGreaterThan(writer.options.ttlMs + writer.options.maxSegmentAgeMs);
    expect(current! + copy!).toBeLessThanOrEqual(140 * 60_000);
  });

  it('come back to a shard while they are current', async () => {
    const writer = rig.buffer({ shards: 1 });
    await teach(writer, 'a');
    await remove('*:dictionary:*');
    await writer.processSpans(roots('a', 1, 2301));
    await expectAllReadable(2302);
  });

  it.each([
    ['a dictionary', 2300],
    ['a sample in progress', 1500],
  ])('never bring back %s after a wipe', async (_, count) => {
    const writer = rig.buffer({ shards: 1 });
    await (count === 2300 ? teach(writer, 'a') : writer.processSpans(roots('a', count)));
    await drain(writer);
    await Promise.all(rig.nodes.map((node) => node.flushall()));
    // Another writer comes first, so this one never sees its shard closed.
    await rig.buffer({ shards: 1 }).processSpans(roots('b', 1));

    let sent = 1;
    await until('a new dictionary', async () => {
      await writer.processSpans(roots('b', 500, (sent += 500) - 500));
      return (await dictionaryCount()) > 0;
    });
    expect(await sampledText()).toContain(noise('b1'));
    expect(await sampledText()).not.toContain(noise('a1'));
    await expectAllReadable(sent);
  });

  it('are not kept alive by light traffic', async () => {
    await teach(rig.buffer({ shards: 1 }), 'a');
    const [[current], [copy]] = [await rig.keys('*:dictionary'), await copies()];
    await current!.node.pexpire(current!.key, 500);
    const writer = rig.buffer({ shards: 1 });
    await writer.processSpans(roots('b', 1));
    await until('the dictionary lapses', async () => !(await current!.node.exists(current!.key)));

    await copy!.node.pexpire(copy!.key, 60_000);
    for (let i = 1; i < 20; i++) await writer.processSpans(roots('b', 1, i));
    expect(await copy!.node.pttl(copy!.key)).toBeLessThanOrEqual(60_000);
    await expectAllReadable(2321);
  });

  it('count their life from the first payload of a slow sample', async () => {
    const writer = rig.buffer({ shards: 1 });
    await writer.processSpans(roots('a', 1, 5000));
    const [round] = await rig.keys('*:round');
    await round!.node.pexpire(round!.key, 60_000);
    await teach(writer, 'a');
    const [current] = await rig.keys('*:dictionary');
    expect(await current!.node.pttl(current!.key)).toBeLessThanOrEqual(6 * 60_000);
  });

  it.each([
    ['zstd', 1],
    ['none', 0],
  ] as const)('are not made with compression %s', async (compression, encoding) => {
    await rig.buffer({ shards: 1, compression }).processSpans(roots('a', 2400));
    expect(await rig.keys('*dictionar*')).toEqual([]);
    const [{ node, key }] = await rig.keys('*:open:1 a2399 *');
    const [member] = await node.zrangeBuffer(key, 0, 0);
    expect(member![member!.indexOf(':') + 1]).toBe(encoding);
    await expectAllReadable(2400);
  });
});

describe('a sample', () => {
  /** One request's spans, all of one origin. */
  function requestOf(resource: string, body = (row: number) => `${resource} span ${row}`) {
    const batch = new SpanBatch();
    const [trace, origin] = [batch.addTrace(1, 't'), originOf([Buffer.from(`resource ${resource};`)])];
    for (let row = 0; row < 500; row++) {
      batch.addRow(trace, false, 1);
      batch.addPayload(origin, body(row), 0, body(row).length);
    }
    return [batch, trace.rows] as const;
  }

  function dictionaryOf(request: (index: number) => ReturnType<typeof requestOf>) {
    const sample = new Sample('round');
    for (let index = 0; ; index++) {
      const dictionary = sample.add(...request(index));
      if (dictionary) return dictionary;
    }
  }

  it('has each resource of many requests once', () => {
    const resources = dictionaryOf((index) => requestOf(`${index % 100}`))
      .toString('latin1')
      .match(/resource \d+;/g);
    expect(resources).toEqual(Array.from({ length: 100 }, (_, index) => `resource ${index};`));
  });

  it.for(Object.entries(BINDINGS))('of next to nothing still lets %s code every byte', async ([, load], { skip }) => {
    const zstd = await load().catch(() => skip('this binding is not installed'));
    const codec = zstd(dictionaryOf(() => requestOf('', () => '')));
    const bytes = Buffer.from(Array.from({ length: 2048 }, (_, at) => (at * (at >> 8) + at) % 256));
    const frame = Buffer.alloc(compressBound(bytes.length));
    expect(codec.decompress(frame.subarray(0, codec.compress(bytes, frame)), bytes.length)).toEqual(bytes);
  });
});

describe('zstd bindings', async () => {
  const loaded = await Promise.all(
    Object.entries(BINDINGS).map(async ([name, load]) => [name, await load().catch(() => null)] as const),
  );
  const pairs = loaded.flatMap(([writes, writer]) =>
    loaded.map(([reads, reader]) => ({ writes, writer, reads, reader })),
  );

  it.for(pairs)('$reads reads what $writes wrote', ({ writer, reader }, { skip }) => {
    if (!writer || !reader) return skip('this binding is not installed');
    const payload = Buffer.from(payloadOf('a1'));
    for (const bytes of [undefined, Buffer.from(payloadOf('a2'))]) {
      const dictionary = bytes && { id: '0123456789ab', codec: writer(bytes), stored: bytes };
      expect(throughBlock(payload, new BlockWriter(writer(), dictionary), reader(bytes))).toMatchObject([
        { spanId: 'b', parentSpanId: 'a', payload },
      ]);
    }
  });

  it('are not needed for a block that was written without one', () => {
    expect(throughBlock('é', new BlockWriter(null, undefined))).toMatchObject([{ payload: Buffer.from('é') }]);
  });
});

function throughBlock(payload: Buffer | string, writer: BlockWriter, codec?: Codec) {
  const [batch, output, size] = [new SpanBatch(), new ByteWriter(), Buffer.byteLength(payload)];
  batch.addSpan({ projectId: 1, traceId: 't', spanId: 'b', parentSpanId: 'a', endTimestampPrecise: 1, payload }, size);
  writer.write(new StoredIds(batch, false), [0], output);
  const sources = { codecOf: () => codec!, piece: () => expect.unreachable() };
  return plainSpans(readBlock(openBlock(output.written()), ['b', 1, size], sources, Infinity));
}
