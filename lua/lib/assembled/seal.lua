-- The cap under onOverflow "split": a full node is sealed. It is due at once, and to further spans it looks like a
-- claimed one, so they go on in a continuation.
--- @include "call"
--- @include "assembled/records"

-- Whether a subtree and up to two nodes must stay apart.
local function would_overflow(subtree, node, other)
  return settings.splits
    and (subtree.spans + node.spans + (other and other.spans or 0) > settings.maxSegmentSpans
      or subtree.bytes + node.bytes + (other and other.bytes or 0) > settings.maxSegmentBytes)
end

local function is_full(node)
  return node.spans >= settings.maxSegmentSpans or node.bytes >= settings.maxSegmentBytes
end

local function seal(call, trace, node, now)
  node.state, trace.isSplit = SEALED, true
  append_pair(trace.edit.fields, NODE_FIELD .. node.id, encode_node(node))
  schedule(call, keys.queue, node.ref, math.min(now, deadline_of(node, settings)))
end
