-- Who may touch a claimed segment: only the flusher whose claim is the latest, until it lets go.
--
-- A request names its leases in columns: { refs, deliveryIds, attempts, claimIds }. Without a claim id, the attempt
-- alone identifies the claim.
--- @include "forms"

-- Calls act(segment, trace, index) for each lease that is still held, which ends the lease unless it returns true.
-- Returns the delivery ids of the others. `end_plain(ref, record, index)` may end a lease first, and return true.
local function for_each_held(leases, act, end_plain)
  local refs, deliveryIds, attempts, claimIds = leases.refs, leases.deliveryIds, leases.attempts, leases.claimIds
  local records, spare, lost, hasEnded = records_of(refs), new_gathered(''), {}, {}
  for i = 1, #refs do
    local ref, record = refs[i], records[i]
    -- Records are written at the end, so a lease that is listed twice would still look held.
    if end_plain and record and not hasEnded[ref] and end_plain(ref, record, i) then
      hasEnded[ref] = true
    else
      local segment, trace = load_segment(ref, record, spare)
      local claim = segment and segment.claim
      if claim and claim.isHeld and not hasEnded[ref] and claim.deliveryId == deliveryIds[i]
        and claim.attempt == attempts[i] and (claimIds[i] == '' or claim.claimId == claimIds[i]) then
        hasEnded[ref] = not act(segment, trace, i)
      else
        lost[#lost + 1] = deliveryIds[i]
      end
    end
  end
  return lost
end
