-- A gathered trace after its last span: claimed as it lies, then deleted or remembered.
--- @include "call"
--- @include "claims"
--- @include "gathered/record"

-- A caller that works on one gathered trace at a time passes one `spare` table for each in turn.
local function decode_gathered(ref, record, spare)
  local trace = read_gathered(spare or new_gathered(ref), record)
  local claim, evidenceAt, isOne = false, trace.tailAt, trace.segments == 1
  if trace.state == CLAIMED then
    claim, evidenceAt = decode_claim(record, evidenceAt)
  end
  trace.ref, trace.claim, trace.verdict = ref, claim, claim and claim.verdict or ''
  trace.segmentId = isOne and string.sub(record, trace.topsAt + 1, trace.tailAt - 2) or ''
  trace.evidence = isOne and evidenceAt <= #record and string.sub(record, evidenceAt) or ''
  return trace
end

local function save_claimed(call, trace)
  append_pair(call.savedRecords, trace.ref,
    string.char(CLAIMED) .. string.sub(trace.record, 2, trace.tailAt - 1) .. encode_claim(trace.claim) .. trace.evidence)
end

local function drop_gathered(call, ref)
  append(call.droppedRecords, ref)
  unschedule(call, keys.expiries, ref)
end

-- A field of a hash cannot expire, so a record that is remembered waits in the expiries.
local function delete_gathered(call, trace, forgetAt)
  append(call.droppedSets, set_key(trace))
  if forgetAt <= clock then
    return drop_gathered(call, trace.ref)
  end
  append_pair(call.savedRecords, trace.ref, string.char(ACKNOWLEDGED) .. string.sub(trace.record, 2, EXPIRY_AT - 1)
    .. struct.pack('>d', forgetAt) .. string.sub(trace.record, EXPIRY_AT + 8, trace.tailAt - 1))
  schedule(call, keys.expiries, trace.ref, forgetAt)
end
