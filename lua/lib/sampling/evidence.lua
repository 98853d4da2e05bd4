-- A trace's evidence, as bytes: a head that names the gate which noted it, then summaries. A summary is words of bits,
-- which merge by OR, and minima. An arrival only appends its own, and the judge merges them.
-- Empty evidence says that some span came without a summary, or with that of another gate.
--- @include "shard"

local MAX_UNMERGED_BYTES = 256

-- The head is request.gate: the fingerprint, and how many words and minima a summary has.
local evidenceHead = request.gate and struct.pack('>I4I2I2', unpack(request.gate))

local function merge_summaries(evidence)
  local words, last = request.gate[2], request.gate[2] + request.gate[3]
  local format = '>' .. string.rep('I4', words) .. string.rep('d', last - words)
  local merged = { struct.unpack(format, evidence, #evidenceHead + 1) }
  local at = merged[last + 1]
  while at <= #evidence do
    local summary = { struct.unpack(format, evidence, at) }
    for i = 1, last do
      if i <= words then
        merged[i] = bit.bor(merged[i], summary[i]) % 2 ^ 32
      elseif summary[i] < merged[i] then
        merged[i] = summary[i]
      end
    end
    at = summary[last + 1]
  end
  return evidenceHead .. struct.pack(format, unpack(merged, 1, last))
end

-- Takes a text that ends in a trace's evidence, from `at` on. Returns the text as it is after an arrival, in two pieces,
-- of which the first is usually the one that it was given.
local function add_evidence(stored, at, hasSpans, summary)
  if at > #stored then
    return stored, evidenceHead and not hasSpans and evidenceHead .. summary or ''
  elseif not evidenceHead or string.find(stored, evidenceHead, at, true) ~= at then
    return string.sub(stored, 1, at - 1), ''
  elseif #stored - at + 1 < MAX_UNMERGED_BYTES then
    return stored, summary
  end
  return string.sub(stored, 1, at - 1), merge_summaries(string.sub(stored, at) .. summary)
end
