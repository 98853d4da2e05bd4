-- Who may touch a claimed segment: only the flusher whose claim is the latest, until it lets go.
--- @include "forms"

-- Calls act(segment, trace, lease) for each lease that is still held, which ends the lease unless it returns true.
-- Returns the delivery ids of the others.
-- A lease is [ref, deliveryId, attempt, claimId, ...]; without a claim id, the attempt alone identifies the claim.
local function for_each_held(leases, act)
  local refs, lost, hasEnded = {}, {}, {}
  for i, lease in ipairs(leases) do
    refs[i] = lease[1]
  end
  local records, spare = records_of(refs), new_gathered('')

  for i, lease in ipairs(leases) do
    local ref, deliveryId, attempt, claimId = unpack(lease)
    local segment, trace = load_segment(ref, records[i], spare)
    local claim = segment and segment.claim
    -- Records are written at the end, so a lease that is listed twice would still look held.
    if claim and claim.isHeld and not hasEnded[ref] and claim.deliveryId == deliveryId and claim.attempt == attempt
      and (claimId == '' or claim.claimId == claimId) then
      hasEnded[ref] = not act(segment, trace, lease)
    else
      lost[#lost + 1] = deliveryId
    end
  end
  return lost
end
