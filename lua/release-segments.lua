-- Hands segments back, frozen as they are, for any flusher to claim after a delay.
--
-- KEYS     see lib/shard.lua
-- ARGV[1]  { leases: [[ref, deliveryId, attempt, claimId, delayMs]], wasAttempted }
-- Returns  the ids of the deliveries that this flusher no longer held
--- @include "holders"

local call = new_call()
allow_when_full()
return finish(call, for_each_held(request.leases, function(segment, trace, lease)
  local claim = segment.claim
  claim.isHeld = false
  if request.wasAttempted then
    claim.suspicion = CLEAR
  else
    claim.attempt, claim.suspicion = claim.attempt - 1, math.min(claim.suspicion, SUSPECT)
  end
  save_claim(call, segment, trace)
  schedule(call, keys.leases, segment.ref, clock + lease[5])
  -- The lease may have postponed the expiry.
  schedule(call, keys.expiries, segment.ref, segment.expiresAt)
end))
