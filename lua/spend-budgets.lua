-- Takes the costs of traces from the buckets of budgets, in order. A charge that was granted lately gets the same
-- answer again and takes nothing, so a call may be sent twice, and a second judge may take over a trace.
--
-- KEYS     a shard's two declared keys, for its slot and for TRYAGAIN while that moves
-- ARGV[1]  { rememberMs, maxRemembered, budgets: [{ name, perSecond, capacity, fillsEachSecond }],
--          charges: [[the budget's place in that list, an id for the budget and the trace, cost, atLeast]] }
-- Returns  for each charge, what its bucket held before it, or false if that was less than cost or atLeast

local request = cmsgpack.unpack(ARGV[1])

local base = string.match(KEYS[1], '^.*}:')
local budgetsKey, grantsKey, olderGrantsKey = base .. 'budgets', base .. 'grants', base .. 'grants:older'

local time = redis.call('TIME')

local function load_bucket(budget)
  local now = time[1] * 1000 + (budget.fillsEachSecond and 0 or time[2] / 1000)
  local level, at = string.match(redis.call('HGET', budgetsKey, budget.name) or '', '^(%S+) (%S+)$')
  local refill = level and math.max(now - tonumber(at), 0) * budget.perSecond / 1000
  return { level = level and math.min(tonumber(level) + refill, budget.capacity) or budget.capacity, at = now }
end

-- A missing bucket is a full one, so the key may go once all have filled.
local function save_buckets(buckets)
  local lifeMs = redis.call('PTTL', budgetsKey)
  for i, budget in ipairs(request.budgets) do
    redis.call('HSET', budgetsKey, budget.name, string.format('%.17g %.17g', buckets[i].level, buckets[i].at))
    local fullAfterMs = budget.perSecond > 0 and budget.capacity * 1000 / budget.perSecond or math.huge
    lifeMs = math.max(lifeMs, math.min(fullAfterMs, 2 ^ 40) + 1)
  end
  redis.call('PEXPIRE', budgetsKey, string.format('%.0f', lifeMs))
end

-- Grants are kept in two generations. The newer one becomes the older when it is full, or half its life is over.
local function remember(grants)
  local lifeMs = redis.call('PTTL', grantsKey)
  local isOver = lifeMs >= 0 and (lifeMs < request.rememberMs or redis.call('HLEN', grantsKey) >= request.maxRemembered)
  if isOver then
    redis.call('UNLINK', olderGrantsKey)
    redis.call('RENAME', grantsKey, olderGrantsKey)
  end
  redis.call('HSET', grantsKey, unpack(grants))
  if isOver or lifeMs < 0 then
    redis.call('PEXPIRE', grantsKey, string.format('%.0f', 2 * request.rememberMs))
  end
end

local buckets, ids = {}, {}
for i, budget in ipairs(request.budgets) do
  buckets[i] = load_bucket(budget)
end
for i, charge in ipairs(request.charges) do
  ids[i] = charge[2]
end
local newer, older = redis.call('HMGET', grantsKey, unpack(ids)), redis.call('HMGET', olderGrantsKey, unpack(ids))

local results, grants, granted = {}, {}, {}
for i, charge in ipairs(request.charges) do
  local place, id, cost, atLeast = unpack(charge)
  local bucket = buckets[place]
  results[i] = granted[id] or tonumber(newer[i] or older[i] or '') or false
  if not results[i] and bucket.level >= math.max(cost, atLeast) then
    results[i], granted[id] = bucket.level, bucket.level
    table.insert(grants, id)
    table.insert(grants, string.format('%.17g', bucket.level))
    bucket.level = bucket.level - cost
  end
end

if #grants > 0 then
  -- A full Redis refuses a script only if its first write can grow memory. This one cannot.
  redis.call('HDEL', budgetsKey, '')
  save_buckets(buckets)
  remember(grants)
end
return cmsgpack.pack({ results })
