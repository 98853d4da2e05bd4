-- A claim on a segment, which is stored alike in both forms, and the segment as the client reads it.
--- @include "segments"

-- A segment is a suspect once a lease on it has run out with no word, and on trial while its callback runs alone.
local CLEAR, SUSPECT, ON_TRIAL = 0, 1, 2

local CLAIM, CLAIM_VERDICT = '>BI4dssBI4', '>I4c0'
local IS_HELD, HAS_VERDICT = 1, 2

-- Returns the claim, and where it ends. It has its trace's verdict once its spans are counted under that.
local function decode_claim(record)
  -- Format 1 ends before the last two fields, which the padding makes zero.
  local flags, attempt, deadline, claimId, deliveryId, suspicion, excused, at =
    struct.unpack(CLAIM, record .. '\0\0\0\0\0')
  local verdict = ''
  if flags >= HAS_VERDICT then
    verdict, at = struct.unpack(CLAIM_VERDICT, record, at)
  end
  return {
    isHeld = flags % 2 == IS_HELD,
    attempt = attempt,
    deadline = deadline,
    claimId = claimId,
    deliveryId = deliveryId,
    suspicion = suspicion,
    excused = excused,
    verdict = verdict,
  }, at
end

local function encode_claim(claim)
  local verdict = claim.verdict
  local flags = (claim.isHeld and IS_HELD or 0) + (verdict ~= '' and HAS_VERDICT or 0)
  return struct.pack(CLAIM, flags, claim.attempt, claim.deadline, claim.claimId, claim.deliveryId, claim.suspicion,
    claim.excused) .. (verdict ~= '' and struct.pack(CLAIM_VERDICT, #verdict, verdict) or '')
end

local function set_key(segment)
  return segment.claim and base .. 'claimed:' .. segment.claim.deliveryId or open_set_key(segment.ref)
end

-- SegmentRow in src/store/encoding/records.ts names the columns.
local function describe(segment, trace, deadline)
  local claim = segment.claim or {}
  return {
    segment.ref, segment.segmentId, segment.root, segment.isContinuation, segment.spans, segment.bytes, segment.dropped,
    deadline, trace and trace.isSplit or false, claim.deliveryId, claim.attempt, claim.excused,
    claim.suspicion and claim.suspicion ~= CLEAR, claim.verdict,
  }
end
