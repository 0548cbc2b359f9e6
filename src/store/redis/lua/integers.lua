-- Reads and writes the plain counters of transactions.

local CEILING = 2 ^ 53

-- Returns a key's count before `expected` was added, and what it holds. `total` is the reply to that
-- addition, if any. If it has not taken place, the key is read. An error comes third.
local function count_before(key, expected, total)
  if type(total) ~= 'number' then
    local text = redis.pcall('GET', key)
    if type(text) == 'table' then
      return nil, nil, text
    end
    expected, total = 0, tonumber(text or 0)
    if not total then
      return nil, nil, 'ERR value is not an integer or out of range'
    end
  end
  return math.min(math.max(total - expected, 0), CEILING), total
end

-- Brings a key from what it holds to its `count`, and sees to it that it lasts for `seconds`, if
-- that is given.
local function save_integer(key, first_count, stored, count, seconds)
  if count == 0 and first_count == 0 then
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

return count_before, save_integer
