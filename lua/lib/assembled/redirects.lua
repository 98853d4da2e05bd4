-- From a span id to its segment: a union-find. Each id points at a node, and a node that was merged away redirects to
-- the one that took its spans.
--
-- A pointer is "<holder>", "?<waiter>" or "<holder>?<waiter>". The holder received the span. The waiter is the
-- latest node that has this id as its segment id without holding the span.
--- @include "assembled/records"

-- The smaller node always redirects to the larger, so a longer chain would take 2^64 spans.
local MAX_MERGE_DEPTH = 64

local WAITER_MARK = string.byte('?')

-- Returns the node that now has this one's spans, or nothing if their ids are forgotten. An open node is forgotten as
-- soon as it expires, even if expiry is behind, so that it takes no new span down with it.
local function find(trace, id)
  local nodes = trace.nodes
  for _ = 1, MAX_MERGE_DEPTH do
    local node = nodes[id]
    if node == nil then
      node = redis.call('HGET', trace.key, NODE_FIELD .. id)
      if node and not is_redirect(node) then
        node = decode_node(trace.name, id, node)
      end
      nodes[id] = node
    end
    if type(node) ~= 'string' then
      return node and (node.state == CLAIMED or node.expiresAt > clock) and node or nil
    end
    id = node
    trace.hops = trace.hops + 1
  end
end

local function split_pointer(pointer)
  return string.match(pointer, '^(%d*)%??(%d*)$')
end

-- Returns the holder and the waiter of a pointer, each only if it is still remembered.
local function follow(trace, pointer)
  if not pointer then
    return nil, nil
  elseif string.byte(pointer) == WAITER_MARK then
    return nil, find(trace, string.sub(pointer, 2))
  end
  local holder, waiter = split_pointer(pointer)
  return holder and holder ~= '' and find(trace, holder) or nil, waiter and waiter ~= '' and find(trace, waiter) or nil
end

-- `trace.pointers` has the pointers that this call has found, and false for ids that it knows to have none. Most of an
-- arrival's own ids are not worth a place there.
local function pointer_of(trace, spanId)
  local pointer = trace.pointers[spanId]
  if pointer == nil then
    send('HSET', trace.key, trace.edit.fields)
    pointer = redis.call('HGET', trace.key, spanId)
    trace.pointers[spanId] = pointer
  end
  return pointer
end

-- Points ids[first..last] at the node that holds their spans.
local function point_at(trace, node, ids, first, last)
  local pointers, id = trace.pointers, node.id
  for i = first, last do
    if pointers[ids[i]] ~= nil then
      pointers[ids[i]] = id
    end
  end
  append_each(trace.edit.fields, ids, first, last, id)
end

local function wait_for(trace, node, spanId)
  local known = pointer_of(trace, spanId)
  local pointer = (known and split_pointer(known) or '') .. '?' .. node.id
  if pointer ~= known then
    trace.pointers[spanId] = pointer
    append_pair(trace.edit.fields, spanId, pointer)
  end
end

local function was_claimed(node)
  return node ~= nil and (node.state ~= OPEN or node.isContinuation)
end

-- Finds the segment that the children of a span belong to.
-- Returns its open node or nil, then its segment id, what is known of its root, and whether it is a continuation.
local function locate(trace, spanId)
  local holder, waiter = follow(trace, pointer_of(trace, spanId))

  -- A frozen segment takes no spans. It sends them on to its segment id, which may have arrived since.
  local frozen
  for _ = 1, settings.maxRedirectDepth do
    if not holder or holder.state == OPEN or holder.segmentId == spanId then
      break
    end
    frozen, spanId = holder, holder.segmentId
    holder, waiter = follow(trace, pointer_of(trace, spanId))
    trace.hops = trace.hops + 1
  end

  local open = (holder and holder.state == OPEN and holder) or (waiter and waiter.state == OPEN and waiter)
  if open and open.segmentId ~= spanId then
    return open, open.segmentId, open.root, open.isContinuation
  end

  -- The walk ended at a segment id. Each node that was met on the way may know more about it.
  local root = open and open.root or ROOT_MISSING
  local holderSawRoot = saw_root(holder) and holder.segmentId == spanId
  if root == ROOT_MISSING and (holderSawRoot or saw_root(waiter) or saw_root(frozen)) then
    root = ROOT_CLAIMED_EARLIER
  end
  return open or nil, spanId, root, was_claimed(frozen) or was_claimed(holder) or was_claimed(waiter)
end
