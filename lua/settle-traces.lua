-- Stores the verdicts on reserved traces, and carries them out in the same step: a dropped part is deleted unread, and
-- a kept one is frozen and left among the leases for any flusher. The first verdict on a trace stands. A part that has
-- left the queue is passed over, so sending this twice counts nothing twice.
--
-- KEYS     see lib/shard.lua
-- ARGV[1]  { claimId, now, force, ttlMs, proposals: [[ref, verdict, isWanted, spans, isFinal, delayMs]] }
--          `spans` is what the reservation said. An empty verdict says that judging failed, and is to be tried
--          again after the delay. A trace that has more spans by now is dropped only if the proposal is final.
-- Returns  { results: [[verdict, isNew], "changed" or false], counted, more }; lib/sampling/settle.lua describes
--          `counted`, and `more` says that other parts may have fallen due
--- @include "forms"
--- @include "freeze"
--- @include "sampling/settle"

local now = request.now or clock
local call, prefix, spare = new_call(), delivery_prefix(request.claimId), new_gathered('')
local refs, results, more = {}, {}, false
for i, proposal in ipairs(request.proposals) do
  refs[i], results[i] = proposal[1], false
end

allow_when_full()
local settling = begin_settling(load_generations(), request.ttlMs)
note_judging(settling)

local function carry_out(segment, trace, verdict, deadline, number)
  -- A trace of which every span was rejected has a verdict, and nothing to deliver.
  if is_dropped(verdict) or segment.spans == 0 then
    return delete_segment(call, segment, trace, 'delivered')
  end
  freeze(call, segment, deadline, prefix, number)
  segment.claim.verdict = verdict
  save_claim(call, segment, trace)
  schedule(call, keys.leases, segment.ref, clock)
end

for i, record in ipairs(records_of(refs)) do
  local ref, proposal, isWanted, spans, isFinal, delayMs = unpack(request.proposals[i])
  local segment, trace = load_segment(ref, record, spare)
  if segment and not segment.claim and segment.state ~= ACKNOWLEDGED and not is_fork(segment) then
    local whole = whole_of(segment, trace)
    if not request.force and must_wait(whole, now) then
      -- A span has come since the reservation, and the next verdict will rest on it too.
      schedule(call, keys.queue, ref, whole.dueAt)
    elseif proposal == '' then
      schedule(call, keys.queue, ref, now + delayMs)
    elseif whole.spans > spans and whole.verdict == '' and not isFinal and not is_kept(proposal) then
      results[i], more = 'changed', true
      schedule(call, keys.queue, ref, math.min(whole.dueAt, now))
    else
      results[i], more = { settle(settling, split_ref(ref), segment, trace, proposal, isWanted, spans) },
        more or trace ~= nil
      carry_out(segment, trace, results[i][1], math.min(math.max(whole.dueAt, segment.lastSeen), now), i)
    end
  end
end
return finish(call, { results = results, counted = end_settling(call, settling), more = more })
