-- Deletes the segments that this flusher still holds, and counts their spans under a reason.
--
-- KEYS     see lib/shard.lua
-- ARGV[1]  the leases of lib/holders.lua, and { reason: "delivered" | "deadLettered" | "corrupt", sampling };
--          sampling is set by a process with policies
-- Returns  the ids of the deliveries that it no longer held
--- @include "holders"
--- @include "gathered/plain"

local call = new_call()

-- When a flusher without policies delivers a part beside others that sample, the rest of the trace must follow it.
-- Few calls need this, so it is included here.
local function load_keeper()
  --- @include "sampling/settle"

  local generations = load_generations()
  return function(segment, trace)
    if generations.judgedUntil > clock or whole_of(segment, trace).evidence ~= '' then
      local ttlMs = generations.askedMs > 0 and generations.askedMs or settings.maxSegmentAgeMs + settings.timeoutMs
      local settling = begin_settling(generations, ttlMs)
      settle(settling, split_ref(segment.ref), segment, trace, KEPT_UNJUDGED, false)
      end_settling(call, settling)
    end
  end
end

local claimIds, deliveryIds, attempts = request.claimIds, request.deliveryIds, request.attempts
local plainSpans, lastClaimId, keep_unjudged = 0, nil, nil

-- The claim's reply has evidently arrived, so the claim will not be sent again.
local function forget_claim(claimId)
  if claimId ~= lastClaimId then
    lastClaimId = claimId
    unschedule(call, keys.claimIds, claimId)
  end
end

local function acknowledge_plain(ref, record, index)
  local spans = not is_whole(ref) and delete_plain(call, ref, record, claimIds[index], deliveryIds[index], attempts[index])
  if spans then
    plainSpans = plainSpans + spans
    forget_claim(claimIds[index])
  end
  return spans
end

local function acknowledge(segment, trace)
  forget_claim(segment.claim.claimId)
  if not request.sampling and segment.claim.verdict == '' and request.reason == 'delivered' and is_whole(segment.ref) then
    keep_unjudged = keep_unjudged or load_keeper()
    keep_unjudged(segment, trace)
  end
  delete_segment(call, segment, trace, request.reason)
end

allow_when_full()
local mayBePlain = request.reason == 'delivered' and settings.lateSpanWindowMs == 0
local lost = for_each_held(request, acknowledge, mayBePlain and acknowledge_plain)
count_leaving(call, false, 'delivered', plainSpans)
return finish(call, lost)
