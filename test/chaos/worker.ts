// A writer or flusher process. It uses the buffer as an application does, and the run is its source and its sink.
import { setTimeout as sleep } from 'node:timers/promises';
import { SpansBuffer, type Segment, type SegmentCallback } from '../../src/index.js';
import { bufferOptionsOf, CONCURRENCY, LEASE_MS, MAX_ATTEMPTS } from './protocol.js';
import type { Batch, Notice, Order, WorkerSettings } from './protocol.js';
import { acknowledgingFirst, skipFreeze, skipHandBack, skipTrials } from './sabotage.js';
import { meetSinkFault, spoil } from './sink-faults.js';
import { arm, isArmedFor, reach, watchCommands } from './traps.js';

const RETRY_MS = 50;

const settings = JSON.parse(process.argv[2]!) as WorkerSettings;
const { role, sabotage } = settings;
if (sabotage === 'skip-freeze') skipFreeze();
if (sabotage === 'skip-trials') skipTrials();
if (sabotage === 'skip-hand-back') skipHandBack();
watchCommands();

const buffer = new SpansBuffer(bufferOptionsOf(settings));
const awaitedStores = new Map<number, (ok: boolean) => void>();
let lastStoreId = 0;
let clock = 0;

process.on('disconnect', () => process.exit());
process.on('message', (order: Order) => {
  if (order.type === 'write') void write(order.batch);
  else if (order.type === 'clock') clock = order.now;
  else if (order.type === 'stored') awaitedStores.get(order.id)!(order.ok);
  else if (order.type === 'spoil') spoil(order.fault);
  else arm(order.trap);
});

if (role === 'flusher') {
  const callback: SegmentCallback = sabotage === 'ack-before-callback' ? acknowledgingFirst(buffer, store) : store;
  buffer.startFlusher(callback, {
    now: () => clock,
    onError,
    concurrency: CONCURRENCY,
    retryDelayMs: RETRY_MS,
    maxRetryDelayMs: LEASE_MS,
    maxAttempts: MAX_ATTEMPTS,
    onDeadLetter: (segment) => handOver('deadLetter', segment),
  });
}
notify({ type: 'ready' });

async function write(batch: Batch) {
  await Promise.all(batch.map(processUntilStored));
  reach('ingest:resolved');
  notify({ type: 'written' });
}

async function processUntilStored({ spans, now }: Batch[number]) {
  for (;;) {
    try {
      return await buffer.processSpans(spans, { now });
    } catch (error) {
      onError(error as Error);
      await sleep(RETRY_MS);
    }
  }
}

async function store(segment: Segment) {
  reach('callback:started');
  await meetSinkFault(segment);
  // Only a slow callback leads to a renewal, and only a failed one to a release.
  for (let waited = 0; isArmedFor('renew') && waited < 3 * LEASE_MS; waited += RETRY_MS) await sleep(RETRY_MS);
  if (isArmedFor('release') && segment.attempt === 1) throw new Error('The sink is down.');
  await handOver('store', segment);
  reach('callback:stored');
}

async function handOver(type: 'store' | 'deadLetter', segment: Segment) {
  const id = ++lastStoreId;
  const ok = await new Promise((resolve) => {
    awaitedStores.set(id, resolve);
    notify({ type, id, segment });
  });
  awaitedStores.delete(id);
  if (!ok) throw new Error('The sink refused the segment.');
}

function onError(error: Error & { code?: string }) {
  notify({ type: 'error', code: error.code ?? error.name, message: error.message });
}

function notify(notice: Notice) {
  process.send!(notice);
}
