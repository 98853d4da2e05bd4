import { setTimeout as sleep } from 'node:timers/promises';
import { describe, expect, it } from 'vitest';
import type { Segment } from '../../../src/index.js';
import type { KafkaAdmin } from '../../../src/kafka.js';
import { spanMessage, traceId } from '../../support/kafka-fixture.js';
import { useKafkaParts } from '../../support/kafka-parts.js';
import { send, until } from '../../support/redis-admin.js';

const setUp = await useKafkaParts();

const HOUR_AGO = Date.now() - 3_600_000;
const shapes = (segments: Segment[]) => segments.map(({ traceId, spans }) => [traceId, spans.length]).sort();

describe.concurrent('the Kafka clock', () => {
  it('flushes whole segments out of a backlog, as the timestamps pass their deadlines', async (context) => {
    const { produce, consume, startClock, flush } = await setUp(context);
    // Every invalid message marks a moment at which the test flushes, with the batches before it committed.
    const steps: [seconds: number, ...values: string[]][] = [
      [0, spanMessage(1, 1)],
      [8, spanMessage(1, 2)],
      [16, spanMessage(1, 3), spanMessage(2, 1)],
      [25, spanMessage(2, 2)],
      [26, spanMessage(2, 3)],
      [30, spanMessage(2, 4)],
    ];
    for (const [seconds, ...values] of steps) {
      await produce(0, HOUR_AGO + seconds * 1000, ...values);
      await produce(0, HOUR_AGO + seconds * 1000, 'flush');
    }

    const { clock, refreshed } = await startClock();
    const passes: Segment[][] = [];
    await consume({ clock, onDeadLetter: async () => passes.push(await refreshed().then(() => flush(clock))) });

    await until('the backlog is read', () => clock.now() > HOUR_AGO + 60_000);
    expect(passes.map(shapes)).toEqual([[], [], [], [], [[traceId(1), 3]], []]);
    expect(shapes(await flush(clock))).toEqual([[traceId(2), 4]]);
  });

  it('waits for a partition that has not been fetched yet, and has the others wait too', async (context) => {
    const { buffer, topic, produce, consume, committed, startClock, flush } = await setUp(context);
    await produce(0, HOUR_AGO, spanMessage(1, 1));
    await produce(0, Date.now(), spanMessage(2, 1));
    await produce(1, HOUR_AGO + 1000, spanMessage(1, 2));
    const { clock, refreshed } = await startClock();
    const { consumer } = await consume({ clock, paused: [1] });

    await until('partition 0 waits', async () => (await committed(0)) === 0);
    await refreshed();
    expect(clock.now()).toBe(0);
    expect((await buffer.stats()).spans.buffered).toBe(0);

    consumer.resume([{ topic }]);
    await until('the clock starts', () => clock.now() > HOUR_AGO + 60_000);
    expect(shapes(await flush(clock))).toContainEqual([traceId(1), 2]);
  });

  it("waits in every process for another's partition, through that consumer's exit", async (context) => {
    const { topic, produce, consume, committed, startClock, flush } = await setUp(context);
    await produce(0, HOUR_AGO + 5000, spanMessage(1, 1));
    await produce(1, HOUR_AGO, spanMessage(1, 2));
    const leaving = await consume();
    await until('both are read', async () => (await committed(0)) === 1 && (await committed(1)) === 1);
    await leaving.consumer.disconnect();
    await produce(1, HOUR_AGO + 6000, spanMessage(1, 3));

    // This clock has seen no message, and knows the partition's time from the commit alone.
    const { clock, refreshed } = await startClock();
    expect(clock.now()).toBe(HOUR_AGO);
    const { consumer } = await consume({ paused: [1] });
    await produce(0, HOUR_AGO + 120_000, spanMessage(2, 1));
    await until('partition 0 is read', async () => (await committed(0)) === 2);
    await refreshed();
    expect(clock.now()).toBe(HOUR_AGO);

    consumer.resume([{ topic }]);
    await until('the clock catches up', () => clock.now() > HOUR_AGO + 60_000);
    expect(shapes(await flush(clock))).toContainEqual([traceId(1), 3]);
  });

  it('holds the flusher of one consumer while another in the group is stuck', async (context) => {
    const { produce, consume, committed, startClock, flush } = await setUp(context, { rootTimeoutMs: 300 });
    let unstick: (() => void) | undefined;
    const stuck = new Promise<void>((resolve) => (unstick = resolve));

    // Round-robin assignment gives partitions 0 and 1 to different members.
    const clocks = await Promise.all([startClock(), startClock()]);
    const members = await Promise.all(clocks.map(({ clock }) => consume({ clock, onDeadLetter: () => stuck })));
    await until('both are in the group', async () => {
      const { state, members: joined } = await members[0]!.consumer.describeGroup();
      return state === 'Stable' && joined.length === 2;
    });
    try {
      await produce(1, Date.now(), 'sticks');
      await produce(1, Date.now(), spanMessage(1, 2));
      const stuckAt = Date.now();
      await produce(0, Date.now(), spanMessage(1, 1));
      await until('one is ahead', async () => (await committed(0)) === 1 && Date.now() > stuckAt + 1000);
      for (const { clock, refreshed } of clocks) {
        await refreshed();
        expect(clock.now()).toBeLessThanOrEqual(stuckAt);
        expect(await flush(clock)).toEqual([]);
      }
    } finally {
      unstick!();
    }

    await until('all is read', async () => (await committed(1)) === 2);
    const readAt = Date.now();
    await until('the clock catches up', () => clocks[0].clock.now() > readAt + 300);
    expect(shapes(await flush(clocks[0].clock))).toEqual([[traceId(1), 2]]);
  });

  it.for<[string, () => number]>([
    ['the present', () => Date.now()],
    ['no timestamp', () => -1],
    ['a timestamp in seconds', () => Math.floor(Date.now() / 1000)],
    ['a timestamp from last year', () => Date.now() - 365 * 86_400_000],
    ['a timestamp from next year', () => Date.now() + 365 * 86_400_000],
  ])('flushes an idle topic one timeout after a message with %s', async ([, timestamp], context) => {
    const { buffer, produce, consume, committed, startClock, flush } = await setUp(context, { rootTimeoutMs: 300 });
    const { clock } = await startClock();
    await consume({ clock });
    const sentAt = Date.now();
    await produce(0, timestamp(), spanMessage(1, 1), spanMessage(1, 2));
    await until('it is read', async () => (await committed(0)) === 2);

    const { deadline } = (await buffer.listSegments()).items[0]!;
    expect(deadline).toBeGreaterThanOrEqual(sentAt + 300);
    expect(deadline).toBeLessThanOrEqual(Date.now() + 300);
    await until('the clock passes the deadline', () => clock.now() >= deadline);
    expect(shapes(await flush(clock))).toEqual([[traceId(1), 2]]);
  });

  it('gives up on a partition after maxHoldMs, with one warning', async (context) => {
    const { topic, produce, consume, startClock, flush } = await setUp(context);
    await produce(0, HOUR_AGO, spanMessage(1, 1));
    await produce(3, HOUR_AGO, spanMessage(1, 2));
    const warnings: string[] = [];
    const { clock, refreshed } = await startClock({ maxHoldMs: 500, onWarning: (message) => warnings.push(message) });
    await consume({ clock, paused: [3] });

    await until('the hold ends', () => warnings.length > 0);
    await refreshed();
    expect(warnings).toEqual([expect.stringContaining(`maxHoldMs for partition 3 of "${topic}"`)]);
    expect(shapes(await flush(clock))).toEqual([[traceId(1), 1]]);
  });

  it('drains a Redis that a backlog has filled before anything was due', async (context) => {
    const { buffer, redis, produce, consume, committed, startClock } = await setUp(context);
    await produce(0, HOUR_AGO, spanMessage(1, 1), 'fill');
    await produce(0, HOUR_AGO + 1000, spanMessage(2, 1));
    const { clock } = await startClock({ maxHoldMs: 1000, onWarning() {} });
    const delivered: string[] = [];
    const setMaxMemory = (bytes: number) => send(redis, 'CONFIG', 'SET', 'maxmemory', bytes);
    await consume({
      clock,
      onDeadLetter: () => setMaxMemory(1),
      onPause: () => buffer.startFlusher(({ traceId }) => (delivered.push(traceId), setMaxMemory(0)), clock),
    });

    await until('the backlog is delivered', () => delivered.length === 2);
    expect(delivered).toEqual([traceId(1), traceId(2)]);
    await until('all is committed', async () => (await committed(0)) === 3);
  });

  it('does not count the segments that it holds toward maxBacklogSegments', async (context) => {
    const { buffer, produce, consume, committed } = await setUp(context, { maxBacklogSegments: 1 });
    await produce(0, HOUR_AGO, spanMessage(1, 1), spanMessage(2, 1), 'wait');
    await produce(0, HOUR_AGO + 60_000, spanMessage(3, 1));
    await produce(1, HOUR_AGO, spanMessage(1, 2));
    const first = await consume({ paused: [0] });
    await until('partition 1 waits', async () => (await committed(1)) === 0);
    await first.consumer.disconnect();
    const pauses: unknown[] = [];
    // The wait outlasts the buffer's memory of having had room.
    await consume({ paused: [1], onDeadLetter: () => sleep(500), onPause: (pause) => pauses.push(pause) });

    await until('it is read or refused', async () => pauses.length > 0 || (await committed(0)) === 4);
    expect(pauses).toEqual([]);
    expect((await buffer.stats()).spans.buffered).toBe(3);
  });

  it('does not wait for old messages that a group without fromBeginning skips', async (context) => {
    const { produce, startClock } = await setUp(context);
    await produce(0, HOUR_AGO, spanMessage(1, 1));
    const startedAt = Date.now();
    const { clock, refreshed } = await startClock({ fromBeginning: false });
    expect(clock.now()).toBeGreaterThanOrEqual(startedAt);

    await produce(0, Date.now(), spanMessage(1, 2));
    const writtenAt = Date.now();
    await refreshed();
    await refreshed();
    expect(clock.now()).toBeLessThanOrEqual(writtenAt);
  });

  it('stands still while offsets cannot be read, warns once, and goes on afterwards', async (context) => {
    const { admin, topic, startClock } = await setUp(context, { rootTimeoutMs: 2000 });
    let failures: number | undefined;
    const failing: KafkaAdmin = {
      fetchTopicOffsets: admin.fetchTopicOffsets,
      async fetchOffsets(options) {
        if (failures === undefined) return admin.fetchOffsets(options);
        failures++;
        throw new Error('Not authorized');
      },
    };
    const warnings: string[] = [];
    const { clock } = await startClock({ admin: failing, onWarning: (message) => warnings.push(message) });

    failures = 0;
    const failedAt = Date.now();
    await until('three readings have failed', () => failures! >= 3);
    expect(clock.now()).toBeLessThanOrEqual(failedAt);
    expect(warnings).toEqual([expect.stringContaining(`Cannot read offsets of the topic "${topic}": Not authorized`)]);
    await expect(startClock({ admin: failing })).rejects.toThrow('Not authorized');

    failures = undefined;
    const mendedAt = Date.now();
    await until('the clock moves', () => clock.now() > failedAt);
    // Producers get half of a timeout to send what they held back.
    expect(Date.now() - mendedAt).toBeGreaterThanOrEqual(1000);
  });

  it('refuses options that it cannot use, by name', async (context) => {
    const { startClock } = await setUp(context, { ttlMs: 900_000 });
    const faults: [string, unknown][] = [
      ['admin', undefined],
      ['groupId', ''],
      ['topics', 'ingest-spans'],
      ['topics', []],
      ['fromBeginning', 'false'],
      ['intervalMs', 0],
      ['maxHoldMs', NaN],
      ['maxHoldMs', 900_000],
      ['onWarning', 'log'],
    ];
    for (const [option, value] of faults) {
      await expect(startClock({ [option]: value })).rejects.toMatchObject({ code: 'INVALID_OPTION', option });
    }
  });
});
