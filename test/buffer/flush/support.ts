import type { SpansBuffer } from '../../../src/index.js';
import { span, type useDeployment } from '../../support/deployments.js';

/** Segments of one span, named `${kind}0` and so on. */
export function roots(count: number, payload = '', kind = 'r') {
  return Array.from({ length: count }, (_, i) => span(`${kind}${i}`, null, { traceId: `${kind}-${i}`, payload }));
}

/** Adds groups of segments that are long due, and due in the order of the groups. */
export async function addInOrder(buffer: SpansBuffer, groups: Record<string, number>) {
  for (const [now, [kind, count]] of Object.entries(groups).entries()) {
    await buffer.processSpans(roots(count, '', kind), { now });
  }
}

/** Lets the buffer learn that callbacks are quick, so that its next flush claims many at once. */
export async function warmUp(buffer: SpansBuffer) {
  await buffer.processSpans(roots(32, '', 'warm'));
  await buffer.flushSegments(() => {}, { force: true });
}

/** Makes every lease and back-off run out now. */
export async function endLeases(rig: ReturnType<typeof useDeployment>) {
  for (const { node, key } of await rig.keys('*:leases')) {
    for (const ref of await node.zrangebyscore(key, '-inf', '+inf')) await node.zadd(key, 'XX', 0, ref);
  }
}
