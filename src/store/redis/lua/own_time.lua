-- A key's own time, and its expiry. Field `t` holds a list of four: the latest time, how far that
-- is ahead of the clock, when the key expires, and the latest time again. Version 1 knows only the
-- first two, so a copy that differs shows that it may have moved the expiry.

local SECOND, DAY = 1e6, 86400e6
-- How MessagePack starts the list. Its items are read and written without making a table.
local LIST_OF_FOUR = '\148'

-- Returns the key's present time, its skew, when it expires, and the clock that it runs on.
local function tick(key, stored, clock, is_replicas_clock)
  local latest, skew, expires, latest_copy = 0, 0, 0, 0
  if stored then
    latest, skew, expires, latest_copy = cmsgpack.unpack(stored:sub(2))
  end
  if latest_copy ~= latest then
    expires = clock + redis.call('PTTL', key) * 1000
  elseif stored and is_replicas_clock then
    -- Replicas' clocks differ, and each change from one to another would age the key. What is left
    -- of its expiry shows the time by the clock that made it, unless that one was far off.
    local left = redis.call('PTTL', key)
    local first_clock = expires - left * 1000
    if left >= 0 and math.abs(first_clock - clock) < DAY then
      clock = first_clock
    end
  end

  -- The key's time never runs backwards. A large step back is absorbed, so that counts go on ageing.
  local now = clock + skew
  if now < latest then
    if latest - now > SECOND then
      skew = latest - clock
    end
    now = latest
  end
  return now, skew, expires, clock
end

-- Returns the new field `t`, and the new expiry in milliseconds if the key needs one to last for
-- `life`.
--
-- An expiry is never shortened, as other limits may share the key. It has time to spare, and more
-- once the key is in steady use, so that most hits need not move it.
local function renew(now, skew, expires, clock, life, spare)
  local needed, expiry = now - skew + life, nil
  if expires < needed then
    local milliseconds = math.ceil((needed + SECOND + (spare < life and spare or life) - clock) / 1000)
    expires, expiry = clock + milliseconds * 1000, string.format('%d', milliseconds)
  end
  return LIST_OF_FOUR .. cmsgpack.pack(now, skew, expires, now), expiry
end

return tick, renew
