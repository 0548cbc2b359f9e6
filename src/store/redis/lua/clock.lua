-- The time of a call: Redis's own, unless the replica has sent its clock after `last_argument`.

local last_argument = ...

local SECOND = 1e6

-- A replica's clock may differ from another's, unless it is a test's.
local given_clock, is_replicas_clock
if ARGV[last_argument + 1] then
  given_clock, is_replicas_clock = cmsgpack.unpack(ARGV[last_argument + 1])
else
  local seconds_and_micros = redis.call('TIME')
  given_clock = seconds_and_micros[1] * SECOND + seconds_and_micros[2]
end

return given_clock, is_replicas_clock
