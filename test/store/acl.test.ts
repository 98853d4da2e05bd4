import { readFileSync } from 'node:fs';
import { describe, expect, it } from 'vitest';
import { LUA } from '../../src/store/lua.generated.js';
import { DEPLOYMENTS, drain, outline, span, useDeployment } from '../support/deployments.js';
import { open, owning } from '../support/redis-rig.js';

const DOCS = readFileSync(new URL('../../docs/redis.md', import.meta.url), 'utf8');
const RULES = /^ACL SETUSER (.*(?:\n {2}.*)*)/m.exec(DOCS)![1]!.split(/\s+/);

describe.each(DEPLOYMENTS)('the ACL user of the docs, on $name,', (deployment) => {
  const rig = useDeployment(deployment);

  it('may run every command that a script names', async () => {
    const node = rig.nodes[0]!;
    const commandsOf = async (rule: string) => (rule.startsWith('@') ? node.acl('CAT', rule.slice(1)) : [rule]);
    const granted = RULES.filter((rule) => rule.startsWith('+')).map((rule) => commandsOf(rule.slice(1)));
    const allowed = (await Promise.all(granted)).flat();

    // Scripts pass some commands' names to helpers, so any quoted word in capitals may be one.
    const words = [
      ...new Set(
        Object.values(LUA)
          .join()
          .match(/(?<=')[A-Z]+(?=')/g),
      ),
    ].map((word) => word.toLowerCase());
    const known = (await node.call('COMMAND', 'INFO', ...words)) as unknown[];
    const used = words.filter((_, index) => known[index]);
    expect(used).toEqual(expect.arrayContaining(['zadd', 'zpopmin', 'time']));
    expect(used.filter((command) => !allowed.includes(command))).toEqual([]);
  });

  it("may follow a slot that moves, and may not touch others' connections", async () => {
    const node = rig.nodes[0]!;
    await node.call('ACL', 'SETUSER', ...RULES);
    const user = owning(node.duplicate({ username: 'ingest', password: 'PASSWORD' }));
    const isAllowed = (...command: [string, ...string[]]) =>
      user.call(...command).then(
        () => true,
        (error: Error) => !error.message.startsWith('NOPERM'),
      );
    expect(await isAllowed('ASKING')).toBe(true);
    expect(await isAllowed('CLIENT', 'KILL', 'ID', '999999')).toBe(false);
    expect(await isAllowed('CLIENT', 'PAUSE', '0')).toBe(false);
    expect(await isAllowed('CLIENT', 'LIST')).toBe(false);
    await node.call('ACL', 'LOG', 'RESET');
  });

  it('is refused nothing that a buffer does', async () => {
    await Promise.all(rig.nodes.map((node) => node.call('ACL', 'SETUSER', ...RULES)));
    const place = `ingest:PASSWORD@127.0.0.1:${rig.nodes[0]!.options.port}`;
    const url = rig.client.isCluster ? `redis+cluster://${place}` : `redis://${place}/3`;
    const buffer = open(url, { maxSegmentSpans: 2, lateSpanWindowMs: 1 });
    await buffer.checkHealth();
    await buffer.processSpans([span('c', 'b'), span('a')]);
    await buffer.processSpans([span('b', 'a')]);
    expect((await buffer.inspectTrace(1, 't')).segments).toHaveLength(1);
    expect((await buffer.listSegments()).items).toHaveLength(1);
    expect(outline(await drain(buffer))).toEqual({ a: ['a', 'c'] });

    // Enough text for a dictionary.
    const payload = (i: number) => JSON.stringify({ i, text: 'a span like the others '.repeat(20) });
    await buffer.processSpans(
      Array.from({ length: 1000 }, (_, i) => span('r', null, { traceId: `t${i}`, payload: payload(i) })),
    );
    await buffer.releaseSegments(await buffer.claimSegments({ force: true, limit: 1 }));
    expect(await drain(buffer)).toHaveLength(1000);
    expect((await buffer.stats()).memory).not.toBeNull();
    await buffer.destroy();
    const refusals = (await Promise.all(rig.nodes.map((node) => node.call('ACL', 'LOG')))).flat();
    // ioredis tries CLIENT SETINFO, which Redis 6.2 does not have, and logs by its first word.
    expect(refusals.filter((entry) => !JSON.stringify(entry).includes('"object","client",'))).toEqual([]);
  });
});
