-- Span ids travel and rest wrapped, as " <id>\0", back to back in one text. No stored id holds either mark, so a plain
-- search for a wrapped id finds that id and no other.

local function wrap_id(id)
  return ' ' .. id .. '\0'
end

local function unwrap_id(wrapped)
  return string.sub(wrapped, 2, -2)
end

local function ids_in(wrapped, count, at)
  local ids = { struct.unpack(string.rep('xs', count), wrapped, at or 1) }
  -- The last result is a position.
  ids[count + 1] = nil
  return ids
end
