-- A gathered trace after its last span: claimed as it lies, then deleted or remembered.
--- @include "call"
--- @include "claims"
--- @include "gathered/record"

-- A caller that works on one gathered trace at a time passes one `spare` table for each in turn.
local function decode_gathered(ref, record, spare)
  local trace = read_gathered(spare or new_gathered(ref), record)
  trace.ref, trace.segmentId = ref, trace.segments == 1 and unwrap_id(trace.tops) or ''
  trace.claim, trace.verdict, trace.evidence = false, '', trace.segments == 1 and trace.tail or ''
  if trace.state == CLAIMED then
    local claim, evidenceAt = decode_claim(trace.tail)
    trace.claim, trace.verdict, trace.evidence = claim, claim.verdict, string.sub(trace.tail, evidenceAt)
  end
  return trace
end

local function save_gathered(call, trace)
  trace.tail = trace.claim and encode_claim(trace.claim) .. trace.evidence or ''
  append_pair(call.savedRecords, trace.ref, encode_gathered(trace))
end

local function drop_gathered(call, ref)
  append(call.droppedRecords, ref)
  unschedule(call, keys.expiries, ref)
end

-- A field of a hash cannot expire, so a record that is remembered waits in the expiries.
local function delete_gathered(call, trace, forgetAt)
  redis.call('UNLINK', set_key(trace))
  if forgetAt <= clock then
    return drop_gathered(call, trace.ref)
  end
  trace.state, trace.expiresAt, trace.claim = ACKNOWLEDGED, forgetAt, false
  save_gathered(call, trace)
  schedule(call, keys.expiries, trace.ref, forgetAt)
end
