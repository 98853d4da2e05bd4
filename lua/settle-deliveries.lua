-- Gives the verdict of parts that a flusher claimed before they had one. The flusher keeps them, and acknowledges them
-- as it does any segment. The claim records that a part was counted, so neither a retry nor a repeat counts it again.
--
-- KEYS     see lib/shard.lua
-- ARGV[1]  { ttlMs, deliveries: [[trace, node, deliveryId, attempt, spans, verdict, isWanted]] }
--          An empty verdict only asks.
-- Returns  { results: [[verdict, isNew] or false], counted }, and beside that the bytes of lib/sampling/due.lua for each
--          false; lib/sampling/settle.lua describes `counted`
--- @include "forms"
--- @include "sampling/due"
--- @include "sampling/settle"

local call, results, due = new_call(), {}, {}

allow_when_full()
local settling = begin_settling(load_generations(), request.ttlMs)
local generations = settling.generations

-- Stands in for a part that Redis no longer holds: its lease was lost, or it was acknowledged before it was sampled.
local function absent_part(spans)
  return {
    id = '1', spans = spans, bytes = 0, firstSeen = clock, lastSeen = clock, dueAt = 0, verdict = '', evidence = '',
    expiresBy = clock + settings.maxSegmentAgeMs + settings.ttlMs,
  }
end

local function settle_delivery(name, node, deliveryId, attempt, spans, proposal, isWanted)
  local ref, delivery = name .. ' ' .. node, name .. ' ' .. deliveryId
  local segment, trace = load_segment(ref, redis.call('HGET', keys.gathered, ref))
  local claim = segment and segment.claim
  if not (claim and claim.deliveryId == deliveryId) then
    segment, trace, claim = absent_part(spans), nil, nil
  end

  local verdict, isNew = claim and claim.verdict or find_verdict(generations, delivery) or '', false
  if verdict == '' and shard.decidedUntil > clock then
    local decision, isCounted = find_format_2(name, deliveryId)
    verdict = isCounted and decision or ''
  end
  if verdict == '' and proposal == '' then
    -- The writer's clock may not be Redis's, but the expiry tells how long ago by Redis's the part began.
    local now = segment.firstSeen + clock - (segment.expiresBy - settings.maxSegmentAgeMs - settings.ttlMs)
    due[#due + 1] = describe_due(generations, ref, whole_of(segment, trace), trace, now)
    return false
  elseif verdict == '' then
    verdict, isNew = settle(settling, name, segment, trace, proposal, isWanted)
  end

  -- Whoever else has this delivery may come here after the claim has gone.
  if attempt > 1 or not claim then
    local known, _, digest, field, bucket = find_verdict(generations, delivery)
    if digest and not known then
      remember_verdict(generations, verdict, 0, digest, field, bucket)
    end
  end
  if claim and claim.verdict == '' then
    claim.verdict = verdict
    note_judging(settling)
    save_claim(call, segment, trace)
    apply_writes(call)
  end
  return { verdict, isNew }
end

for i, delivery in ipairs(request.deliveries) do
  results[i] = settle_delivery(unpack(delivery))
end
return { finish(call, { results = results, counted = end_settling(call, settling) }), table.concat(due) }
