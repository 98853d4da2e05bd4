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

-- Returns the evidence of a trace after an arrival.
local function add_evidence(evidence, hasSpans, summary)
  if evidence == '' then
    return evidenceHead and not hasSpans and evidenceHead .. summary or ''
  elseif not evidenceHead or string.find(evidence, evidenceHead, 1, true) ~= 1 then
    return ''
  end
  return #evidence < MAX_UNMERGED_BYTES and evidence .. summary or merge_summaries(evidence .. summary)
end
