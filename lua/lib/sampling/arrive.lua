-- Adds an arrival to what is known of an assembled whole trace.
--- @include "sampling/evidence"
--- @include "sampling/verdicts"
--- @include "sampling/whole"

-- A larger trace is judged without waiting for more, so that one alone cannot fill Redis.
local MAX_WAITING_BYTES = 256 * 1024 * 1024

local function note_evidence(trace, arrival)
  local whole = load_whole(trace)
  local earlier, added = add_evidence(whole.evidence, 1, trace.live > 0 or whole.spans > 0, arrival.summary)
  whole.evidence = earlier .. added
  if request.gate and whole.verdict == '' then
    whole.verdict = find_verdict(load_generations(), trace.name) or ''
  end
  return whole
end

local function count_into_whole(whole, arrival)
  whole.spans, whole.bytes = whole.spans + arrival.spans, whole.bytes + arrival.bytes
  whole.firstSeen, whole.lastSeen = math.min(whole.firstSeen, arrival.now), math.max(whole.lastSeen, arrival.now)
  whole.root = arrival.hasRoot and ROOT_HELD or whole.root
  -- Its first part must not expire while it waits.
  local latest = whole.bytes >= MAX_WAITING_BYTES and whole.firstSeen or whole.firstSeen + settings.ttlMs / 2
  whole.dueAt = math.min(deadline_of(whole, settings), latest)
end
