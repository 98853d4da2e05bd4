-- Leases due segments to a flusher: open ones, which it freezes, and claimed ones whose lease or back-off is over.
-- A gathered trace of one segment is leased as it lies, and a fork is assembled first. Sent twice with one token, it
-- returns the same claims.
--
-- KEYS     see lib/shard.lua
-- ARGV[1]  { token, now, force, limit, maxBytes, mayExceed, sampling }; mayExceed lets the first segment pass
--          maxBytes. With sampling "ahead", the queue is left to the judge. With "in-callback", a part waits for its trace.
-- Returns  { now, segments: [row], more }, where more says that another call would find work
--- @include "expiry"
--- @include "freeze"
--- @include "assembled/sweep"

local call = new_call()
local now = request.now or clock
local dueBy = request.force and math.huge or now
local leaseEnd = clock + settings.leaseMs
local deliveryPrefix = delivery_prefix(request.token)
local rows, bytes, spare = {}, 0, new_gathered('')

local function repeat_claims(earlierLeaseEnd)
  for _, ref in ipairs(redis.call('ZRANGEBYSCORE', keys.leases, earlierLeaseEnd, earlierLeaseEnd)) do
    local segment, trace = load_segment(ref, redis.call('HGET', keys.gathered, ref))
    if segment and segment.claim and segment.claim.token == request.token then
      rows[#rows + 1] = describe(segment, trace, segment.claim.deadline)
    end
  end
end

local function lease(segment, trace)
  local claim = segment.claim
  if claim.isHeld then
    claim.excused, claim.suspicion = claim.excused + (claim.suspicion == ON_TRIAL and 0 or 1), SUSPECT
  end
  claim.isHeld, claim.token, claim.attempt = true, request.token, claim.attempt + 1
  save_claim(call, segment, trace)
  schedule(call, keys.leases, segment.ref, leaseEnd)
  rows[#rows + 1] = describe(segment, trace, claim.deadline)
  bytes = bytes + segment.bytes
end

-- Returns false when the segment does not fit.
local function take_segment(segment, trace, deadline)
  if segment.expiresAt <= clock then
    delete_segment(call, segment, trace, 'expired')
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

local function take_fork(fork)
  if call.moves > MAX_ASSEMBLED then
    return false
  end
  local nodes, trace = assemble_or_drop(call, fork)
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
local function is_left_over(segment, deadline)
  local claim = segment.claim
  return segment.state == ACKNOWLEDGED or (not claim) == (not deadline)
    or claim and string.sub(claim.deliveryId, 1, #deliveryPrefix) == deliveryPrefix
end

-- Takes a ref from the queue with its deadline, or from the leases without. Returns false when the call is full.
local function take(ref, record, deadline)
  local segment, trace = load_segment(ref, record, spare)
  if not segment then
    drop_missing(call, ref)
  elseif is_left_over(segment, deadline) then
    redis.call('ZREM', deadline and keys.queue or keys.leases, ref)
  elseif is_fork(segment) then
    return take_fork(segment)
  elseif request.sampling and deadline and trace and must_wait(load_whole(trace), dueBy) then
    schedule(call, keys.queue, ref, load_whole(trace).dueAt)
  else
    return take_segment(segment, trace, deadline)
  end
  return true
end

-- Returns the refs at the head of a sorted set, their scores, and their gathered records.
local function head_of(key, latest)
  local found = redis.call('ZRANGEBYSCORE', key, '-inf', text(latest), 'WITHSCORES', 'LIMIT', '0', request.limit + 1)
  local refs, scores = {}, {}
  for i = 1, #found / 2 do
    refs[i], scores[i] = found[2 * i - 1], tonumber(found[2 * i])
  end
  return refs, scores, records_of(refs)
end

-- Retries and new segments take turns, so that neither holds up the other. Returns whether any are left.
local function take_due()
  local retries, _, retryRecords = head_of(keys.leases, clock)
  local due, deadlines, dueRecords = head_of(keys.queue, request.sampling == 'ahead' and -math.huge or dueBy)

  local retryIsNext = #retries > 0 and #due > 0 and redis.call('HINCRBY', keys.state, 'turns', '1') % 2 == 1
  local nextRetry, nextDue = 1, 1
  for _ = 1, request.limit do
    if #rows == request.limit then
      break
    elseif retries[nextRetry] and (retryIsNext or not due[nextDue]) then
      if not take(retries[nextRetry], retryRecords[nextRetry]) then
        break
      end
      nextRetry = nextRetry + 1
    elseif due[nextDue] and take(due[nextDue], dueRecords[nextDue], deadlines[nextDue]) then
      nextDue = nextDue + 1
    else
      break
    end
    retryIsNext = not retryIsNext
  end
  return retries[nextRetry] ~= nil or due[nextDue] ~= nil
end

allow_when_full()
redis.call('ZREMRANGEBYSCORE', keys.tokens, '-inf', text(clock))

local earlierLeaseEnd = redis.call('ZSCORE', keys.tokens, request.token)
if earlierLeaseEnd then
  repeat_claims(earlierLeaseEnd)
  return finish(call, { now = now, segments = rows, more = true })
end

sweep()
local moreExpired = expire(call)
local moreDue = take_due()
if #rows > 0 then
  schedule(call, keys.tokens, request.token, leaseEnd)
else
  apply_writes(call)
  count_missing(call)
end
return finish(call, { now = now, segments = rows, more = moreDue or moreExpired })
