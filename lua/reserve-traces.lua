-- Gives a judge the evidence of due traces, and reads none of their spans. Each stays in the queue, a lease's time
-- further on: no other judge takes it meanwhile, and if this one dies, it is simply due again.
--
-- KEYS     see lib/shard.lua
-- ARGV[1]  { now, force, limit }
-- Returns  whether another call would find work, and beside that the bytes of lib/sampling/due.lua for each part
--- @include "shard"

local now = request.now or clock
local dueBy = request.force and math.huge or now
local refs = redis.call('ZRANGEBYSCORE', keys.queue, '-inf', text(dueBy), 'LIMIT', '0', request.limit)
if #refs == 0 then
  return { cmsgpack.pack({ false }), '' }
end

--- @include "forms"
--- @include "assembler"
--- @include "sampling/due"
--- @include "sampling/whole"

local call, generations, spare = new_call(), load_generations(), new_gathered('')
local due, more = {}, #refs == request.limit

local function reserve(segment, trace)
  local whole = whole_of(segment, trace)
  if must_wait(whole, dueBy) then
    return schedule(call, keys.queue, segment.ref, whole.dueAt)
  end
  schedule(call, keys.queue, segment.ref, now + settings.leaseMs)
  due[#due + 1] = describe_due(generations, segment.ref, whole, trace, now)
end

allow_when_full()
for i, record in ipairs(records_of(refs)) do
  local segment, trace = load_segment(refs[i], record, spare)
  if not segment then
    drop_missing(call, refs[i])
  elseif segment.claim or segment.state == ACKNOWLEDGED then
    unschedule(call, keys.queue, refs[i])
  elseif is_fork(segment) then
    -- Its segments get entries of their own, for the next call.
    more = true
    load_assembler()(call, segment)
  elseif segment.expiresAt <= clock then
    delete_segment(call, segment, trace, 'expired')
  else
    reserve(segment, trace)
  end
end
return { finish(call, more), table.concat(due) }
