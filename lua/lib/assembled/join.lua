-- Puts a subtree into its node, and pulls in the nodes that were waiting for its spans.
--- @include "arrivals"
--- @include "assembled/redirects"
--- @include "assembled/merge"
--- @include "assembled/evict"
--- @include "assembled/seal"

local function create_node(call, trace, now)
  trace.lastNode, trace.live = trace.lastNode + 1, trace.live + 1
  local id = text(trace.lastNode)
  local node = {
    id = id,
    ref = trace.name .. ' ' .. id,
    state = OPEN,
    root = ROOT_MISSING,
    isContinuation = false,
    spans = 0,
    bytes = 0,
    dropped = 0,
    forgotten = 0,
    firstSeen = now,
    lastSeen = now,
    expiresAt = clock + settings.ttlMs,
    expiresBy = clock + settings.maxSegmentAgeMs + settings.ttlMs,
    segmentId = '',
    rootId = '',
  }
  trace.nodes[id] = node
  schedule(call, keys.expiries, node.ref, node.expiresAt)
  return node
end

-- A root starts its own segment, which is a continuation if that segment id was claimed without it.
local function locate_root(trace, rootId)
  local _, waiter = follow(trace, trace.pointers[rootId])
  return nil, rootId, ROOT_HELD, was_claimed(waiter)
end

-- Writes the subtree and what was merged into a node that already counts the latter, and applies the caps.
local function fill(call, trace, edit, node, subtree, now)
  local key = open_set_key(node.ref)
  for i = subtree.firstMember, subtree.lastMember, 2 do
    append_pair(edit.members, ARGV[i], ARGV[i + 1])
  end
  send('ZADD', key, edit.members)
  -- The cap may have emptied the set, and so taken its expiry.
  if node.spans == 0 or node.dropped > 0 then
    keep_set(key, node)
  end

  node.spans, node.bytes = node.spans + subtree.spans, node.bytes + subtree.bytes
  see(node, now)
  node.expiresAt = math.min(clock + settings.ttlMs, node.expiresBy)
  if settings.splits and is_full(node) then
    return seal(call, trace, node, now)
  elseif is_over_cap(node.spans, node.bytes) then
    evict(call, trace, edit, node)
  end
  append_pair(edit.fields, NODE_FIELD .. node.id, encode_node(node))
  schedule(call, keys.queue, node.ref, deadline_of(node, settings))
end

-- What the other parts of a segment know of a root that one part holds.
local function seen_from_outside(root)
  return root == ROOT_HELD and ROOT_CLAIMED_EARLIER or root == ROOT_IN_CYCLE and ROOT_MISSING or root
end

-- Stores a subtree, whose spans are ids[subtree.firstId..]. Returns its node, and the redirects on the way to it.
local function join(call, trace, edit, subtree, ids, now)
  local isRoot, first, last = subtree.root == true, subtree.firstId, subtree.firstId + subtree.spans - 1

  trace.hops = 0
  local node, segmentId, root, isContinuation = (isRoot and locate_root or locate)(trace, subtree.top)
  local depth = trace.hops
  if node and would_overflow(subtree, node) then
    seal(call, trace, node, now)
    node, root, isContinuation = nil, seen_from_outside(root), true
  end

  local located, pointers = node, trace.pointers
  for i = first, last do
    local spanId = ids[i]
    if spanId == segmentId and not isRoot then
      root = ROOT_IN_CYCLE
    end
    local fragment = pointers[spanId] and select(2, follow(trace, pointers[spanId]))
    if fragment and fragment.state == OPEN and fragment ~= node then
      if would_overflow(subtree, fragment, node) then
        fragment.segmentId, fragment.root, fragment.isContinuation = segmentId, seen_from_outside(root), isContinuation
        seal(call, trace, fragment, now)
        isContinuation = true
      else
        node = node and merge(call, trace, edit, node, fragment) or fragment
      end
    end
  end

  node = node or create_node(call, trace, now)
  if node ~= located and (root == ROOT_MISSING or root == ROOT_CLAIMED_EARLIER) then
    wait_for(trace, node, segmentId)
  end
  node.segmentId, node.root, node.isContinuation = segmentId, root, isContinuation
  -- A whole trace keeps its first root, which may carry the block of spans that ended after it.
  if subtree.root and not isRoot and node.rootId == '' then
    node.root, node.rootId = ROOT_HELD, subtree.root
  end
  if edit.movedIds.length > 0 then
    point_at(trace, node, edit.movedIds, 1, edit.movedIds.length)
    edit.movedIds.length = 0
  end
  point_at(trace, node, ids, first, last)
  fill(call, trace, edit, node, subtree, now)
  return node, depth
end
