-- Deletes the segments that this flusher still holds, and counts their spans under a reason.
--
-- KEYS     see lib/shard.lua
-- ARGV[1]  settings, { leases: [[ref, deliveryId, attempt, token]], reason: "delivered" | "deadLettered" | "corrupt" }
-- Returns  the ids of the deliveries that it no longer held
--- @include "holders"

local call = new_call()
allow_when_full()
local lastToken
return finish(call, for_each_held(request.leases, function(segment, trace)
  -- The claim's reply has evidently arrived, so the claim will not be sent again.
  if segment.claim.token ~= lastToken then
    lastToken = segment.claim.token
    unschedule(call, keys.tokens, lastToken)
  end
  retire(call, segment, trace, request.reason)
end))
