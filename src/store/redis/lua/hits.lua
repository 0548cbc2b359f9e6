-- Applies hits that stand alone, and dry runs, to keys that have one limit. Each algorithm has a
-- script of its own, in which `count` is hits_by_meter.lua or hits_by_gcra.lua.
--
-- KEYS     hashes, as in charges.lua.
-- ARGV     For each key, MessagePack values: those of its limit, and for each charge its hits and
--          whether it is a dry run. Then the replica's clock, if it is to be used.
-- Returns  Doubles. For each charge: the key's time, what was in use, what was added, 1 if it
--          refuses, the reset and the retry. A key that has failed has instead its error's length,
--          negated, and the text.
--
-- A script starts from nothing on each call, and on a cluster most calls have one key. So every
-- table and function costs, and so does each variable that a function shares with its surroundings.

local count = require('count')

-- Each key's answers take the place of its argument.
local values, size = ARGV, #KEYS
local given_clock, is_replicas_clock = require('clock', size)
for index = 1, size do
  local is_counted, result = pcall(count, KEYS[index], given_clock, is_replicas_clock, cmsgpack.unpack(values[index]))
  if not is_counted then
    local words = type(result) == 'table' and result.err or tostring(result)
    result = struct.pack('<d', -#words) .. words
  end
  values[index] = result
end
return size == 1 and values[1] or table.concat(values, '', 1, size)
