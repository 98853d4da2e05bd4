-- What is known of a whole trace over all its parts, under groupBy "trace". An assembled trace keeps it in a field of
-- its hash. A gathered trace has one part, so its own table serves.
--
--   spans, bytes           of all that it received
--   firstSeen, lastSeen, root, dueAt
--   evidence               see evidence.lua
--   verdict                '' until it has one
--   onTime                 the last node that it had then; later ones hold late spans
--- @include "segments"

local WHOLE_FIELD, WHOLE = 'whole ', '>dddddBdI4c0'

-- A damaged field counts as missing, and so does that of format 2. The judge then reads the trace.
local function load_whole(trace)
  local stored = redis.call('HGET', trace.key, WHOLE_FIELD)
  local isRead, spans, bytes, firstSeen, lastSeen, dueAt, root, onTime, verdict, evidenceAt =
    pcall(struct.unpack, WHOLE, stored or '')
  if not isRead then
    return {
      spans = 0, bytes = 0, firstSeen = math.huge, lastSeen = -math.huge, dueAt = -math.huge, root = ROOT_MISSING,
      onTime = 0, verdict = '', evidence = '',
    }
  end
  return {
    spans = spans, bytes = bytes, firstSeen = firstSeen, lastSeen = lastSeen, dueAt = dueAt, root = root,
    onTime = onTime, verdict = verdict, evidence = string.sub(stored, evidenceAt),
  }
end

local function encode_whole(whole)
  return struct.pack(WHOLE, whole.spans, whole.bytes, whole.firstSeen, whole.lastSeen, whole.dueAt, whole.root,
    whole.onTime or 0, #whole.verdict, whole.verdict) .. whole.evidence
end

local function whole_of(segment, trace)
  local whole = trace and load_whole(trace) or segment
  -- A part that format 2 sealed does not tell when its trace is due.
  if whole.dueAt == -math.huge and segment.state == SEALED and is_whole(segment.ref) then
    whole.dueAt = segment.lastSeen + settings.timeoutMs
  end
  return whole
end

-- Whether a part that is in the queue has to stay there, because more spans may come that its verdict must rest on.
local function must_wait(whole, now)
  return whole.verdict == '' and whole.dueAt > now
end
