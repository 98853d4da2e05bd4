// A gateway process, as `serve --sampling --forward` starts it. Only its flusher's clock is the run's.
import { startGateway, type GatewayOptions } from '../../../src/gateway.js';
import { bufferOptionsOf, GATEWAY_PREFIX, QUIET_MS, SLOW_TRACE_MS } from '../protocol.js';
import type { Notice, Order, WorkerSettings } from '../protocol.js';
import { forgetEarlierEvidence } from '../sabotage.js';
import { arm, watchCommands } from '../traps.js';

const settings = JSON.parse(process.argv[2]!) as WorkerSettings;
if (settings.sabotage === 'skip-merge') forgetEarlierEvidence();
watchCommands();

let clock = 0;
process.on('disconnect', () => process.exit());
process.on('message', (order: Order) => {
  if (order.type === 'clock') clock = order.now;
  else if (order.type === 'arm') arm(order.trap);
});

const { url } = await startGateway({
  port: 0,
  host: '127.0.0.1',
  waitForRedis: true,
  buffer: { ...bufferOptionsOf(settings), keyPrefix: GATEWAY_PREFIX, rootTimeoutMs: QUIET_MS, timeoutMs: QUIET_MS },
  sampling: {
    policies: [
      { name: 'error', type: 'status_code', status_code: { status_codes: ['ERROR'] } },
      { name: 'slow', type: 'latency', latency: { threshold_ms: SLOW_TRACE_MS } },
    ],
  },
  forward: { url: settings.backEndUrl, compression: 'none' },
  flusher: { now: () => Math.min(clock, Date.now()), retryDelayMs: 50 } as GatewayOptions['flusher'],
  onLog() {},
  onError,
});
notify({ type: 'ready', url });

/** With replicas, a delivery first asks Redis about its verdict, and so fails when Redis does. */
function onError(error: Error & { code?: string }) {
  const { code = error.name } = error.code === 'CALLBACK_FAILED' ? (error.cause as typeof error) : error;
  notify({ type: 'error', code, message: error.message });
}

function notify(notice: Notice) {
  process.send!(notice);
}
