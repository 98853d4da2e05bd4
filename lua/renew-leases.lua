-- Extends the leases that this flusher still holds.
--
-- KEYS     see lib/shard.lua
-- ARGV[1]  the leases of lib/holders.lua, and { isOnTrial }; lib/claims.lua says what a trial is
-- Returns  the ids of the deliveries that it no longer holds
--- @include "holders"

local call = new_call()
allow_when_full()
return finish(call, for_each_held(request, function(segment, trace)
  if request.isOnTrial ~= nil then
    segment.claim.suspicion = request.isOnTrial and ON_TRIAL or SUSPECT
    save_claim(call, segment, trace)
  end
  schedule(call, keys.leases, segment.ref, clock + settings.leaseMs)
  return true
end))
