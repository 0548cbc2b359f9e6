-- Decides whole requests, one after the other. Each key is read once and written once, however many
-- of the requests use it.
--
-- KEYS     integers and hashes.
-- ARGV[1]  MessagePack values, four for each key:
--          - For an integer: what the requests add to it if all are served, the lowest of their
--            limits, its count when it was last seen to last long enough or 0, and those seconds.
--          - For a hash: false, the number of a policy, the detail of a charge, and false.
--          Then for each request: its number of charges, whether it is served if they are all hits
--          on integers with room, and its terms as transaction.lua takes them. Then for each charge,
--          the index of its key and its hits.
-- ARGV[2]  The policies, or nothing if every key is an integer. Then the replica's clock, if it is
--          to be used.
-- Returns  MessagePack: one flat list. It starts with a list of the keys that have failed, each as
--          its index and its error. A charge that was not run is false, and one that was only tried
--          starts with true. An answer is as in step.lua, or for an integer what was in use.

local count_before, save_integer = require('integers')

local EXPECTED, LOWEST_LIMIT, KNOWN_COUNT, SECONDS, VALUES_PER_KEY = 1, 2, 3, 4, 4
local POLICY, DETAIL = 2, 3
local VALUES_PER_REQUEST, VALUES_PER_CHARGE = 3, 2

local arguments = { cmsgpack.unpack(ARGV[1]) }
-- By the index of their key: each integer's present count, each hash's counter, and each error.
local keys = { counts = {}, counters = {}, failures = {} }
local counts, failures = keys.counts, keys.failures
local open_hash

if ARGV[2] ~= '' then
  local given_clock, is_replicas_clock = require('clock', 2)
  local read_policies = require('policies')
  keys.policies = read_policies(cmsgpack.unpack(ARGV[2]))
  keys.step = require('step')

  open_hash = function(index, policy, detail)
    keys.counters[index] = {}
    keys.step.open(keys.counters[index], KEYS[index], policy, detail, given_clock, is_replicas_clock)
    keys.step.sweep(keys.counters[index], policy)
  end
end

local function attempt(index, ...)
  local is_done, failure = pcall(...)
  if not is_done then
    failures[index] = failure
  end
end

-- What each integer holds, and whether all of the hits on it would fit.
local stored, has_room = {}, {}
-- The first count of those that may lack their expiry, and of those that have only been read.
local unexpired, unwritten = {}, {}

local at = 0
for index = 1, #KEYS do
  local expected = arguments[at + EXPECTED]
  if expected then
    -- Most requests are served, so adding their hits at once saves a read. What is not due comes off.
    -- Redis is slow to turn a number into text.
    local total = expected > 0 and redis.pcall('INCRBY', KEYS[index], expected == 1 and '1' or expected)
    local count
    if type(total) == 'number' and expected <= total and total <= arguments[at + LOWEST_LIMIT] then
      count, stored[index], has_room[index] = total - expected, total, true
    else
      count, stored[index], failures[index] = count_before(KEYS[index], expected, total)
      unwritten[index] = type(total) ~= 'number' and count
    end
    -- A count that has fallen may belong to a new key.
    local known_count = arguments[at + KNOWN_COUNT]
    if count and (known_count == 0 or count < known_count) then
      unexpired[index] = count
    end
    counts[index] = count
  else
    attempt(index, open_hash, index, keys.policies[arguments[at + POLICY]], arguments[at + DETAIL])
  end
  at = at + VALUES_PER_KEY
end

local function build_decide()
  return require('transaction')
end

local decide
local reply, replied = { {} }, 1
while arguments[at + 1] do
  local first = at + VALUES_PER_REQUEST + 1
  local last = first + VALUES_PER_CHARGE * (arguments[at + 1] - 1)
  -- Far from every limit, there is nothing to decide.
  local is_served = arguments[at + 2]
  for place = first, last, VALUES_PER_CHARGE do
    is_served = is_served and has_room[arguments[place]]
  end
  if is_served then
    for place = first, last, VALUES_PER_CHARGE do
      local index = arguments[place]
      replied = replied + 1
      reply[replied], counts[index] = counts[index], counts[index] + arguments[place + 1]
    end
  else
    decide = decide or build_decide()
    replied = decide(keys, arguments[at + 3], arguments, first, last, reply, replied)
  end
  at = last + VALUES_PER_CHARGE - 1
end

for index = 1, #KEYS do
  local count, first_count = counts[index], unexpired[index]
  if not count then
    if not failures[index] then
      attempt(index, keys.step.save, keys.counters[index])
    end
  elseif (count ~= stored[index] or first_count) and count ~= unwritten[index] then
    local seconds = first_count and arguments[(index - 1) * VALUES_PER_KEY + SECONDS]
    attempt(index, save_integer, KEYS[index], first_count, stored[index], count, seconds)
  end
  local failure = failures[index]
  if failure then
    table.insert(reply[1], index)
    table.insert(reply[1], type(failure) == 'table' and failure.err or tostring(failure))
  end
end
return cmsgpack.pack(reply)
