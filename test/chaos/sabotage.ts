// Breaks a protection on purpose, from outside the library, to show that the run notices.
import { Claimer } from '../../src/buffer/flush/claimer.js';
import { Slots } from '../../src/buffer/flush/slots.js';
import type { SpansBuffer } from '../../src/index.js';
import { LUA } from '../../src/store/lua.generated.js';
import type { SegmentCallback } from '../../src/types.js';

/** Lets a claimed segment go on taking spans, as an open one does. Call it before a buffer runs its first script. */
export function skipFreeze() {
  // As the script is embedded, 1 stands for OPEN and 3 for ACKNOWLEDGED.
  patchAddSpans('.state == 1', '.state ~= 3');
}

/** Counts every claim toward `maxAttempts`, and runs suspects among the other segments. */
export function skipTrials() {
  const { read } = Claimer.prototype;
  Claimer.prototype.read = function (claim) {
    const records = claim.records.map((record) => ({ ...record, excusedAttempts: 0, isSuspect: false }));
    return read.call(this, { ...claim, records });
  };
}

/** Lets claimed segments wait for a callback for ever. */
export function skipHandBack() {
  const { add } = Slots.prototype;
  Slots.prototype.add = function (delivery) {
    this.maxWaitMs = Infinity;
    add.call(this, delivery);
  };
}

/** Has the judge see only the evidence of a trace's latest arrival. */
export function forgetEarlierEvidence() {
  patchAddSpans('return stored, summary', 'return string.sub(stored, 1, at - 1), evidenceHead .. summary');
}

function patchAddSpans(from: string, to: string) {
  const original = LUA['add-spans'];
  if (!original.includes(from)) throw new Error(`The sabotage matches nothing: add-spans.lua no longer has "${from}".`);
  LUA['add-spans'] = original.replaceAll(from, to);
}

export function acknowledgingFirst(buffer: SpansBuffer, callback: SegmentCallback): SegmentCallback {
  return async (segment, context) => {
    await buffer.ackSegments([segment]);
    await callback(segment, context);
  };
}
