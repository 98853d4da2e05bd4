-- Lua creates every function of a script anew on each call, so those of assembly are made only once a fork is met.
--- @include "missing"

-- Returns assemble_or_drop, except that it gives nothing once the call has assembled enough.
local function load_assembler()
  --- @include "assemble"

  return function(call, fork)
    if call.moves <= MAX_ASSEMBLED then
      return assemble_or_drop(call, fork)
    end
  end
end
