-- Adds to the verdicts that a shard remembers, and lets the oldest go.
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
  redis.call('HSET', YOUNG, GENERATIONS_FIELD, struct.pack(GENERATIONS, generations.startedAt, generations.lifeMs,
    generations.askedMs, generations.judgedUntil, generations.young, generations.old))
  redis.call('PEXPIREAT', YOUNG, text(generations.startedAt + 3 * generations.lifeMs))
end

-- The newest bucket takes its entries from the one that had them so far.
local function split_bucket(entries)
  local newest = entries / ENTRIES_PER_BUCKET
  local source = newest - half_range(newest)
  local bucket, staying, moving = redis.call('HGET', YOUNG, text(source)) or '', {}, {}
  for at = 1, #bucket, ENTRY_BYTES do
    local entry = string.sub(bucket, at, at + ENTRY_BYTES - 1)
    table.insert(bucket_of(entry, entries) == newest and moving or staying, entry)
  end
  redis.call('HSET', YOUNG, text(source), table.concat(staying), text(newest), table.concat(moving))
end

local function remember_verdict(generations, name, verdict, lastSeen)
  local field = generations.fields[verdict]
  if not field then
    field = struct.pack('>I4', tonumber(string.sub(redis.sha1hex(verdict), 1, 7), 16))
    generations.fields[verdict] = field
    redis.call('HSET', YOUNG, '=' .. field, verdict)
  end
  local digest = digest_of(name)
  local bucket = text(bucket_of(digest, generations.young))
  local entries = redis.call('HGET', YOUNG, bucket) or ''
  redis.call('HSET', YOUNG, bucket, entries .. struct.pack(ENTRY, digest, field, lastSeen))
  generations.young = generations.young + 1
  if generations.young % ENTRIES_PER_BUCKET == 0 then
    split_bucket(generations.young)
  end
end
