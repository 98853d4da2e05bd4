-- Adds an arrival to an assembled trace.
--- @include "expiry"
--- @include "assembled/format-1"
--- @include "assembled/join"
--- @include "assembled/batches"
--- @include "sampling/arrive"

-- Returns the arrival's subtrees, and the ids of their spans in order followed by those of the tops.
local function list_arrival(arrival)
  local list, tops, firstId, firstMember, at = {}, {}, 1, arrival.firstMember, arrival.subtreesAt
  while at < arrival.nextAt do
    local top, row, isRoot, members, rootId, after = struct.unpack(SUBTREE, ARGV[2], at)
    local spans, bytes = struct.unpack('>I2I4', row)
    tops[#tops + 1] = top
    list[#tops] = {
      top = unwrap_id(top),
      -- True when the top is a root, and the root's id when that is another.
      root = isRoot == 1 or rootId ~= '' and rootId,
      spans = spans,
      bytes = bytes,
      firstId = firstId,
      firstMember = firstMember,
      lastMember = firstMember + 2 * members - 1,
    }
    firstId, firstMember, at = firstId + spans, firstMember + 2 * members, after
  end
  return list, ids_in(arrival.ids .. table.concat(tops), arrival.spans + #list)
end

local function load_trace(name, ids, spanCount)
  local key = trace_key(name)
  local values = redis.call('HMGET', key, HEADER_FIELD, unpack(ids))
  local trace, pointers = decode_trace(name, key, values[1]), {}
  local onlyNode = not trace.hasPointers and read_node(name .. ' 1')
  if onlyNode then
    write_pointers(trace, onlyNode)
    redis.call('HSET', key, HEADER_FIELD, encode_header(trace))
    return load_trace(name, ids, spanCount)
  end
  for i = 1, #ids do
    if values[i + 1] or i > spanCount then
      pointers[ids[i]] = values[i + 1]
    end
  end
  trace.hasPointers, trace.nodes, trace.pointers, trace.edit = true, {}, pointers, new_edit()
  return trace
end

-- Returns the ids that are known already or nil, and how many stored spans wait for the new ones.
local function look_up_spans(trace, ids, spanCount)
  local pointers, knownIds, waiting = trace.pointers, nil, 0
  for i = 1, spanCount do
    local pointer = pointers[ids[i]]
    if pointer then
      local holder, waiter = follow(trace, pointer)
      waiting = waiting + spans_of(waiter)
      if holder then
        knownIds = knownIds or {}
        knownIds[#knownIds + 1] = ids[i]
      end
    end
  end
  return knownIds, waiting
end

-- A damaged record is dropped at once, because the spans that follow start the trace afresh under the same ref.
local function assemble_record(call, ref, record)
  local gathered = load_segment(ref, record)
  if not (gathered and pcall(assemble, call, gathered)) then
    drop_missing(call, ref)
    apply_writes(call)
  end
end

-- Returns the most redirects that a lookup followed. Or it stores nothing, and returns nil and then either the ids that
-- are known already, or nil and the batches in which the spans must come again.
local function add_to_assembled(call, arrival)
  local list, ids = list_arrival(arrival)
  local record = redis.call('HGET', keys.gathered, arrival.ref)
  if record and call.moves > MAX_ASSEMBLED then
    return nil, nil, { { unpack(ids, 1, arrival.spans) } }
  elseif record then
    assemble_record(call, arrival.ref, record)
  end

  local trace = load_trace(string.sub(arrival.ref, 1, -3), ids, arrival.spans)
  local knownIds, waiting = look_up_spans(trace, ids, arrival.spans)
  local batches = not knownIds and cut_into_batches(call, trace, ids, arrival.spans, waiting)
  local whole = request.isWhole and note_evidence(trace, arrival)
  if knownIds and whole and request.gate then
    redis.call('HSET', trace.key, WHOLE_FIELD, encode_whole(whole))
  end
  if knownIds or batches then
    return nil, knownIds, batches
  end

  local edit, deepest, expiresBy = trace.edit, 0, 0
  for _, subtree in ipairs(list) do
    local node, depth = join(call, trace, edit, subtree, ids, arrival.now)
    deepest, expiresBy = math.max(deepest, depth), math.max(expiresBy, node.expiresBy)
    if whole and whole.verdict ~= '' then
      schedule(call, keys.queue, node.ref, math.min(arrival.now, node.firstSeen))
    end
  end
  if whole then
    count_into_whole(whole, arrival)
    append_pair(edit.fields, WHOLE_FIELD, encode_whole(whole))
  end
  save_trace(trace, edit.fields, expiresBy)
  send('HDEL', trace.key, edit.removedFields)
  return deepest
end
