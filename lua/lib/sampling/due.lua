-- What a judge needs to know of the trace that a due part belongs to. It goes as bytes, since evidence is not text.
--- @include "sampling/verdicts"

-- Spans, bytes, age, whether this is the only part, the ref, the verdict and the evidence.
local DUE = '>dddBI4c0I4c0I4c0'

local function describe_due(generations, ref, whole, trace, now)
  local verdict, evidence = whole.verdict, whole.evidence
  -- A writer with policies has looked for a verdict already.
  if verdict == '' and evidence == '' then
    verdict = find_verdict(generations, (string.match(ref, '^(.*) '))) or ''
  end
  return struct.pack(DUE, whole.spans, whole.bytes, now - whole.firstSeen, (not trace or trace.live == 1) and 1 or 0,
    #ref, ref, #verdict, verdict, #evidence, evidence)
end
