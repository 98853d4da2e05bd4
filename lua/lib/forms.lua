-- Loads, saves and ends a segment in whichever form its trace has. A node comes with its trace, and a gathered one alone.
--- @include "gathered/segment"
--- @include "assembled/records"
--- @include "assembled/delete"

-- Returns the gathered record of each ref, or false.
local function records_of(refs)
  return #refs > 0 and redis.call('HMGET', keys.gathered, unpack(refs)) or {}
end

-- Returns what a ref names, given its gathered record: a segment, a fork, or a record that is only remembered.
-- Damaged records count as missing, because an error here would stop every claim on the shard.
local function load_segment(ref, record, spare)
  local isRead, segment, trace = pcall(record and decode_gathered or read_node, ref, record, spare)
  if isRead then
    return segment, trace
  end
end

local function save_claim(call, segment, trace)
  if not trace then
    return save_claimed(call, segment)
  end
  local id = segment.id
  redis.call('HSET', trace.key, NODE_FIELD .. id, encode_node(segment), CLAIM_FIELD .. id, encode_claim(segment.claim))
end

-- Counts a segment's spans under a reason and deletes them. Only delivered spans are remembered: one that was dropped
-- may be sent again.
local function delete_segment(call, segment, trace, reason)
  count_leaving(call, segment.ref, reason, segment.spans)
  unschedule(call, segment.claim and keys.leases or keys.queue, segment.ref)
  local forgetAt = clock + (reason == 'delivered' and settings.lateSpanWindowMs or 0)
  if trace then
    delete_node(call, trace, segment, forgetAt)
  else
    delete_gathered(call, segment, forgetAt)
  end
end
