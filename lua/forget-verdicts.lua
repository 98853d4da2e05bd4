-- Lets the oldest verdicts go, to make room for spans.
--
-- KEYS     see lib/shard.lua
-- ARGV[1]  { maxVerdicts, minVerdicts }; forgetting fewer than minVerdicts would make no room
-- Returns  how many it forgot
--- @include "call"
--- @include "sampling/remember"

local generations = load_generations()
local before = generations.young + generations.old
if before >= request.minVerdicts and (before > request.maxVerdicts or generations.young > request.maxVerdicts / 2) then
  allow_when_full()
  turn_generations(generations)
  if generations.old > request.maxVerdicts then
    turn_generations(generations)
  end
  save_generations(generations)
end
return cmsgpack.pack({ before - generations.young - generations.old })
