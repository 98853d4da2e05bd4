// Runs in each process. It watches the commands that ioredis sends, so the library needs no hook.
import { createHash } from 'node:crypto';
import { writeSync } from 'node:fs';
import { Redis, type Command } from 'ioredis';
import { LUA } from '../../src/store/lua.generated.js';
import type { Call, Step, Trap } from './protocol.js';

const SCRIPT_CALLS: [keyof typeof LUA, Call][] = [
  ['add-spans', 'ingest'],
  ['claim-segments', 'claim'],
  ['renew-leases', 'renew'],
  ['release-segments', 'release'],
  ['ack-segments', 'acknowledge'],
  ['reserve-traces', 'evidence'],
  ['settle-traces', 'settle'],
];
const COMMAND_CALLS: Record<string, Call> = { wait: 'wait', zscan: 'read', hmget: 'read', hget: 'read' };
/** These calls are made whether or not anything is due. One that found nothing has a shorter reply, and a trace id alone makes it longer. */
const [POLLS, EMPTY_REPLY_BYTES] = [['claim', 'evidence'], 64];

let armed: Trap | undefined;

export function arm(trap: Trap | undefined) {
  armed = trap;
}

export function isArmedFor(call: Call) {
  return armed?.step.startsWith(`${call}:`) ?? false;
}

export function reach(step: Step, redis?: Redis) {
  if (armed?.step !== step || armed.skip-- > 0) return;
  const { action } = armed;
  armed = undefined;
  if (action === 'cut') return loseReply(redis!);
  reportSprung();
  process.kill(process.pid, action === 'kill' ? 'SIGKILL' : 'SIGSTOP');
}

/** A Cluster's connections to its nodes are `Redis` objects too. */
export function watchCommands() {
  const scripts = new Map(
    SCRIPT_CALLS.map(([name, call]) => [createHash('sha1').update(LUA[name]).digest('hex'), call]),
  );
  const callOf = ({ name, args }: Command) => (name === 'evalsha' ? scripts.get(`${args[0]}`) : COMMAND_CALLS[name]);
  const { sendCommand } = Redis.prototype;

  Redis.prototype.sendCommand = function (command, stream) {
    const call = armed && this.status === 'ready' && callOf(command);
    if (!call) return sendCommand.call(this, command, stream);

    reach(`${call}:unsent`);
    // A pipeline is written once its last command is in.
    process.nextTick(reach, `${call}:sent`, this);
    // This is the first listener, so it runs before the library sees the reply.
    command.promise.then(
      (reply) => (!POLLS.includes(call) || sizeOf(reply) > EMPTY_REPLY_BYTES) && reach(`${call}:answered`),
      () => {},
    );
    return sendCommand.call(this, command, stream);
  };
}

/** Redis has the command. When its answer starts to arrive, the connection closes in place of it. */
function loseReply({ stream }: Redis) {
  stream.removeAllListeners('data').once('data', () => {
    stream.destroy();
    reportSprung();
  });
}

/** Synchronous, because the process may not run again. */
export function reportSprung() {
  writeSync(1, '!');
}

function sizeOf(reply: Buffer | Buffer[]) {
  return Buffer.concat([reply].flat()).length;
}
