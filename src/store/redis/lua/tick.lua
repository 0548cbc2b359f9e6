-- Brings a key's own time up to date. Returns that, how far it is ahead of the clock, when the key
-- expires, and the clock that the key runs on.
--
-- Field `t` is a list of four: the latest time, its skew, the expiry, and the latest time again.
-- Version 1 knows only the first two, so a copy that differs shows that it may have moved the expiry.

local key, stored_time, given_clock, is_replicas_clock = ...

local SECOND, DAY = 1e6, 86400e6

local latest, skew, expires, latest_copy, expiry_clock = 0, 0, 0, 0, given_clock
if stored_time then
  -- Past the list's first byte, its items can be read without making a table.
  latest, skew, expires, latest_copy = cmsgpack.unpack(stored_time:sub(2))
end
if latest_copy ~= latest then
  expires = given_clock + redis.call('PTTL', key) * 1000
elseif stored_time and is_replicas_clock then
  -- Replicas' clocks differ, and each change from one to another would age the key. What is left
  -- of its expiry shows the time by the clock that made it, unless that one was far off.
  local left = redis.call('PTTL', key)
  local first_clock = expires - left * 1000
  if left >= 0 and math.abs(first_clock - given_clock) < DAY then
    expiry_clock = first_clock
  end
end

-- The key's time never runs backwards. A large step back is absorbed, so that counts go on ageing.
local now = expiry_clock + skew
if now < latest then
  if latest - now > SECOND then
    skew = latest - expiry_clock
  end
  now = latest
end

return now, skew, expires, expiry_clock
