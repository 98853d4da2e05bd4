import { setTimeout as sleep } from 'node:timers/promises';
import { describe, expect, it, vi } from 'vitest';
import { DeliveryError, UndeliverableError, type Segment, type SpansBuffer } from '../../../src/index.js';
import { gate, refuse } from '../../support/callbacks.js';
import { balancedCounts, DEPLOYMENTS, drain, outline, span, useDeployment } from '../../support/deployments.js';
import { until } from '../../support/redis-admin.js';
import { endLeases, roots, warmUp } from './support.js';

const claimAgain = (buffer: SpansBuffer) => until('a retry', async () => (await buffer.claimSegments())[0]);

describe.each(DEPLOYMENTS)('on $name', (deployment) => {
  const rig = useDeployment(deployment);

  describe('a pass', () => {
    it('takes at most limit segments, 500 by default', async () => {
      const buffer = rig.buffer();
      await buffer.processSpans(roots(520));
      expect(await buffer.flushSegments(() => {}, { force: true })).toEqual({ delivered: 500, failed: 0 });
      expect(await buffer.flushSegments(() => {}, { force: true, limit: 7 })).toEqual({ delivered: 7, failed: 0 });
      expect(await buffer.flushSegments(() => {}, { force: true })).toEqual({ delivered: 13, failed: 0 });
      expect(await rig.traceKeys()).toEqual([]);
      expect((await rig.keys()).length).toBeLessThanOrEqual(8 * 16);
    });

    it('holds at most maxBytes and one more segment, however large', async () => {
      const buffer = rig.buffer();
      await buffer.processSpans(roots(40, 'x'.repeat(1000)));
      expect(await buffer.claimSegments({ force: true, maxBytes: 4500 })).toHaveLength(5);
      expect(await buffer.claimSegments({ force: true, maxBytes: 1 })).toHaveLength(1);
    });

    it('starves no shard when one always has work', async () => {
      const buffer = rig.buffer({ shards: 4 });
      await buffer.processSpans(
        Array.from({ length: 100 }, (_, i) => span(`hot${i}`)),
        { now: 0 },
      );
      await buffer.processSpans(roots(30), { now: 1 });
      const shardsServed = new Set<string>();
      for (let pass = 0; pass < 4; pass++) {
        await buffer.claimSegments({ force: true, limit: 1 });
        for (const { key } of await rig.keys('*:leases')) shardsServed.add(key);
      }
      expect(shardsServed.size).toBe(4);
    });

    it('runs at most concurrency callbacks at once', async () => {
      const buffer = rig.buffer();
      await buffer.processSpans(roots(30));
      let [running, most] = [0, 0];
      const callback = async () => {
        most = Math.max(most, ++running);
        await sleep(20);
        running--;
      };
      expect(await buffer.flushSegments(callback, { force: true, concurrency: 3 })).toEqual({
        delivered: 30,
        failed: 0,
      });
      expect(most).toBe(3);
    });

    it('gives a callback a context that can be copied', async () => {
      const buffer = rig.buffer();
      await buffer.processSpans(roots(1));
      const copies: unknown[] = [];
      await buffer.flushSegments((_, context) => copies.push({ ...context }), { force: true });
      expect(copies).toEqual([{ signal: expect.any(AbortSignal) }]);
    });

    it('gives each segment to one of several flushers', async () => {
      await rig.buffer().processSpans(roots(300));
      const shares = await Promise.all([1, 2, 3].map(() => drain(rig.buffer(), { force: true, limit: 20 })));
      expect(Object.keys(outline(shares.flat()))).toHaveLength(300);
    });
  });

  describe('a failing callback', () => {
    it('gets the same spans under the same deliveryId again, after a back-off', async () => {
      const buffer = rig.buffer();
      await buffer.processSpans([span('a'), span('b', 'a'), span('ok')]);
      const [seen, errors]: [Segment[], Error[]] = [[], []];
      const callback = (segment: Segment) => segment.segmentId === 'a' && seen.push(segment) && refuse();
      const options = { force: true, retryDelayMs: 3000, onError: (error: Error) => void errors.push(error) };
      expect(await buffer.flushSegments(callback, options)).toEqual({ delivered: 1, failed: 1 });
      expect(await buffer.flushSegments(callback, options)).toEqual({ delivered: 0, failed: 0 });
      await buffer.processSpans([span('late', 'a')]);

      expect(await claimAgain(buffer)).toEqual({ ...seen[0], attempt: 2 });
      expect(errors).toEqual([expect.any(DeliveryError)]);
      expect(errors[0]).toMatchObject({ code: 'CALLBACK_FAILED', cause: { message: 'sink is down' } });
    });

    it('does not hold up new segments, even when retries fill every pass', async () => {
      const buffer = rig.buffer({ shards: 1 });
      await buffer.processSpans(roots(5), { now: 0 });
      const options = { force: true, retryDelayMs: 0, onError() {} };
      await buffer.flushSegments(refuse, options);
      await buffer.processSpans([span('new')]);
      const callback = ({ segmentId }: Segment) => segmentId === 'new' || refuse();
      for (let pass = 0; pass < 2; pass++) await buffer.flushSegments(callback, { ...options, limit: 1 });
      expect(await balancedCounts(buffer)).toMatchObject({ delivered: 1, buffered: 5 });
    });

    it('is given up after callbackTimeoutMs, and told through its signal', async () => {
      const buffer = rig.buffer();
      await buffer.processSpans([span('a')]);
      let signal!: AbortSignal;
      const hang = (_: Segment, context: { signal: AbortSignal }) => new Promise(() => (signal = context.signal));
      expect(await buffer.flushSegments(hang, { force: true, callbackTimeoutMs: 30 })).toEqual({
        delivered: 0,
        failed: 1,
      });
      expect(signal.reason).toMatchObject({ code: 'CALLBACK_TIMEOUT' });
      expect(rig.warnings).toEqual([expect.stringContaining('callbackTimeoutMs')]);
    });

    it('sends its segment to onDeadLetter after maxAttempts, and deletes it only when that resolves', async () => {
      const buffer = rig.buffer();
      await buffer.processSpans([span('a'), span('b', 'a')]);
      const calls: string[] = [];
      const callback = (segment: Segment) => calls.push(`try ${segment.attempt}`) && segment.spans.pop() && refuse();
      const onDeadLetter = ({ attempt, spans }: Segment) =>
        calls.push(`dead ${attempt} of ${spans.length}`) > 3 || refuse();
      const options = { force: true, retryDelayMs: 0, maxAttempts: 2, onDeadLetter };
      for (let pass = 0; pass < 2; pass++) await buffer.flushSegments(callback, options);
      expect(await balancedCounts(buffer)).toMatchObject({ buffered: 2, deadLettered: 0 });
      for (let pass = 0; pass < 2; pass++) await buffer.flushSegments(callback, options);
      expect(calls).toEqual(['try 1', 'try 2', 'dead 2 of 2', 'dead 3 of 2']);
      expect(await balancedCounts(buffer)).toMatchObject({ buffered: 0, deadLettered: 2 });
    });

    it.for([true, false])('is not retried after an UndeliverableError (onDeadLetter: %s)', async (hasDeadLetter) => {
      const buffer = rig.buffer();
      await buffer.processSpans([span('a')]);
      const cause = new UndeliverableError('the back end refuses it');
      const [errors, dead]: [Error[], Error[]] = [[], []];
      await buffer.flushSegments(() => Promise.reject(cause), {
        force: true,
        onError: (error) => errors.push(error),
        onDeadLetter: hasDeadLetter ? (_, { error }) => dead.push(error) : undefined,
      });
      expect(errors).toMatchObject([{ code: 'CALLBACK_FAILED', cause }]);
      expect(dead).toEqual(hasDeadLetter ? errors : []);
      expect(await balancedCounts(buffer)).toMatchObject({ buffered: 0, deadLettered: 1 });
    });
  });

  describe('leases', () => {
    it("pass a dead flusher's segment to another, whose work the first cannot disturb", async () => {
      const [first, second] = [rig.buffer({ leaseMs: 50 }), rig.buffer()];
      await first.processSpans([span('a'), span('b', 'a')]);
      const stale = await first.claimSegments({ force: true });
      const fresh = await claimAgain(second);
      expect(fresh).toEqual({ ...stale[0], attempt: 2 });

      const lost = { lost: [fresh.deliveryId] };
      expect(await first.releaseSegments(stale)).toEqual(lost);
      expect(await first.renewSegments(stale)).toEqual(lost);
      expect(await first.ackSegments(stale)).toEqual(lost);
      expect(await first.ackSegments(structuredClone(stale))).toEqual(lost);
      expect(await second.claimSegments()).toEqual([]);
      expect(await second.ackSegments([structuredClone(fresh), fresh])).toEqual(lost);
      expect(await balancedCounts(second)).toMatchObject({ delivered: 2, buffered: 0 });
    });

    it('keep a flusher that stalls before its read from taking later spans of the trace for its segment', async () => {
      const [stalled, other] = [rig.buffer({ leaseMs: 200 }), rig.buffer()];
      const segmentOf = (kind: string) => Array.from({ length: 9 }, (_, i) => span(`${kind}${i}`, 'r'));
      await other.processSpans(segmentOf('early'));
      const { connection } = stalled.store;
      const read = connection.read.bind(connection);
      vi.spyOn(connection, 'read').mockImplementationOnce(async (commands) => {
        await sleep(250);
        await other.flushSegments(() => {});
        await other.processSpans(segmentOf('late'));
        return read(commands);
      });

      const errors: Error[] = [];
      expect(await stalled.claimSegments({ force: true, limit: 1, onError: (error) => errors.push(error) })).toEqual(
        [],
      );
      expect(errors).toMatchObject([{ code: 'LEASE_LOST' }]);
      expect((await drain(other)).map(({ spans }) => spans[0]!.spanId)).toEqual(['late0']);
    });

    it('end on release, at once or after delayMs', async () => {
      const buffer = rig.buffer();
      await buffer.processSpans([span('a')]);
      await buffer.releaseSegments(await buffer.claimSegments({ force: true }));
      const again = await buffer.claimSegments();
      expect(again).toMatchObject([{ attempt: 2 }]);
      await buffer.releaseSegments(again, { delayMs: 60_000 });
      expect(await buffer.claimSegments({ force: true, now: 8e15 })).toEqual([]);
    });

    it('are renewed while callbacks run', async () => {
      const buffer = rig.buffer({ leaseMs: 1500 });
      await buffer.processSpans(roots(3));
      const { opened, open } = gate();
      const pass = buffer.flushSegments(() => opened, { force: true });
      await until('all are claimed', async () => (await buffer.stats()).segments.claimed === 3);
      await sleep(2200);
      expect(await rig.buffer().claimSegments()).toEqual([]);
      open();
      expect(await pass).toEqual({ delivered: 3, failed: 0 });
    });

    it('abort a running callback when they are lost, and are reported once', async () => {
      const buffer = rig.buffer({ leaseMs: 600, shards: 1 });
      await buffer.processSpans(roots(1));
      const reasons: unknown[] = [];
      const callback = async (_: Segment, { signal }: { signal: AbortSignal }) => {
        await until('another flusher has it', async () => {
          await endLeases(rig);
          return (await rig.buffer({ shards: 1 }).claimSegments()).length === 1;
        });
        await until('the abort', () => signal.aborted);
        reasons.push(signal.reason);
        signal.throwIfAborted();
      };
      expect(await buffer.flushSegments(callback, { force: true })).toEqual({ delivered: 0, failed: 1 });
      expect(reasons).toMatchObject([{ code: 'LEASE_LOST' }]);
      expect(rig.warnings).toEqual([expect.stringContaining('be renewed'), expect.stringContaining('callback failed')]);
      expect(await buffer.claimSegments()).toEqual([]);
    });

    it.for([
      { at: 'the acknowledgement', end: () => {} },
      { at: 'the release', end: refuse },
    ])('that are found lost at $at are reported, like those of the segments that waited', async ({ end }) => {
      const buffer = rig.buffer({ shards: 1 });
      await warmUp(buffer);
      await buffer.processSpans(roots(2));
      const controller = new AbortController();
      const callback = async () => {
        await endLeases(rig);
        await rig.buffer({ shards: 1 }).claimSegments();
        controller.abort();
        end();
      };
      const errors: DeliveryError[] = [];
      const onError = (error: Error) => void errors.push(error as DeliveryError);
      await buffer.flushSegments(callback, { force: true, concurrency: 1, signal: controller.signal, onError });
      const lost = errors.filter(({ code }) => code === 'LEASE_LOST');
      expect(lost.map(({ segment }) => segment.segmentId).sort()).toEqual(['r0', 'r1']);
    });
  });

  describe('a flusher', () => {
    it('goes on delivering beside a callback that is slow, and waits for it when stopped', async () => {
      const buffer = rig.buffer({ rootTimeoutMs: 0 });
      const { opened, open } = gate();
      const seen: string[] = [];
      const flusher = buffer.startFlusher(({ segmentId }) => seen.push(segmentId) === 1 && opened, { intervalMs: 5 });
      for (const id of ['slow', 'quick']) {
        await buffer.processSpans([span(id)]);
        await until(id, () => seen.includes(id));
      }
      const stopped = flusher.stop().then(() => 'stopped');
      expect(await Promise.race([stopped, sleep(50, 'running')])).toBe('running');
      open();
      await stopped;
      expect(await balancedCounts(buffer)).toMatchObject({ delivered: 2 });
    });

    it('hands back waiting segments untried when its signal aborts', async () => {
      const buffer = rig.buffer({ shards: 1 });
      await warmUp(buffer);
      await buffer.processSpans(roots(3));
      const controller = new AbortController();
      const aborted: boolean[] = [];
      const callback = (_: Segment, { signal }: { signal: AbortSignal }) => {
        controller.abort();
        aborted.push(signal.aborted);
      };
      const flusher = buffer.startFlusher(callback, { force: true, concurrency: 1, signal: controller.signal });
      await until('the abort', () => controller.signal.aborted);
      await flusher.stop();
      expect(aborted).toEqual([true]);
      expect(await buffer.claimSegments()).toMatchObject([{ attempt: 1 }, { attempt: 1 }]);
    });

    it('reads deadlines against its own clock, and survives one that throws', async () => {
      const buffer = rig.buffer();
      await buffer.processSpans([span('a')], { now: 0 });
      const times = [NaN, 9999, 10_000];
      const deliveredWith: number[] = [];
      buffer.startFlusher(() => void deliveredWith.push(times.length), {
        intervalMs: 1,
        now: () => times.shift() ?? 0,
      });
      await until('the delivery', () => deliveredWith.length > 0);
      expect(deliveredWith).toEqual([0]);
      expect(rig.warnings).toEqual([expect.stringContaining('now()')]);
    });

    it("is stopped by close(), which leaves the caller's connection open", async () => {
      const buffer = rig.buffer();
      buffer.startFlusher(() => {}, { force: true, intervalMs: 1 });
      await buffer.close();
      await expect(buffer.processSpans([span('a')])).rejects.toMatchObject({ code: 'CLOSED' });
      expect(() => buffer.startFlusher(() => {})).toThrow(/closed/);
      await rig.buffer().processSpans([span('a')]);
      await sleep(50);
      expect(await drain(rig.buffer())).toHaveLength(1);
    });
  });
});
