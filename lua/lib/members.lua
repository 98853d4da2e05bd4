-- The members of a segment's sorted set. src/store/encoding/members.ts writes and reads them.
--
--   "<id> <bytes>:<block>"          a span with a block of its own
--   "<id> *<index><block>"          a bundle: all the spans of a block, at the place of the one that ended first
--   "<id> <bytes>*<index><block>"   the carrier: the span of an opened bundle that will be evicted last
--   "<id> <bytes>"                  any other span of an opened bundle
--
-- An index is two bytes of length, then MessagePack [id, end time, payload bytes, ...] in the order of eviction.
--- @include "shard"
--- @include "lists"

-- Returns a member's span id, its payload bytes or nil for a bundle, and where the rest of it starts.
local function parse_member(member)
  local spanId, bytes, restAt = string.match(member, '^([^ ]+) (%d*)()')
  return spanId, tonumber(bytes), restAt
end

local function index_of(bundle, restAt)
  return cmsgpack.unpack((struct.unpack('>I2c0', bundle, restAt + 1)))
end

local function append_span_ids(ids, member)
  local spanId, bytes, restAt = parse_member(member)
  if bytes then
    return append(ids, spanId)
  end
  local index = index_of(member, restAt)
  for i = 1, #index, 3 do
    append(ids, index[i])
  end
end

-- Appends a score and a member for each span of a bundle, from a place in its index on. The block goes to the span
-- that outlasts the others, so ZPOPMIN frees it with its final reader.
local function open_bundle(members, bundle, restAt, index, from, rootId)
  local carrier = #index - 2
  for i = from, #index, 3 do
    carrier = index[i] == rootId and i or carrier
  end
  for i = from, #index, 3 do
    local member = index[i] .. ' ' .. text(index[i + 2]) .. (i == carrier and string.sub(bundle, restAt) or '')
    append_pair(members, string.format('%.17g', index[i + 1]), member)
  end
end
