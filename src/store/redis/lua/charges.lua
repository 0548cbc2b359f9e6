-- Applies any charges to any keys. With step.lua, it mirrors src/algorithm/counter.rs.
--
-- KEYS     hashes. Field `t` is the key's own time, and each limit has a field named by its
--          algorithm and window.
-- ARGV     MessagePack: one flat list. It has the policies, and then for each key its number of
--          charges. Each of those has the number of its policy, and the five values that `step.apply`
--          ends with. Then comes the replica's clock, if it is to be used.
-- Returns  MessagePack: one flat list. Each key has the text of its error, or else the answer to
--          each of its charges.

local given_clock, is_replicas_clock = require('clock', 1)
local read_policies = require('policies')
local step = require('step')

local DETAIL, VALUES_PER_CHARGE = 4, 6

local arguments = cmsgpack.unpack(ARGV[1])
local policies, at = read_policies(arguments)
local counter, reply, replied = {}, {}, 0

-- `first` and `last` are the places of the key's first and last charge.
local function count(key, first, last, answered)
  step.open(counter, key, policies[arguments[first]], arguments[first + DETAIL], given_clock, is_replicas_clock)
  for place = first, last, VALUES_PER_CHARGE do
    step.sweep(counter, policies[arguments[place]])
  end
  for place = first, last, VALUES_PER_CHARGE do
    answered = step.apply(counter, policies[arguments[place]], reply, answered, unpack(arguments, place + 1, place + 5))
  end
  step.save(counter)
  return answered
end

for index = 1, #KEYS do
  local first = at + 1
  at = first + VALUES_PER_CHARGE * arguments[at]
  local is_counted, result = pcall(count, KEYS[index], first, at - VALUES_PER_CHARGE, replied)
  if is_counted then
    replied = result
  else
    for place = #reply, replied + 1, -1 do
      reply[place] = nil
    end
    replied = replied + 1
    reply[replied] = type(result) == 'table' and result.err or tostring(result)
  end
end
return cmsgpack.pack(reply)
