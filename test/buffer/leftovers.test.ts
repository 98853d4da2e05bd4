import { randomBytes } from 'node:crypto';
import { setTimeout as sleep } from 'node:timers/promises';
import type { Redis } from 'ioredis';
import { describe, expect, it } from 'vitest';
import type { Drop, Segment, SpansBuffer } from '../../src/index.js';
import { FORMAT } from '../../src/store/encoding/format.js';
import { balancedCounts, DEPLOYMENTS, drain, outline, span, useDeployment } from '../support/deployments.js';

function dropsOf(buffer: SpansBuffer) {
  const drops: Drop[] = [];
  buffer.onDrop((drop) => drops.push(drop));
  return drops;
}

describe.each(DEPLOYMENTS)('on $name', (deployment) => {
  const rig = useDeployment(deployment);

  describe('expiry', () => {
    it('counts open and failing segments at ttlMs, whatever now says, and forgets their ids', async () => {
      const buffer = rig.buffer({ ttlMs: 1000, lateSpanWindowMs: 60_000 });
      const drops = dropsOf(buffer);
      await buffer.processSpans([span('a'), span('b', 'a')], { now: 0 });
      await buffer.releaseSegments(await buffer.claimSegments({ force: true }), { delayMs: 60_000 });
      await buffer.processSpans([span('x', null, { projectId: 2 })], { now: 8e15 });
      await sleep(1050);

      expect(await drain(buffer, { now: 0 })).toEqual([]);
      expect(await balancedCounts(buffer)).toMatchObject({ expired: 3, buffered: 0 });
      expect(drops.sort((a, b) => a.count - b.count)).toEqual([
        { projectId: '2', reason: 'expired', count: 1 },
        { projectId: '1', reason: 'expired', count: 2 },
      ]);
      expect(await rig.traceKeys()).toEqual([]);
    });

    it('is enforced by writers when no flusher runs', async () => {
      const buffer = rig.buffer({ ttlMs: 20, shards: 1 });
      await buffer.processSpans([span('a'), span('b', 'a')]);
      await sleep(40);
      expect(await buffer.processSpans([span('a')])).toMatchObject({ accepted: 1 });
      expect(await balancedCounts(buffer)).toMatchObject({ expired: 2, buffered: 1 });
    });

    it('takes no new span with it, however many segments wait to be counted', async () => {
      const brief = rig.buffer({ ttlMs: 500, maxSegmentAgeMs: 1, shards: 1 });
      await brief.processSpans(Array.from({ length: 250 }, (_, n) => span('a', null, { traceId: `other ${n}` })));
      await sleep(5);
      await brief.processSpans([span('old', 'r'), span('again', 'r'), span('lost', 'child')]);
      await sleep(550);

      const buffer = rig.buffer({ shards: 1 });
      const result = await buffer.processSpans([span('r'), span('child', 'r'), span('again', 'r')]);
      expect(result).toMatchObject({ accepted: 3 });
      expect(outline(await drain(buffer))).toEqual({ r: ['again', 'child', 'r'] });
      expect(await balancedCounts(buffer)).toMatchObject({ expired: 253, delivered: 3, buffered: 0 });
      expect(await rig.traceKeys()).toEqual([]);
    });

    it('is counted under its project when a sweep of the trace comes first', async () => {
      const buffer = rig.buffer({ shards: 1 });
      const drops = dropsOf(buffer);
      await buffer.processSpans(Array.from({ length: 300 }, (_, n) => span(`s${n}`, 'r')));
      const claimed = await buffer.claimSegments({ force: true });
      await rig.buffer({ ttlMs: 20, shards: 1 }).processSpans([span('orphan', 'missing')]);
      await buffer.ackSegments(claimed);
      await sleep(40);
      expect(await drain(buffer)).toEqual([]);
      expect(drops).toEqual([{ projectId: '1', reason: 'expired', count: 1 }]);
    });

    it('counts from the newest span of a segment', async () => {
      await rig.buffer({ ttlMs: 1000 }).processSpans([span('a')]);
      await rig.buffer({ ttlMs: 60_000 }).processSpans([span('b', 'a')]);
      await sleep(1050);
      expect(outline(await drain(rig.buffer()))).toEqual({ a: ['a', 'b'] });
    });

    it('takes the segments of a gathered trace one by one', async () => {
      await rig.buffer({ ttlMs: 300 }).processSpans([span('a'), span('y', 'x')]);
      await rig.buffer().processSpans([span('b', 'a'), span('c')]);
      await sleep(350);
      const buffer = rig.buffer();
      expect(outline(await drain(buffer))).toEqual({ a: ['a', 'b'], c: ['c'] });
      expect(await balancedCounts(buffer)).toMatchObject({ expired: 1, buffered: 0 });
      expect(await rig.traceKeys()).toEqual([]);
    });

    it('removes the record of a remembered trace at the end of lateSpanWindowMs', async () => {
      const buffer = rig.buffer({ lateSpanWindowMs: 500 });
      await buffer.processSpans([span('a')]);
      await drain(buffer);
      expect(await rig.traceKeys()).toHaveLength(1);
      await sleep(550);
      await drain(buffer);
      expect(await rig.traceKeys()).toEqual([]);
    });

    it('applies to a trace that comes back before upkeep has removed its remembered record', async () => {
      const buffer = rig.buffer({ lateSpanWindowMs: 500, shards: 1 });
      await buffer.processSpans(Array.from({ length: 200 }, (_, n) => span('a', null, { traceId: `other ${n}` })));
      await buffer.processSpans([span('a')]);
      const claimed = await buffer.claimSegments({ force: true });
      await buffer.ackSegments(claimed.filter(({ traceId }) => traceId !== 't'));
      await buffer.ackSegments(claimed.filter(({ traceId }) => traceId === 't'));
      await sleep(550);

      await rig.buffer({ ttlMs: 20, shards: 1 }).processSpans([span('b', 'a')]);
      await sleep(40);
      expect(await drain(buffer, { now: 0 })).toEqual([]);
      expect(await balancedCounts(buffer)).toMatchObject({ expired: 1, buffered: 0 });
    });

    it('counts the spans of a trace that comes back after its keys have expired', async () => {
      const buffer = rig.buffer({ shards: 1, maxSegmentSpans: 2 });
      await buffer.processSpans([span('a'), span('b', 'a')]);
      for (const { node, key } of await rig.keys('*:1 t*')) await node.pexpire(key, 0);
      await buffer.processSpans([span('c')]);
      expect(outline(await drain(buffer))).toEqual({ c: ['c'] });
      expect(await balancedCounts(buffer)).toMatchObject({ expired: 2, buffered: 0 });
    });

    it('leases a segment once when its trace comes back to the leases of its former self', async () => {
      const buffer = rig.buffer({ shards: 1 });
      await buffer.processSpans([span('a'), span('b')]);
      await buffer.releaseSegments(await buffer.claimSegments({ force: true }));
      for (const { node, key } of await rig.keys('*:trace:*')) await node.pexpire(key, 0);
      await buffer.processSpans([span('c'), span('d')]);
      expect(await buffer.claimSegments({ force: true })).toMatchObject([{ attempt: 1 }, { attempt: 1 }]);
    });

    it.each(['open', 'claimed'])(
      'keeps new spans apart from the %s set of a trace whose record is lost',
      async (state) => {
        const buffer = rig.buffer({ shards: 1 });
        await buffer.processSpans([span('a')]);
        if (state === 'claimed') await buffer.claimSegments({ force: true });
        for (const { node, key } of await rig.keys('*:gathered')) await node.pexpire(key, 0);
        await buffer.processSpans([span('c')]);
        expect(outline(await drain(buffer))).toEqual({ c: ['c'] });
      },
    );

    it('takes few traces to a call when their spans are large', async () => {
      const brief = rig.buffer({ ttlMs: 2000, shards: 1 });
      const large = { payload: 'x'.repeat(1024 * 1024) };
      for (let n = 0; n < 8; n++) {
        await brief.processSpans(['a', 'b'].map((id) => span(id, null, { ...large, traceId: `large ${n}` })));
      }
      await sleep(2050);
      await brief.processSpans([span('a')]);
      expect((await balancedCounts(brief)).buffered).toBeGreaterThan(1);
      await drain(brief);
      expect(await balancedCounts(brief)).toMatchObject({ expired: 16, buffered: 0 });
    });

    it('does not take a segment from its holder', async () => {
      const buffer = rig.buffer({ ttlMs: 1000 });
      await buffer.processSpans([span('a')]);
      const claimed = await buffer.claimSegments({ force: true });
      await sleep(1050);
      await drain(buffer);
      expect(await buffer.ackSegments(claimed)).toEqual({ lost: [] });
      expect(await balancedCounts(buffer)).toMatchObject({ delivered: 1, expired: 0 });
    });

    it("gives a trace's hash a longer life than its sets, and the shard a longer one still", async () => {
      await rig.buffer({ shards: 1, maxSegmentSpans: 1 }).processSpans([span('a')]);
      const lives = [];
      for (const pattern of ['*:open:*', '*:trace:*', '*:queue', '*{layout}']) {
        const [{ node, key }] = await rig.keys(pattern);
        lives.push(await node.pttl(key));
      }
      expect(lives[0]).toBeGreaterThan(3_600_000);
      expect(lives).toEqual(lives.toSorted((a, b) => a - b));
    });

    it.each<[string, string, (node: Redis, key: string) => Promise<unknown>]>([
      ['hash is gone', '*:trace:1 t', (node, key) => node.del(key)],
      ['hash is damaged', '*:trace:1 t', (node, key) => node.hset(key, 'node 1', 'x'.repeat(30))],
      ['record is gone', '*:gathered', (node, key) => node.hdel(key, '1 t 1')],
      ['record is damaged', '*:gathered', (node, key) => node.hset(key, '1 t 1', 'x'.repeat(30))],
    ])('counts the spans of a trace whose %s', async (_, pattern, damage) => {
      const buffer = rig.buffer({ shards: 1, maxSegmentSpans: pattern === '*:gathered' ? 1000 : 2 });
      await buffer.processSpans([span('a'), span('b', 'a'), span('ok', null, { traceId: 'other' })]);
      const [{ node, key }] = await rig.keys(pattern);
      await damage(node, key);
      expect(outline(await drain(buffer))).toEqual({ ok: ['ok'] });
      expect(await balancedCounts(buffer)).toMatchObject({ expired: 2, buffered: 0 });
    });
  });

  describe('a damaged record', () => {
    it('with a zero byte in its segment id holds up no other segment of its claim', async () => {
      const buffer = rig.buffer({ shards: 1 });
      await buffer.processSpans(['s', 't', 'u'].map((traceId) => span('root', null, { traceId })));
      const [{ node, key }] = await rig.keys('*:gathered');
      const record = (await node.hgetBuffer(key, '1 t 1'))!;
      await node.hset(key, '1 t 1', record.fill(0, record.length - 3, record.length - 2));
      expect((await drain(buffer)).map(({ traceId }) => traceId).sort()).toEqual(['s', 't', 'u']);
    });

    it.each<[string, (record: Buffer) => Buffer]>([
      ['head', (record) => record.subarray(0, 30)],
      ['rows', (record) => record.subarray(0, -30)],
    ])('with its %s cut short fails no batch, and takes no new span with it', async (_, damage) => {
      const buffer = rig.buffer({ shards: 1 });
      await buffer.processSpans([span('a'), span('c', 'b')]);
      const [{ node, key }] = await rig.keys('*:gathered');
      await node.hset(key, '1 t 1', damage((await node.hgetBuffer(key, '1 t 1'))!));

      await buffer.processSpans([span('ok', null, { traceId: 'other' }), span('b', 'a')]);
      expect(outline(await drain(buffer))).toEqual({ ok: ['ok'], a: ['b'] });
      expect(await balancedCounts(buffer)).toMatchObject({ expired: 2, buffered: 0 });
      expect(await rig.traceKeys()).toEqual([]);
    });
  });

  describe('a damaged segment', () => {
    const rewrite = (change: (member: Buffer) => Buffer) => async (node: Redis, key: string) => {
      const [member] = await node.zrangeBuffer(key, 0, 0);
      await node.multi().zadd(key, 1, change(member!)).zrem(key, member!).exec();
    };
    const replaceBlock = (block: string) =>
      rewrite((member) => Buffer.concat([member.subarray(0, 5 + member.readUInt16BE(3)), Buffer.from(block)]));

    it.each<[string, (node: Redis, key: string) => Promise<unknown>]>([
      ['spans missing', rewrite(() => Buffer.from('a 3'))],
      ['a foreign member', (node, key) => node.zadd(key, 1, 'junk')],
      ['no set', (node, key) => node.del(key)],
      ['a string for a set', (node, key) => node.set(key, 'junk', 'KEEPTTL')],
      ['an index cut short', rewrite((member) => member.subarray(0, 8))],
      ['a block cut short', rewrite((member) => member.subarray(0, -3))],
      ['a block of an unknown encoding', replaceBlock('junk')],
    ])('with %s is reported, counted and never delivered', async (_, damage) => {
      const buffer = rig.buffer({ shards: 1 });
      await buffer.processSpans([span('a'), span('b', 'a')]);
      const [{ node, key }] = await rig.keys('*:open:*');
      await damage(node, key);
      await buffer.processSpans([span('sibling'), span('ok', null, { traceId: 'other' })]);

      const [delivered, errors]: [Segment[], Error[]] = [[], []];
      const options = { force: true, onError: (error: Error) => void errors.push(error) };
      expect(await buffer.flushSegments((segment) => delivered.push(segment), options)).toMatchObject({ failed: 1 });
      expect(outline(delivered)).toEqual({ ok: ['ok'], sibling: ['sibling'] });
      expect(errors).toMatchObject([{ code: 'CORRUPT_SEGMENT', segment: { segmentId: 'a' } }]);
      expect(await balancedCounts(buffer)).toMatchObject({ corrupt: 2, buffered: 0 });
      expect(await rig.traceKeys()).toEqual([]);
    });
  });

  describe('a trace that never ends', () => {
    async function bytesInRedis() {
      const sizes = (await rig.keys()).map(({ node, key }) => node.memory('USAGE', key, 'SAMPLES', 0));
      return (await Promise.all(sizes)).reduce<number>((total, size) => total + (size ?? 0), 0);
    }

    it.each([0, 1])('keeps memory flat and others on time, with lateSpanWindowMs %i', async (lateSpanWindowMs) => {
      const buffer = rig.buffer({
        maxSegmentAgeMs: 1000,
        rootTimeoutMs: 500,
        maxSegmentSpans: 50,
        lateSpanWindowMs,
        shards: 1,
      });
      const peaks = [0, 0, 0, 0];
      let claimed: Segment[] = [];
      for (let tick = 0; tick < 400; tick++) {
        const now = tick * 250;
        const endless = Array.from({ length: 40 }, (_, i) =>
          span(`s${tick}-${i}`, `s${tick - 1}-0`, { endTimestampPrecise: tick, payload: randomBytes(100) }),
        );
        await buffer.processSpans([...endless, span('r', null, { traceId: `short${tick}` })], { now });
        // Acknowledging only after the next spans arrived means that the trace is never empty.
        await buffer.ackSegments(claimed);
        claimed = await buffer.claimSegments({ now });
        const others = claimed.map(({ traceId }) => traceId).filter((id) => id !== 't');
        expect(others).toEqual(tick < 2 ? [] : [`short${tick - 2}`]);
        const quarter = Math.floor(tick / 100);
        if (tick % 100 >= 80) peaks[quarter] = Math.max(peaks[quarter]!, await bytesInRedis());
      }
      expect(Math.max(...peaks)).toBeLessThan(peaks[0]! * 1.2);
      const [{ node, key }] = await rig.keys('*:trace:1 t');
      expect(await node.hlen(key)).toBeLessThan(1000);
      expect((await balancedCounts(buffer)).accepted).toBe(400 * 41);
    });
  });

  describe('the layout', () => {
    it('refuses another number of shards by name while the prefix holds data, and takes it afterwards', async () => {
      const [old, other] = [rig.buffer(), rig.buffer({ shards: 32 })];
      await old.processSpans([span('a')]);
      const mismatch = { code: 'SHARD_MISMATCH', message: expect.stringMatching(/16 shards.*shards: 32/) };
      await expect(other.processSpans([span('b')])).rejects.toMatchObject(mismatch);
      await expect(other.claimSegments()).rejects.toMatchObject(mismatch);
      await expect(other.stats()).rejects.toMatchObject(mismatch);

      await drain(old);
      await other.processSpans([span('b')]);
      await expect(old.processSpans([span('c')])).rejects.toMatchObject({ code: 'SHARD_MISMATCH' });
      expect(outline(await drain(other))).toEqual({ b: ['b'] });
    });

    it('lets at most one of two layouts that start together write', async () => {
      for (let round = 0; round < 10; round++) {
        const writes = [2, 3].map((shards) => rig.buffer({ shards, keyPrefix: `p${round}` }).processSpans([span('a')]));
        const outcomes = (await Promise.allSettled(writes)).map(({ status }) => status);
        expect(outcomes).toContain('rejected');
      }
    });

    it.each(['*{layout}', '*:state'])('refuses a newer format in %s by name', async (pattern) => {
      await rig.buffer({ shards: 1 }).processSpans([span('a')]);
      const [{ node, key }] = await rig.keys(pattern);
      await node.hset(key, 'format', FORMAT + 1);
      const tooNew = { code: 'FORMAT_TOO_NEW', message: expect.stringContaining(`format ${FORMAT + 1}`) };
      await expect(rig.buffer({ shards: 1 }).processSpans([span('b')])).rejects.toMatchObject(tooNew);
      await expect(rig.buffer({ shards: 1 }).claimSegments()).rejects.toMatchObject(tooNew);
    });

    it('goes on after Redis was emptied', async () => {
      const buffer = rig.buffer();
      await buffer.processSpans([span('a')]);
      await Promise.all(rig.nodes.map((node) => node.flushall().then(() => node.script('FLUSH'))));
      await buffer.processSpans([span('b')]);
      expect(outline(await drain(buffer))).toEqual({ b: ['b'] });
    });

    it('spreads shards evenly over the nodes', async () => {
      await rig.buffer().processSpans([span('a')]);
      for (const node of rig.nodes) {
        expect(Math.abs((await node.keys('*:state')).length - 16 / rig.nodes.length)).toBeLessThan(1);
      }
    });
  });
});
