-- The life of nearly every segment: it is a gathered trace by itself, is leased once, and is acknowledged. These two
-- functions work on its record as bytes, since to make a table of it would take longer than all their commands do. They
-- leave any other record, or a damaged one, untouched and return nothing.
--- @include "call"
--- @include "claims"
--- @include "gathered/layout"

local sub, pack, unpack_bytes = string.sub, struct.pack, struct.unpack
local CLAIMED_BYTE = string.char(CLAIMED)

-- Freezes an open segment of at most `roomBytes` and saves its first claim. Returns what `describe` would, and the
-- segment's spans and bytes.
local function claim_plain(call, ref, record, roomBytes, claimId, deliveryId)
  local isRead, state, root, _, segments, spans, bytes, _, _, dueAt, expiresAt, _, _, _, idBytes, topBytes, idsAt =
    pcall(unpack_bytes, GATHERED_HEAD, record)
  -- With a tail, it has evidence.
  if not (isRead and state == OPEN and segments == 1 and idsAt + idBytes + topBytes == #record + 1 and topBytes >= 2
    and spans > 0 and bytes <= roomBytes and expiresAt > clock) then
    return
  end
  append_pair(call.savedRecords, ref,
    CLAIMED_BYTE .. sub(record, 2) .. pack(CLAIM, IS_HELD + KEEPS_KEY, 1, dueAt, claimId, deliveryId, CLEAR, 0))
  unschedule(call, keys.queue, ref)
  return pack(DESCRIPTION, #ref, ref, topBytes - 2, sub(record, 1 - topBytes, -2), root, 0, 0, spans, bytes, 0, dueAt,
    #deliveryId, deliveryId, 0, 1, 0, CLEAR, 0, ''), spans, bytes
end

-- Deletes a segment that is held under this claim, and forgets its ids. Returns its spans.
local function delete_plain(call, ref, record, claimId, deliveryId, attempt)
  local isRead, state, _, _, _, spans, _, _, _, _, _, _, _, _, idBytes, topBytes, idsAt =
    pcall(unpack_bytes, GATHERED_HEAD, record)
  if not (isRead and state == CLAIMED) then
    return
  end
  local _, flags, heldAttempt, _, heldClaimId, heldDeliveryId =
    pcall(unpack_bytes, CLAIM, record, idsAt + idBytes + topBytes)
  if flags == IS_HELD + KEEPS_KEY and heldAttempt == attempt and heldClaimId == claimId
    and heldDeliveryId == deliveryId then
    append(call.droppedSets, open_set_key(ref))
    append(call.droppedRecords, ref)
    unschedule(call, keys.leases, ref)
    unschedule(call, keys.expiries, ref)
    return spans
  end
end
