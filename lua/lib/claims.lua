-- A claim on a segment, which is stored alike in both forms, and the segment as the client reads it.
--- @include "segments"

-- A segment is a suspect once a lease on it has run out with no word, and on trial while its callback runs alone.
local CLEAR, SUSPECT, ON_TRIAL = 0, 1, 2

local CLAIM = '>BI4dssBI4'

local function decode_claim(record)
  -- Format 1 ends before the last two fields, which the padding makes zero.
  local isHeld, attempt, deadline, token, deliveryId, blame, excused = struct.unpack(CLAIM, record .. '\0\0\0\0\0')
  return {
    isHeld = isHeld == 1,
    attempt = attempt,
    deadline = deadline,
    token = token,
    deliveryId = deliveryId,
    blame = blame,
    excused = excused,
  }
end

local function encode_claim(claim)
  return struct.pack(CLAIM, claim.isHeld and 1 or 0, claim.attempt, claim.deadline, claim.token, claim.deliveryId,
    claim.blame, claim.excused)
end

local function set_key(segment)
  return segment.claim and base .. 'claimed:' .. segment.claim.deliveryId or open_set_key(segment.ref)
end

-- SegmentRow in src/store/encoding/records.ts names the columns.
local function describe(segment, deadline)
  local claim = segment.claim or {}
  return {
    segment.ref, segment.segmentId, segment.root, segment.isContinuation, segment.spans, segment.bytes, segment.dropped,
    deadline, claim.deliveryId, claim.attempt, claim.excused, claim.blame and claim.blame ~= CLEAR,
  }
end
