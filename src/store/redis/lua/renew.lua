-- Returns a key's new field `t`, and its new expiry in milliseconds if it needs one to last for `life`.
--
-- An expiry is never shortened, as other limits may share the key. It has time to spare, and more
-- once the key is in steady use, so that most hits need not move it.

local now, skew, expires, expiry_clock, life, spare = ...

local SECOND = 1e6
-- How MessagePack starts the list.
local LIST_OF_FOUR = '\148'

local needed, new_expires, expiry = now - skew + life, expires, nil
if expires < needed then
  local milliseconds = math.ceil((needed + SECOND + (spare < life and spare or life) - expiry_clock) / 1000)
  new_expires, expiry = expiry_clock + milliseconds * 1000, string.format('%d', milliseconds)
end
local own_time = LIST_OF_FOUR .. cmsgpack.pack(now, skew, new_expires, now)

return own_time, expiry
