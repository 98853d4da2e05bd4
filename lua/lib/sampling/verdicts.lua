-- The verdicts that a shard remembers, for late spans to follow. src/store/encoding/evidence.ts describes their text.
--
-- Hash fields cannot expire, so there are two generations. The young one takes the writes, and when its life is over it
-- becomes the old one. A field of its own would cost a trace over 100 bytes, so traces share buckets, and a generation
-- gains a bucket for every few traces (linear hashing). docs/storage.md lists the fields.
--- @include "shard"

local YOUNG, OLD = base .. 'verdicts', base .. 'verdicts:old'
local GENERATIONS_FIELD, GENERATIONS = '', '>ddddI4I4'
-- A digest of the trace's name, the field that holds the verdict's text, and when its last span came.
local ENTRY, ENTRY_BYTES = '>c16c4I4', 24
local ENTRIES_PER_BUCKET = 12

local function load_generations()
  local stored = redis.call('HGET', YOUNG, GENERATIONS_FIELD)
  local generations = {
    startedAt = 0, lifeMs = 0, askedMs = 0, judgedUntil = 0, young = 0, old = 0,
    -- The fields of the young generation that this call has changed.
    changed = {},
  }
  if stored then
    generations.startedAt, generations.lifeMs, generations.askedMs, generations.judgedUntil, generations.young,
      generations.old = struct.unpack(GENERATIONS, stored)
  end
  return generations
end

local function digest_of(name)
  return string.sub(redis.sha1hex(name), 1, 16)
end

-- Half of the least power of two that is above a bucket's number.
local function half_range(bucket)
  local _, exponent = math.frexp(bucket)
  return 2 ^ (exponent - 1)
end

-- Returns the field of a digest's bucket in a generation of this many entries.
local function bucket_of(digest, entries)
  local last = math.floor(entries / ENTRIES_PER_BUCKET)
  local half = half_range(last)
  local bucket = tonumber(string.sub(digest, 1, 7), 16) % (2 * half)
  return text(bucket <= last and bucket or bucket - half)
end

local function read_field(generations, key, field)
  return key == YOUNG and generations.changed[field] or redis.call('HGET', key, field)
end

-- Returns the verdict and its time, or nothing and where the digest would be.
local function find_entry(generations, key, entries, digest)
  local field = bucket_of(digest, entries)
  local bucket = entries > 0 and read_field(generations, key, field) or ''
  local at = string.find(bucket, digest, 1, true)
  if at then
    local _, verdictField, lastSeen = struct.unpack(ENTRY, bucket, at)
    local verdict = read_field(generations, key, '=' .. verdictField)
    if verdict then
      return verdict, lastSeen
    end
  end
  return nil, nil, field, bucket
end

-- Format 2 kept "<delivery> <sign><policy>" by trace, an empty field for each later delivery that it had counted, and
-- "<sign><policy>" for each kept delivery. Returns the verdict, and whether it has counted this delivery.
local function find_format_2(name, deliveryId)
  local function get(key, field)
    return redis.call('HGET', base .. key, field) or redis.call('HGET', base .. key .. ':old', field)
  end
  local held = deliveryId and get('holds', deliveryId)
  local decider, decision = string.match(get('decisions', string.sub(name, 2)) or '', '^([^ ]*) (.*)$')
  decision = held or decision
  return decision and string.sub(decision, 1, 1) .. ' ' .. string.sub(decision, 2),
    deliveryId and (held or decider == deliveryId or get('decisions', ' ' .. deliveryId))
end

-- Returns a trace's verdict or nothing, and when its last span before that came (as `tenths` in settle.lua gives it).
-- Unless the young generation has it, three more results say where it belongs there, for `remember_verdict`.
local function find_verdict(generations, name)
  local digest = digest_of(name)
  local verdict, lastSeen, field, bucket = find_entry(generations, YOUNG, generations.young, digest)
  if not field then
    return verdict, lastSeen
  elseif generations.old > 0 then
    verdict, lastSeen = find_entry(generations, OLD, generations.old, digest)
  end
  return verdict or shard.decidedUntil > clock and (find_format_2(name)), lastSeen, digest, field, bucket
end
