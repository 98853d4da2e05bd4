-- A claim on a segment, which is stored alike in both forms, and the segment as the client reads it.
--- @include "segments"

-- A segment is a suspect once a lease on it has run out with no word, and on trial while its callback runs alone.
local CLEAR, SUSPECT, ON_TRIAL = 0, 1, 2

local CLAIM, CLAIM_VERDICT = '>BI4dssBI4', '>I4c0'
-- Ref, segment id, root, isContinuation, isSplit, spans, bytes, dropped and deadline; then those of a claim: delivery
-- id, isRenamed, attempt, excused, suspicion and verdict. Texts have sizes, so that a damaged one cannot run into the next
-- segment.
local DESCRIPTION = '>I4c0I4c0BBBI4I4I4dI4c0BI4I4BI4c0'
-- Without KEEPS_KEY, the claim has renamed the segment's set.
local IS_HELD, HAS_VERDICT, KEEPS_KEY = 1, 2, 4

-- Returns the claim, and where it ends. It has its trace's verdict once its spans are counted under that.
local function decode_claim(record, from)
  local flags, attempt, deadline, claimId, deliveryId, suspicion, excused, at = struct.unpack(CLAIM, record, from)
  local verdict = ''
  if flags % KEEPS_KEY >= HAS_VERDICT then
    verdict, at = struct.unpack(CLAIM_VERDICT, record, at)
  end
  return {
    isHeld = flags % 2 == IS_HELD,
    isRenamed = flags < KEEPS_KEY,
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
    + (claim.isRenamed and 0 or KEEPS_KEY)
  return struct.pack(CLAIM, flags, claim.attempt, claim.deadline, claim.claimId, claim.deliveryId, claim.suspicion,
    claim.excused) .. (verdict ~= '' and struct.pack(CLAIM_VERDICT, #verdict, verdict) or '')
end

local function set_key(segment)
  local claim = segment.claim
  return claim and claim.isRenamed and base .. 'claimed:' .. claim.deliveryId or open_set_key(segment.ref)
end

-- Returns bytes, which src/store/encoding/records.ts reads. They take Lua less time than a table does.
local function describe(segment, trace, deadline)
  local claim = segment.claim or { deliveryId = '', attempt = 0, excused = 0, suspicion = CLEAR, verdict = '' }
  local ref, segmentId, deliveryId, verdict = segment.ref, segment.segmentId, claim.deliveryId, claim.verdict
  return struct.pack(DESCRIPTION, #ref, ref, #segmentId, segmentId, segment.root, segment.isContinuation and 1 or 0,
    trace and trace.isSplit and 1 or 0, segment.spans, segment.bytes, segment.dropped, deadline, #deliveryId, deliveryId,
    claim.isRenamed and 1 or 0, claim.attempt, claim.excused, claim.suspicion, #verdict, verdict)
end
