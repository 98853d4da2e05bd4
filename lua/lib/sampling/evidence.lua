-- A trace's evidence, as text: the fingerprint of the gate that noted it and the sizes of a summary, then summaries.
-- A summary is words of bits, which merge by OR, and minima. An arrival only appends its own; merging comes later.
-- Empty text says that some span came without evidence, or with that of another gate.

local EVIDENCE_HEAD = '>I4I2I2'
local MAX_UNMERGED_BYTES = 256

local function summary_format(words, minima)
  return '>' .. string.rep('I4', words) .. string.rep('d', minima)
end

-- Returns { fingerprint, number of words, word, ..., minimum, ... }, and the format of the last two.
local function merge_evidence(evidence)
  local fingerprint, words, minima, at = struct.unpack(EVIDENCE_HEAD, evidence)
  local format, last = summary_format(words, minima), 2 + words + minima
  local merged = { fingerprint, words, struct.unpack(format, evidence, at) }
  at, merged[last + 1] = merged[last + 1], nil
  while at <= #evidence do
    local summary = { struct.unpack(format, evidence, at) }
    for i = 3, last do
      if i <= 2 + words then
        merged[i] = bit.bor(merged[i], summary[i - 2]) % 2 ^ 32
      elseif summary[i - 2] < merged[i] then
        merged[i] = summary[i - 2]
      end
    end
    at = summary[last - 1]
  end
  return merged, format
end

-- Returns the evidence of a trace after an arrival.
local function add_evidence(evidence, hasSpans, arrival)
  local head = arrival.evidenceHead
  if evidence == '' then
    return head and not hasSpans and head .. arrival.summary or ''
  elseif not head or string.find(evidence, head, 1, true) ~= 1 then
    return ''
  elseif #evidence < MAX_UNMERGED_BYTES then
    return evidence .. arrival.summary
  end
  local merged, format = merge_evidence(evidence .. arrival.summary)
  return head .. struct.pack(format, unpack(merged, 3))
end
