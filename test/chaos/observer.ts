import { SpansBuffer } from '../../src/index.js';
import { connect, SHARDS } from './protocol.js';
import type { Topology } from './topologies.js';

/** Lends a buffer that looks at the present primaries, and is out of the way of partitions. */
export async function withObserver<T>(
  { connection }: Topology,
  look: (buffer: SpansBuffer) => Promise<T>,
  keyPrefix?: string,
) {
  const redis = connect(connection);
  const buffer = new SpansBuffer({ redis, shards: SHARDS, keyPrefix });
  try {
    return await look(buffer);
  } finally {
    await buffer.close();
    redis.disconnect();
  }
}
