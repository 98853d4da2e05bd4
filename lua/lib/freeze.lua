-- Closes an open segment to further spans, and gives it the delivery id that it keeps from then on.
--- @include "call"
--- @include "claims"
--- @include "members"

-- What all delivery ids of one call start with.
local function delivery_prefix(claimId)
  return string.format('%s-%x-', claimId, clock)
end

-- `number` tells the segments of one call apart. The segment's own id comes last, so that a delivery id alone leads back
-- to it.
local function delivery_id(prefix, number, segmentId)
  return string.format('%s%d-%s', prefix, number, segmentId)
end

-- A bundle stands at the place of its first span, so the set's order is exact only once all are open.
local function last_to_end(key)
  local opened, bundles = new_list(), new_list()
  for _, member in ipairs(redis.call('ZRANGE', key, '0', '-1')) do
    local _, size, restAt = parse_member(member)
    if not size then
      open_bundle(opened, member, restAt, index_of(member, restAt), 1)
      append(bundles, member)
    end
  end
  send('ZADD', key, opened)
  send('ZREM', key, bundles)
  return (parse_member(redis.call('ZRANGE', key, '-1', '-1')[1]))
end

-- The caller saves the claim.
local function freeze(call, segment, deadline, prefix, number)
  local openKey = open_set_key(segment.ref)
  if segment.root == ROOT_IN_CYCLE then
    -- A cycle has no top. The span that ended last names it, whatever the order of arrival.
    local isRead, spanId = pcall(last_to_end, openKey)
    segment.segmentId = isRead and spanId or segment.segmentId
  end
  segment.state = CLAIMED
  segment.claim = {
    isHeld = false,
    -- Under its delivery's name, a node's set is safe from the next node with its number, should the trace's hash be
    -- lost. Flushers of an earlier format look for every set there.
    isRenamed = not segment.isGathered or shard.format ~= settings.format,
    attempt = 0,
    deadline = deadline,
    claimId = '',
    deliveryId = delivery_id(prefix, number, segment.id),
    suspicion = CLEAR,
    excused = 0,
    verdict = '',
  }
  if segment.claim.isRenamed then
    -- The set is missing when the byte cap took every span. The reader notices any other loss.
    redis.pcall('RENAME', openKey, set_key(segment))
  end
  unschedule(call, keys.queue, segment.ref)
end
