// `npm start`: replays the recorded sample through a Redis of its own and draws the segments.
import { join } from 'node:path';
import { runProgram } from '../src/cli/program.js';
import { messageOf } from '../src/errors.js';
import { startRedis } from '../scripts/redis.js';

const redis = await startRedis().catch((error) => {
  console.error(messageOf(error));
  process.exit(1);
});
const sample = join(import.meta.dirname, 'spans.jsonl');

console.error('Replaying sample/spans.jsonl: shuffled spans from two services, without their segment ids.\n');
await runProgram(['replay', sample, '--redis', redis.url, '--format', 'tree', ...process.argv.slice(2)]);
await redis.stop();
