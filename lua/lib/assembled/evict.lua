-- The cap under onOverflow "evict": the spans that ended first go, ties by span id, and the root stays.
--- @include "call"
--- @include "members"
--- @include "assembled/records"

-- An evicted id finds duplicates, and leads children that come later to their segment. A trace keeps this many.
local MAX_EVICTED_IDS = 100000

local function is_over_cap(spans, bytes)
  return spans > settings.maxSegmentSpans or bytes > settings.maxSegmentBytes
end

local function evict(call, trace, edit, node)
  local key, spans, bytes = open_set_key(node.ref), node.spans, node.bytes
  local maxSpans, maxBytes = settings.maxSegmentSpans, settings.maxSegmentBytes
  local rootId = node.root == ROOT_HELD and (node.rootId ~= '' and node.rootId or node.segmentId)
  local idsLeft = MAX_EVICTED_IDS - trace.evictedIds
  local returning, root = new_list(), new_list()
  local returningFrom

  -- Evicts from the start of an index, whose first span ended before all that are still in the set. It stops at the
  -- next member, and where the returning spans could save one. Returns the place of the first span that stays.
  local function take(index, nextEnd)
    for i = 1, #index, 3 do
      local endedAt = index[i + 1]
      if index[i] == rootId or (spans <= maxSpans and bytes <= maxBytes) or (i > 1 and endedAt >= nextEnd)
        or (endedAt >= returningFrom and spans - returning.length / 2 <= maxSpans) then
        return i
      end
      spans, bytes, idsLeft = spans - 1, bytes - index[i + 2], idsLeft - 1
      if idsLeft < 0 then
        append(edit.removedFields, index[i])
      end
    end
  end

  -- The spans of a bundle that stay return as members of their own.
  local function take_from(bundle, restAt, nextScore)
    local index = index_of(bundle, restAt)
    local staying = take(index, tonumber(nextScore or redis.call('ZRANGE', key, '0', '0', 'WITHSCORES')[2]) or math.huge)
    if staying then
      open_bundle(returning, bundle, restAt, index, staying, rootId)
      returningFrom = math.min(returningFrom, index[staying + 1])
    end
  end

  while is_over_cap(spans, bytes) do
    local share = math.max(spans - maxSpans, 1) / math.max(spans, 1)
    local popped = redis.call('ZPOPMIN', key, text(math.ceil(share * redis.call('ZCARD', key))))
    if #popped == 0 then
      break
    end
    returningFrom = math.huge
    for i = 1, #popped, 2 do
      local member, score = popped[i], popped[i + 1]
      local spanId, size, restAt = parse_member(member)
      if size and spanId == rootId then
        append_pair(root, score, member)
      elseif not size and is_over_cap(spans, bytes) then
        -- A damaged one is left out, and the reader reports the segment. An error would stop this call halfway.
        pcall(take_from, member, restAt, popped[i + 3])
      elseif not size or take({ spanId, tonumber(score), size }) then
        append_pair(returning, score, member)
      end
    end
    send('ZADD', key, returning)
  end

  send('ZADD', key, root)
  -- A set that was empty for a moment has lost its expiry.
  keep_set(key, node)
  local evicted = node.spans - spans
  node.spans, node.bytes = math.max(spans, 0), math.max(bytes, 0)
  node.dropped, node.forgotten = node.dropped + evicted, node.forgotten + math.max(-idsLeft, 0)
  trace.evictedIds = MAX_EVICTED_IDS - math.max(idsLeft, 0)
  count_leaving(call, node.ref, 'evicted', evicted)
end
