-- Hands segments back, frozen as they are, for any flusher to claim after a delay.
--
-- KEYS     see lib/shard.lua
-- ARGV[1]  the leases of lib/holders.lua, and { delaysMs, wasAttempted }
-- Returns  the ids of the deliveries that this flusher no longer held
--- @include "holders"

local call = new_call()
allow_when_full()
return finish(call, for_each_held(request, function(segment, trace, index)
  local claim = segment.claim
  claim.isHeld = false
  if request.wasAttempted then
    claim.suspicion = CLEAR
  else
    claim.attempt, claim.suspicion = claim.attempt - 1, math.min(claim.suspicion, SUSPECT)
  end
  save_claim(call, segment, trace)
  schedule(call, keys.leases, segment.ref, clock + request.delaysMs[index])
  -- The lease may have postponed the expiry.
  schedule(call, keys.expiries, segment.ref, segment.expiresAt)
end))
