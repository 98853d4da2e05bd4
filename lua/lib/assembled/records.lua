-- An assembled trace has a hash of its own, with a node for each segment and a pointer for each span id.
-- docs/storage.md describes each field. With 16-byte ids, a usual record fits the 64 bytes that keep a hash in Redis's
-- compact encoding.
--- @include "lists"
--- @include "claims"

-- Stored ids hold no space, so a field with one is never a span's.
local HEADER_FIELD = 'trace '
local NODE_FIELD = 'node '
local CLAIM_FIELD = 'claim '

local HEADER = '>BdI4I4ddI4'
local HAS_POINTERS, IS_SPLIT = 1, 2
local NODE = '>BBBI4I4I4dddds'
-- Follows a node only when it has something to say.
local NODE_EXTRA = '>I4s'

local function split_ref(ref)
  return string.match(ref, '^(.*) (%d+)$')
end

local function decode_trace(name, key, header)
  local flags, lastNode, live, garbage, rememberUntil, keptUntil, evictedIds = HAS_POINTERS, 0, 0, 0, 0, 0, 0
  if header then
    -- Format 1 ends before the last field, which the padding makes zero.
    flags, lastNode, live, garbage, rememberUntil, keptUntil, evictedIds = struct.unpack(HEADER, header .. '\0\0\0\0')
  end
  return {
    name = name,
    key = key,
    hasPointers = flags % 2 == HAS_POINTERS,
    isSplit = flags >= IS_SPLIT,
    lastNode = lastNode,
    live = live,
    garbage = garbage,
    rememberUntil = rememberUntil,
    keptUntil = keptUntil,
    evictedIds = evictedIds,
    -- What this call has read or changed; see redirects.lua.
    nodes = false,
    pointers = false,
    edit = false,
    hops = 0,
  }
end

local function encode_header(trace)
  local flags = (trace.hasPointers and HAS_POINTERS or 0) + (trace.isSplit and IS_SPLIT or 0)
  return struct.pack(HEADER, flags, trace.lastNode, trace.live, trace.garbage, trace.rememberUntil, trace.keptUntil,
    trace.evictedIds)
end

-- A node that was merged away holds only the id of the node that took its spans.
local function is_redirect(record)
  return #record < 20
end

local function decode_node(traceName, id, record)
  local state, root, isContinuation, spans, bytes, dropped, firstSeen, lastSeen, expiresAt, expiresBy, segmentId, at =
    struct.unpack(NODE, record)
  local forgotten, rootId = 0, ''
  if at <= #record then
    forgotten, rootId = struct.unpack(NODE_EXTRA, record, at)
  end
  return {
    id = id,
    ref = traceName .. ' ' .. id,
    state = state,
    root = root,
    isContinuation = isContinuation == 1,
    spans = spans,
    bytes = bytes,
    dropped = dropped,
    -- Of the dropped spans, those whose ids are not remembered.
    forgotten = forgotten,
    firstSeen = firstSeen,
    lastSeen = lastSeen,
    expiresAt = expiresAt,
    expiresBy = expiresBy,
    segmentId = segmentId,
    rootId = rootId,
  }
end

local function encode_node(node)
  local record = struct.pack(NODE, node.state, node.root, node.isContinuation and 1 or 0, node.spans, node.bytes,
    node.dropped, node.firstSeen, node.lastSeen, node.expiresAt, node.expiresBy, node.segmentId)
  if node.forgotten == 0 and node.rootId == '' then
    return record
  end
  return record .. struct.pack(NODE_EXTRA, node.forgotten, node.rootId)
end

-- Returns the node that a ref names and its trace, or nothing if it is gone or acknowledged.
local function read_node(ref)
  local name, id = split_ref(ref)
  local key = trace_key(name)
  local records = redis.call('HMGET', key, HEADER_FIELD, NODE_FIELD .. id, CLAIM_FIELD .. id)
  if not (records[1] and records[2]) or is_redirect(records[2]) then
    return
  end
  local node = decode_node(name, id, records[2])
  -- Format 1 ends before a claim's last two fields, which the padding makes zero.
  node.claim = records[3] and decode_claim(records[3] .. '\0\0\0\0\0', 1) or nil
  if node.state == OPEN or node.state == SEALED or node.claim then
    return node, decode_trace(name, key, records[1])
  end
end

local function keep_set(key, node)
  redis.call('PEXPIREAT', key, text(node.expiresBy + settings.marginMs))
end

-- Empties a list of fields and values into the trace's hash. The hash outlives the sets, and the third margin saves
-- most calls from renewing it.
local function save_trace(trace, fields, expiresBy)
  local isRunningOut = trace.keptUntil < expiresBy + 2 * settings.marginMs
  if isRunningOut then
    trace.keptUntil = math.max(expiresBy + 3 * settings.marginMs, trace.rememberUntil)
  end
  append_pair(fields, HEADER_FIELD, encode_header(trace))
  send('HSET', trace.key, fields)
  if isRunningOut then
    redis.call('PEXPIREAT', trace.key, text(trace.keptUntil))
  end
end
