-- Reads and writes the plain counters of transactions.

local CEILING = 2 ^ 53

-- Most requests are served, so adding their hits at once saves a read. Returns the count before
-- that, what the key holds now, and whether the hits were added. Or else nil, and an error.
local function open_integer(key, expected)
  -- Redis is slow to turn a number into text.
  local stored = expected > 0 and redis.pcall('INCRBY', key, expected == 1 and '1' or expected)
  local is_added = type(stored) == 'number'
  if not is_added then
    local text = redis.pcall('GET', key)
    if type(text) == 'table' then
      return nil, text
    end
    expected, stored = 0, tonumber(text or 0)
    if not stored then
      return nil, 'ERR value is not an integer or out of range'
    end
  end
  local before = stored - expected
  return before < 0 and 0 or before < CEILING and before or CEILING, stored, is_added
end

-- Brings a key from what it holds to its `count`, and sees to it that it lasts for `seconds`, if
-- that is given.
local function save_integer(key, before, stored, count, seconds)
  if count == 0 and before == 0 then
    -- This deletes it, and needs no permission for DEL.
    return redis.call('EXPIRE', key, 0)
  end
  if stored > CEILING then
    -- Lua cannot subtract exactly up there.
    stored = redis.call('INCRBY', key, '-' .. redis.call('GET', key))
  end
  if count ~= stored then
    redis.call('INCRBY', key, string.format('%.0f', count - stored))
  end
  -- A longer window may share the key.
  if seconds and redis.call('PTTL', key) < seconds * 1000 then
    redis.call('EXPIRE', key, seconds)
  end
end

return open_integer, save_integer
