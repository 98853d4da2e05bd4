-- Expiry, done in bounded steps by whichever script comes by.
--- @include "forms"
--- @include "assemble"
--- @include "dictionaries"

local EXPIRIES_PER_CALL = 128

-- Later spans postpone the expiry, and a segment is not taken from a running callback.
local function expire_segment(call, segment, trace)
  local claim = segment.claim
  local leaseEnd = claim and claim.isHeld and tonumber(redis.call('ZSCORE', keys.leases, segment.ref)) or 0
  local expiresAt = math.max(segment.expiresAt, leaseEnd)
  if expiresAt > clock then
    schedule(call, keys.expiries, segment.ref, expiresAt)
  elseif segment.state == ACKNOWLEDGED then
    drop_gathered(call, segment.ref)
  elseif is_fork(segment) then
    local nodes, assembled = assemble_or_drop(call, segment)
    for _, node in ipairs(nodes) do
      expire_segment(call, node, assembled)
    end
  else
    delete_segment(call, segment, trace, 'expired')
  end
end

-- Returns whether more has expired than one call takes on.
local function expire(call)
  local entries = redis.call('ZRANGEBYSCORE', keys.expiries, '-inf', text(clock), 'LIMIT', '0', EXPIRIES_PER_CALL)
  local records = records_of(entries)
  for i, entry in ipairs(entries) do
    local dictionaryId = dictionary_in(entry)
    local segment, trace = load_segment(entry, records[i])
    if dictionaryId then
      -- Format 1 kept them in a hash. The key that holds one now expires by itself.
      redis.call('HDEL', keys.dictionaries, dictionaryId)
      unschedule(call, keys.expiries, entry)
    elseif not segment then
      drop_missing(call, entry)
    elseif not (is_fork(segment) and call.moves > MAX_ASSEMBLED) then
      expire_segment(call, segment, trace)
    end
  end
  apply_writes(call)
  if #entries > 0 then
    count_missing(call)
  end
  return #entries == EXPIRIES_PER_CALL or call.moves > MAX_ASSEMBLED
end
