-- Stores the verdicts on reserved traces, and carries them out in the same step: a dropped part is deleted unread, and
-- a kept one is frozen and left among the leases for any flusher. The first verdict on a trace stands. A part that has
-- left the queue is passed over, so sending this twice counts nothing twice.
--
-- KEYS     see lib/shard.lua
-- ARGV[1]  { claimId, now, force, ttlMs }, and in columns { refs, proposals, spans, areWanted, areFinal, delaysMs }.
--          `spans` is what the reservation said. An empty proposal says that judging failed, and is to be tried
--          again after the delay. A trace that has more spans by now is dropped only if the proposal is final.
-- Returns  { results, counted, more }. A result is true where the proposal became the verdict, or else the earlier
--          verdict, "changed" or false. lib/sampling/settle.lua describes `counted`, and `more` says that other parts
--          may have fallen due.
--- @include "forms"
--- @include "freeze"
--- @include "sampling/settle"

local now = request.now or clock
local call, prefix, spare = new_call(), delivery_prefix(request.claimId), new_gathered('')
local results, more = {}, false

allow_when_full()
local settling = begin_settling(load_generations(), request.ttlMs)
note_judging(settling)

local function carry_out(segment, trace, verdict, whole, number)
  -- A trace of which every span was rejected has a verdict, and nothing to deliver.
  if is_dropped(verdict) or segment.spans == 0 then
    return delete_segment(call, segment, trace, 'delivered')
  end
  freeze(call, segment, math.min(math.max(whole.dueAt, segment.lastSeen), now), prefix, number)
  segment.claim.verdict = verdict
  save_claim(call, segment, trace)
  schedule(call, keys.leases, segment.ref, clock)
end

for i, record in ipairs(records_of(request.refs)) do
  local ref, proposal, spans = request.refs[i], request.proposals[i], request.spans[i]
  results[i] = false
  local segment, trace = load_segment(ref, record, spare)
  if segment and not segment.claim and segment.state ~= ACKNOWLEDGED and not is_fork(segment) then
    local whole = whole_of(segment, trace)
    if not request.force and must_wait(whole, now) then
      -- A span has come since the reservation, and the next verdict will rest on it too.
      schedule(call, keys.queue, ref, whole.dueAt)
    elseif proposal == '' then
      schedule(call, keys.queue, ref, now + request.delaysMs[i])
    elseif whole.spans > spans and whole.verdict == '' and not request.areFinal[i] and not is_kept(proposal) then
      results[i], more = 'changed', true
      schedule(call, keys.queue, ref, math.min(whole.dueAt, now))
    else
      local name = string.sub(ref, 1, -2 - #segment.id)
      local verdict, isNew = settle(settling, name, segment, trace, proposal, request.areWanted[i], spans)
      results[i], more = isNew or verdict, more or trace ~= nil
      carry_out(segment, trace, verdict, whole, i)
    end
  end
end
return finish(call, { results = results, counted = end_settling(call, settling), more = more })
