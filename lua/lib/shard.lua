-- What every script on a shard starts from: its request, its keys and Redis's clock.
--
-- KEYS[1]  the shard's deadline queue; every other key name is derived from it
-- KEYS[2]  a key that is never written, so that Redis answers TRYAGAIN while the slot is being moved
-- ARGV[1]  MessagePack values: the request, then the buffer's settings one by one, which is quicker to read than a map

local settings, request
do
  local format, shardLifeMs, marginMs, maxSegmentSpans, maxSegmentBytes, rootTimeoutMs, timeoutMs, maxSegmentAgeMs,
    leaseMs, lateSpanWindowMs, maxRedirectDepth, ttlMs, splits
  request, format, shardLifeMs, marginMs, maxSegmentSpans, maxSegmentBytes, rootTimeoutMs, timeoutMs, maxSegmentAgeMs,
    leaseMs, lateSpanWindowMs, maxRedirectDepth, ttlMs, splits = cmsgpack.unpack(ARGV[1])
  settings = {
    format = format, shardLifeMs = shardLifeMs, marginMs = marginMs, maxSegmentSpans = maxSegmentSpans,
    maxSegmentBytes = maxSegmentBytes, rootTimeoutMs = rootTimeoutMs, timeoutMs = timeoutMs,
    maxSegmentAgeMs = maxSegmentAgeMs, leaseMs = leaseMs, lateSpanWindowMs = lateSpanWindowMs,
    maxRedirectDepth = maxRedirectDepth, ttlMs = ttlMs, splits = splits,
  }
end

local base = string.sub(KEYS[1], 1, -#'queue' - 1)
local keys = {
  queue = KEYS[1],
  state = base .. 'state',
  gathered = base .. 'gathered',
  forks = base .. 'forks',
  leases = base .. 'leases',
  claimIds = base .. 'tokens',
  expiries = base .. 'expiries',
  sweeps = base .. 'sweeps',
  sampled = base .. 'sampled',
  dictionaries = base .. 'dictionaries',
}

local time = redis.call('TIME')
local clock = time[1] * 1000 + math.floor(time[2] / 1000)

local stored = redis.call('HMGET', keys.state, 'format', 'keptUntil', 'decidedUntil')
local shard = {
  format = tonumber(stored[1]),
  keptUntil = tonumber(stored[2]) or 0,
  -- Until when decisions of format 2 may be left.
  decidedUntil = tonumber(stored[3]) or 0,
}

if shard.format and shard.format > settings.format then
  return redis.error_reply('FORMAT_TOO_NEW ' .. shard.format)
end

-- Lua's own conversion keeps 14 digits. Most calls convert the same few numbers again and again. "%d" is the
-- quicker format, but has only 32 bits on some builds.
local texts = {}
local function text(number)
  local known = texts[number]
  if not known then
    known = string.format(number % 1 == 0 and number < 2e9 and number > -2e9 and '%d' or '%.17g', number)
    texts[number] = known
  end
  return known
end
