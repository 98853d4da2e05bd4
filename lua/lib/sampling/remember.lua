-- Adds to the verdicts that a shard remembers, and lets the oldest go.
--- @include "lists"
--- @include "sampling/verdicts"

-- A bound for a Redis that tells no maxmemory: about 30 MB.
local MAX_ENTRIES = 1000000

local function turn_generations(generations)
  redis.call('UNLINK', OLD)
  -- The young one is missing once it has expired.
  redis.pcall('RENAME', YOUNG, OLD)
  generations.startedAt, generations.young, generations.old = clock, 0, generations.young
end

-- Gets ready to remember verdicts for `ttlMs`. A turn ends the old generation, so a life is the longest that the
-- writers of either have asked for.
local function keep_generations(generations, ttlMs)
  if clock - generations.startedAt >= math.max(generations.lifeMs, ttlMs) or generations.young >= MAX_ENTRIES then
    turn_generations(generations)
    generations.lifeMs, generations.askedMs = generations.askedMs, 0
  end
  generations.lifeMs, generations.askedMs = math.max(generations.lifeMs, ttlMs), math.max(generations.askedMs, ttlMs)
end

local function save_generations(generations)
  local fields = new_list()
  append_pair(fields, GENERATIONS_FIELD, struct.pack(GENERATIONS, generations.startedAt, generations.lifeMs,
    generations.askedMs, generations.judgedUntil, generations.young, generations.old))
  for field, value in pairs(generations.changed) do
    append_pair(fields, field, value)
  end
  send('HSET', YOUNG, fields)
  redis.call('PEXPIREAT', YOUNG, text(generations.startedAt + 3 * generations.lifeMs))
  generations.changed = {}
end

-- The newest bucket takes its entries from the one that had them so far.
local function split_bucket(generations)
  local newest = generations.young / ENTRIES_PER_BUCKET
  local half = half_range(newest)
  local bucket, staying, moving = read_field(generations, YOUNG, text(newest - half)) or '', {}, {}
  for at = 1, #bucket, ENTRY_BYTES do
    local list = tonumber(string.sub(bucket, at, at + 6), 16) % (2 * half) == newest and moving or staying
    list[#list + 1] = string.sub(bucket, at, at + ENTRY_BYTES - 1)
  end
  generations.changed[text(newest - half)], generations.changed[text(newest)] = table.concat(staying), table.concat(moving)
end

local verdictFields = {}

-- Takes the place that `find_verdict` has just given.
local function remember_verdict(generations, verdict, lastSeen, digest, field, bucket)
  verdictFields[verdict] = verdictFields[verdict]
    or struct.pack('>I4', tonumber(string.sub(redis.sha1hex(verdict), 1, 7), 16))
  generations.changed['=' .. verdictFields[verdict]] = verdict
  generations.changed[field] = bucket .. struct.pack(ENTRY, digest, verdictFields[verdict], lastSeen)
  generations.young = generations.young + 1
  if generations.young % ENTRIES_PER_BUCKET == 0 then
    split_bucket(generations)
  end
end
