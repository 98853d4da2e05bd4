import { describe, expect, it } from 'vitest';
import { attachSampler, type Policy } from '../../src/sampling.js';
import { type Budget, MAX_REMEMBERED_GRANTS, sharedBudgets } from '../../src/store/scripts/budgets.js';
import { DEPLOYMENTS, drain, SINGLE, span, useDeployment } from '../support/deployments.js';
import { PATIENCE } from '../support/http.js';

/** It never fills again, so a test may take as long as it likes. */
const budgetOf = (capacity: number, name = 'limit'): Budget => ({ name, perSecond: 0, capacity });

function replicaOf(rig: ReturnType<typeof useDeployment>, options = {}) {
  const buffer = rig.buffer(options);
  const spend = sharedBudgets(buffer.store, buffer.options.commandTimeoutMs);
  return (budget: Budget, traceId: string, cost = 1, atLeast?: number) => spend(budget, { cost, atLeast }, { traceId });
}

describe.each(DEPLOYMENTS)('on $name', (deployment) => {
  const rig = useDeployment(deployment);

  it('gives all replicas one bucket, and each budget its own', async () => {
    const replicas = [replicaOf(rig), replicaOf(rig)];
    const offer = (budget: Budget) => Array.from({ length: 30 }, (_, n) => replicas[n % 2]!(budget, `t${n}`, 3));
    const offers = [offer(budgetOf(10)), offer(budgetOf(20, 'other'))];
    const grants = await Promise.all(offers.map((answers) => Promise.all(answers)));
    expect(grants.map((answers) => answers.filter(Boolean).length)).toEqual([3, 6]);
  });

  it('charges a trace once, whoever judges it again', async () => {
    const [first, second] = [replicaOf(rig), replicaOf(rig)];
    expect(await Promise.all([first(budgetOf(10), 'a', 6), first(budgetOf(10), 'a', 6)])).toEqual([10, 10]);
    expect(await second(budgetOf(10), 'a', 6)).toBe(10);
    expect([await second(budgetOf(10), 'b', 6), await second(budgetOf(10), 'c', 4)]).toEqual([false, 4]);
  });
});

describe('budgets', () => {
  const rig = useDeployment(SINGLE);

  it('refuses a charge that asks for a fuller bucket, and takes nothing for it', async () => {
    const spend = replicaOf(rig);
    expect([await spend(budgetOf(10), 'a', 1, 11), await spend(budgetOf(10), 'b', 1, 10)]).toEqual([false, 10]);
  });

  it("fills a composite's share all at once", async () => {
    const spend = replicaOf(rig);
    const share = { name: 'share', perSecond: 5, capacity: 5, fillsEachSecond: true };
    await spend(share, 'first', 5);
    let [attempts, grant] = [0, false as number | false];
    await expect.poll(async () => (grant = await spend(share, `t${attempts++}`)), PATIENCE).toBeTruthy();
    expect(grant).toBe(5);
  });

  it('keeps a trace that took the last of a budget under a judge that never finished', async () => {
    const limit = { type: 'rate_limiting', rate_limiting: { spans_per_second: 0, burst_capacity: 1 } } as const;
    const [first, second] = [0, 1].map(() => rig.buffer({ groupBy: 'trace', leaseMs: 300 }));
    const limitedBy = (then: () => boolean): Policy[] => [
      { name: 'p', type: 'and', and: { and_sub_policy: [limit, then] } },
    ];
    let wasCharged = false;
    function fail(): never {
      wasCharged = true;
      throw new Error('gone');
    }
    attachSampler(first!, { policies: limitedBy(fail) });
    attachSampler(second!, { policies: limitedBy(() => true) });
    await first!.processSpans([span('a')]);
    await first!.flushSegments(() => expect.unreachable(), { force: true, onError: () => {} });
    expect(wasCharged).toBe(true);
    await expect.poll(() => drain(second!), PATIENCE).toHaveLength(1);
  });

  it('answers on a full Redis', async () => {
    const spend = replicaOf(rig);
    await rig.nodes[0]!.config('SET', 'maxmemory', 1);
    try {
      await expect(rig.nodes[0]!.set('probe', 1)).rejects.toThrow('OOM');
      expect([await spend(budgetOf(1), 'a'), await spend(budgetOf(1), 'b')]).toEqual([1, false]);
    } finally {
      await rig.nodes[0]!.config('SET', 'maxmemory', 0);
    }
  });

  it('remembers a bounded number of grants, the latest among them, for longer than a lease', async () => {
    const spend = replicaOf(rig, { leaseMs: 600_000 });
    const [budget, count] = [budgetOf(1e6), 3.5 * MAX_REMEMBERED_GRANTS];
    await Promise.all(Array.from({ length: count }, (_, n) => spend(budget, `t${n}`)));
    const keys = await rig.keys('*:grants*');
    const sizes = await Promise.all(keys.map(({ node, key }) => node.hlen(key)));
    expect(sizes.sort((a, b) => a - b)).toEqual([MAX_REMEMBERED_GRANTS / 2, MAX_REMEMBERED_GRANTS]);
    for (const { node, key } of keys) expect(await node.pttl(key)).toBeGreaterThan(600_000);

    const remembered = count - MAX_REMEMBERED_GRANTS;
    expect([await spend(budget, `t${remembered}`), await spend(budget, 't0')]).toEqual([1e6 - remembered, 1e6 - count]);
  });
});
