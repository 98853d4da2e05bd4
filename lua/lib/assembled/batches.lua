-- A few spans can connect many large fragments, and Redis serves nobody else while they merge. Such spans are stored a
-- batch to a call.
--- @include "assemble"
--- @include "assembled/redirects"

-- A call merges fragments of about this many spans in all, or one larger fragment.
local MAX_MOVES = 400

local function spans_of(waiter)
  return waiter and waiter.state == OPEN and moves_in(waiter) or 0
end

-- Given how many spans wait for ids[1..spanCount], returns lists of those ids, or nothing if this call can take them all.
local function cut_into_batches(call, trace, ids, spanCount, waiting)
  if waiting == 0 or call.moves + waiting <= MAX_MOVES then
    return
  end

  -- From the span that ended last, so that parents tend to come first and each fragment moves once.
  local batches, moves = { {} }, 0
  for i = spanCount, 1, -1 do
    local _, waiter = follow(trace, trace.pointers[ids[i]])
    local spans = spans_of(waiter)
    if spans > 0 and moves > 0 and moves + spans > MAX_MOVES then
      batches[#batches + 1], moves = {}, 0
    end
    table.insert(batches[#batches], ids[i])
    moves = moves + spans
  end

  -- One batch in a call of its own is always taken, so the client makes progress.
  if #batches > 1 or call.moves > 0 then
    return batches
  end
end
