-- A gathered trace is one sorted set and one record, a field of a hash that the shard shares. Both go by the ref
-- "<project> <trace> 1". The record is a head, ids, tops and a tail; record.lua says what each holds.

-- State, root, mayCycle, segments, spans, bytes, firstSeen, lastSeen, dueAt, expiresAt, expiresBy, timeouts, rootId,
-- and the sizes of the ids and the tops.
local GATHERED_HEAD = '>BBBI4I4I4dddddBc0sI4I4'
local EXPIRY_AT = 40
local TIMEOUTS = '>ddd'
-- Spans, payload bytes, whether the top is a root, the caller's time, and the expiry.
local ROW, ROW_BYTES = '>I2I4Bdd', 23
