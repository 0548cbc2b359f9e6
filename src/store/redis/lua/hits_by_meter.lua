-- The hits on one key, for hits.lua, under whichever algorithm is the `meter`.

local advance, used_of, charge, wait, _, _, hash = require('meter')

local FIELD, WINDOW, CAPACITY, CHARGING, FIRST_CHARGE = 1, 2, 4, 7, 9
local ALWAYS = 1

local function count(key, given_clock, is_replicas_clock, ...)
  local limit = { ... }
  local stored = redis.call('HMGET', key, 't', limit[FIELD])
  local stored_time = stored[1]
  local now, skew, expires, expiry_clock = require('tick', key, stored_time, given_clock, is_replicas_clock)
  local clock, capacity = now - skew, limit[CAPACITY]
  -- A meter that has more than one field brings the means to read and write them.
  if hash then
    hash.open(key)
  end

  local state = advance(limit, stored[2] and cmsgpack.unpack(stored[2]), now, clock)
  local used, reset = used_of(limit, state, now), nil
  local answers, answered = { '' }, 0
  for place = FIRST_CHARGE, #limit, 2 do
    local hits, is_dry_run, used_before = limit[place], limit[place + 1], used
    local refuses = used + hits > capacity
    local added = not is_dry_run and (not refuses or limit[CHARGING] == ALWAYS) and hits or 0
    if added > 0 then
      charge(limit, state, added, 0, now, clock)
      used, reset = used_of(limit, state, now), nil
    end
    reset = reset or wait(limit, state, 0, now, clock)
    local retry = used + hits > capacity and wait(limit, state, capacity - hits, now, clock) or 0
    answered = answered + 1
    answers[answered] = struct.pack('<dddddd', now, used_before, added, refuses and 1 or 0, reset, retry)
  end

  local life, spare = used > 0 and reset or 0, stored_time and limit[WINDOW] / 16 or 0
  -- A peek at an unused key leaves nothing behind.
  if stored_time or life > 0 then
    local own_time, expiry = require('renew', now, skew, expires, expiry_clock, life, spare)
    if hash then
      hash.set(limit[FIELD], state)
      hash.save(own_time)
    else
      redis.call('HSET', key, 't', own_time, limit[FIELD], cmsgpack.pack(state))
    end
    if expiry then
      redis.call('PEXPIRE', key, expiry)
    end
  end
  return answered == 1 and answers[1] or table.concat(answers)
end

return count
