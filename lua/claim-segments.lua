-- Leases due segments to a flusher: open ones, which it freezes, and claimed ones whose lease or back-off is over.
-- A gathered trace of one segment is leased as it lies, and a fork is assembled first. Sent twice with one claim id, it
-- returns the same claims.
--
-- KEYS     see lib/shard.lua
-- ARGV[1]  { claimId, now, force, limit, maxBytes, mayExceed, sampling }; mayExceed lets the first segment pass
--          maxBytes. With sampling "ahead", the queue is left to the judge. With "in-callback", as
--          wherever there is evidence, a part waits until its whole trace is due.
-- Returns  { now, more, pageSizes }, where more says that another call would find work, and beside that each segment as
--          lib/claims.lua describes it. Then come the members and scores of the small ones: as many values for each
--          segment as its page size says.
--- @include "forms"
--- @include "freeze"
--- @include "missing"
--- @include "assembler"
--- @include "gathered/plain"

-- A command of its own to read a segment costs the client more than these few bytes cost Lua.
local SMALL_SPANS, SMALL_BYTES = 8, 8 * 1024

local call = new_call()
local now = request.now or clock
local dueBy = request.force and math.huge or now
local leaseEnd = clock + settings.leaseMs
local deliveryPrefix = delivery_prefix(request.claimId)
local rows, bytes, spare = {}, 0, new_gathered('')
local mayBePlain = not request.sampling and shard.format == settings.format
local reply, pageSizes = { '', '' }, {}

local function hand_over(description, key, spans, size)
  -- A damaged set is for the reader to report.
  local scan = spans <= SMALL_SPANS and size <= SMALL_BYTES and redis.pcall('ZSCAN', key, '0')
  local page, length, number = scan and scan[1] == '0' and scan[2], #reply, #rows + 1
  local pageSize = page and #page or 0
  rows[number], pageSizes[number], bytes = description, pageSize, bytes + size
  for i = 1, pageSize do
    reply[length + i] = page[i]
  end
end

local function hand_over_segment(segment, trace)
  hand_over(describe(segment, trace, segment.claim.deadline), set_key(segment), segment.spans, segment.bytes)
end

local function finish_reply(more)
  reply[1], reply[2] = finish(call, { now = now, more = more, pageSizes = pageSizes }), table.concat(rows)
  return reply
end

local function repeat_claims(earlierLeaseEnd)
  for _, ref in ipairs(redis.call('ZRANGEBYSCORE', keys.leases, earlierLeaseEnd, earlierLeaseEnd)) do
    local segment, trace = load_segment(ref, redis.call('HGET', keys.gathered, ref))
    if segment and segment.claim and segment.claim.claimId == request.claimId then
      hand_over_segment(segment, trace)
    end
  end
end

local function lease(segment, trace)
  local claim = segment.claim
  if claim.isHeld then
    claim.excused, claim.suspicion = claim.excused + (claim.suspicion == ON_TRIAL and 0 or 1), SUSPECT
  end
  claim.isHeld, claim.claimId, claim.attempt = true, request.claimId, claim.attempt + 1
  save_claim(call, segment, trace)
  schedule(call, keys.leases, segment.ref, leaseEnd)
  hand_over_segment(segment, trace)
end

-- Returns false when the segment does not fit.
local function take_segment(segment, trace, deadline)
  if segment.expiresAt <= clock then
    delete_segment(call, segment, trace, 'expired')
  elseif segment.spans + segment.dropped == 0 then
    -- It holds only the evidence of rejected spans.
    delete_segment(call, segment, trace, 'delivered')
  elseif #rows == request.limit
    or bytes + segment.bytes > request.maxBytes and not (request.mayExceed and #rows == 0) then
    return false
  else
    if not segment.claim then
      freeze(call, segment, deadline, deliveryPrefix, #rows)
    end
    lease(segment, trace)
  end
  return true
end

local assemble_in_time

local function take_fork(fork)
  assemble_in_time = assemble_in_time or load_assembler()
  local nodes, trace = assemble_in_time(call, fork)
  if not nodes then
    return false
  end
  table.sort(nodes, function(a, b)
    return a.dueAt < b.dueAt
  end)
  for _, node in ipairs(nodes) do
    if node.dueAt <= dueBy and not take_segment(node, trace, node.dueAt) then
      return false
    end
  end
  return true
end

-- Whether an entry is left over from a trace that went missing and came back. By the time that an old lease is looked at,
-- this call may have frozen the segment that now has its ref.
local function is_left_over(segment, isQueued)
  local claim = segment.claim
  return segment.state == ACKNOWLEDGED or (not claim) ~= isQueued
    or claim and string.sub(claim.deliveryId, 1, #deliveryPrefix) == deliveryPrefix
end

-- Returns when the trace of a sampled part is due, if that is later. Its verdict must rest on the spans still to come.
local function waits_until(segment, trace)
  --- @include "sampling/whole"

  local whole = whole_of(segment, trace)
  return (request.sampling or whole.evidence ~= '') and must_wait(whole, dueBy) and whole.dueAt
end

-- Returns whether it has leased the segment.
local function take_plain(ref, record)
  local description, spans, size = claim_plain(call, ref, record, request.maxBytes - bytes, request.claimId,
    delivery_id(deliveryPrefix, #rows, '1'))
  if description then
    schedule(call, keys.leases, ref, leaseEnd)
    hand_over(description, open_set_key(ref), spans, size)
  end
  return description ~= nil
end

-- Takes a ref from the queue or from the leases. Returns false when the call is full.
local function take(ref, record, isQueued)
  if mayBePlain and record and isQueued and take_plain(ref, record) then
    return true
  end
  local segment, trace = load_segment(ref, record, spare)
  local later = isQueued and trace and is_whole(ref) and waits_until(segment, trace)
  if not segment then
    drop_missing(call, ref)
  elseif is_left_over(segment, isQueued) then
    redis.call('ZREM', isQueued and keys.queue or keys.leases, ref)
  elseif is_fork(segment) then
    return take_fork(segment)
  elseif later then
    schedule(call, keys.queue, ref, later)
  else
    return take_segment(segment, trace, isQueued and (segment.dueAt or tonumber(redis.call('ZSCORE', keys.queue, ref))))
  end
  return true
end

-- Returns the refs of a sorted set up to a score, if one is given, and their gathered records.
local function head_of(key, latest)
  local refs = latest and redis.call('ZRANGEBYSCORE', key, '-inf', text(latest), 'LIMIT', '0', request.limit + 1) or {}
  return refs, records_of(refs)
end

-- Retries and new segments take turns, so that neither holds up the other. Returns whether any are left.
local function take_due()
  local retries, retryRecords = head_of(keys.leases, clock)
  local due, dueRecords = head_of(keys.queue, request.sampling ~= 'ahead' and dueBy)

  local retryIsNext = #retries > 0 and #due > 0 and redis.call('HINCRBY', keys.state, 'turns', '1') % 2 == 1
  local nextRetry, nextDue = 1, 1
  for _ = 1, request.limit do
    if #rows == request.limit then
      break
    elseif retries[nextRetry] and (retryIsNext or not due[nextDue]) then
      if not take(retries[nextRetry], retryRecords[nextRetry], false) then
        break
      end
      nextRetry = nextRetry + 1
    elseif due[nextDue] and take(due[nextDue], dueRecords[nextDue], true) then
      nextDue = nextDue + 1
    else
      break
    end
    retryIsNext = not retryIsNext
  end
  return retries[nextRetry] ~= nil or due[nextDue] ~= nil
end

-- Returns whether more has expired than one call takes on.
local function tidy()
  --- @include "expiry"
  --- @include "assembled/sweep"

  sweep()
  return expire(call)
end

allow_when_full()
redis.call('ZREMRANGEBYSCORE', keys.claimIds, '-inf', text(clock))

local earlierLeaseEnd = redis.call('ZSCORE', keys.claimIds, request.claimId)
if earlierLeaseEnd then
  repeat_claims(earlierLeaseEnd)
  return finish_reply(true)
end

local moreExpired = redis.call('ZCOUNT', keys.expiries, '-inf', text(clock))
  + redis.call('ZCOUNT', keys.sweeps, '-inf', text(clock)) > 0 and tidy()
local moreDue = take_due()
if #rows > 0 then
  schedule(call, keys.claimIds, request.claimId, leaseEnd)
else
  apply_writes(call)
  count_missing(call)
end
return finish_reply(moreDue or moreExpired)
