-- Deletes the segments that this flusher still holds, and counts their spans under a reason.
--
-- KEYS     see lib/shard.lua
-- ARGV[1]  the leases of lib/holders.lua, and { reason: "delivered" | "deadLettered" | "corrupt", sampling };
--          sampling is set by a process with policies
-- Returns  the ids of the deliveries that it no longer held
--- @include "holders"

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

allow_when_full()
local lastClaimId, keep_unjudged
return finish(call, for_each_held(request, function(segment, trace)
  -- The claim's reply has evidently arrived, so the claim will not be sent again.
  if segment.claim.claimId ~= lastClaimId then
    lastClaimId = segment.claim.claimId
    unschedule(call, keys.claimIds, lastClaimId)
  end
  if not request.sampling and segment.claim.verdict == '' and request.reason == 'delivered' and is_whole(segment.ref) then
    keep_unjudged = keep_unjudged or load_keeper()
    keep_unjudged(segment, trace)
  end
  delete_segment(call, segment, trace, request.reason)
end))
