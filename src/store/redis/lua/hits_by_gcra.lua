-- The hits on one key, for hits.lua, under GCRA. It does what hits_by_meter.lua would, with the limit
-- and the state in variables. Their tables would be a fifth of all that a call on one key costs.

local ALWAYS = 1
-- How MessagePack starts the state's list, without an excess and with one.
local LIST_OF_FOUR, LIST_OF_SIX = '\148', '\150'

-- It takes the limit's values, as policies.lua lists them, and then the first charge. Most keys have
-- no other.
local function count(key, given_clock, is_replicas_clock, field, window, requests, capacity, _, most_debt, charging,
                     _, hits, is_dry_run, ...)
  local wait_until = require('gcra_wait')

  local stored = redis.call('HMGET', key, 't', field)
  local stored_time = stored[1]
  local now, skew, expires, expiry_clock = require('tick', key, stored_time, given_clock, is_replicas_clock)
  local debt, anchor, repaid, rate, excess, cap = 0, now, 0, requests, nil, nil
  if stored[2] then
    debt, anchor, repaid, rate, excess, cap = cmsgpack.unpack(stored[2]:sub(2))
    debt, anchor, repaid, rate, excess, cap =
      require('gcra_repay', window, requests, most_debt, now, debt, anchor, repaid, rate, excess, cap)
  end

  local later_charges, answers, answer, reset = ... and { ... }, ... and {}, nil, nil
  for place = 1, later_charges and #later_charges + 1 or 1, 2 do
    local used, refuses = debt, debt + hits > capacity
    local added = not is_dry_run and (not refuses or charging == ALWAYS) and hits or 0
    if added > 0 then
      debt, excess, cap = require('gcra_borrow', requests, most_debt, added, debt, excess, cap)
      reset = nil
    end
    reset = reset or wait_until(window, 0, now, debt, anchor, repaid, rate)
    local retry = debt + hits > capacity and wait_until(window, capacity - hits, now, debt, anchor, repaid, rate) or 0
    answer = struct.pack('<dddddd', now, used, added, refuses and 1 or 0, reset, retry)
    if later_charges then
      answers[#answers + 1], hits, is_dry_run = answer, later_charges[place], later_charges[place + 1]
    end
  end

  -- A peek at an unused key leaves nothing behind.
  local life, spare = reset, stored_time and window / 16 or 0
  if stored_time or life > 0 then
    local own_time, expiry = require('renew', now, skew, expires, expiry_clock, life, spare)
    local state = cmsgpack.pack(debt, anchor, repaid, rate)
    state = excess and LIST_OF_SIX .. state .. cmsgpack.pack(excess, cap) or LIST_OF_FOUR .. state
    redis.call('HSET', key, 't', own_time, field, state)
    if expiry then
      redis.call('PEXPIRE', key, expiry)
    end
  end
  return answers and table.concat(answers) or answer
end

return count
