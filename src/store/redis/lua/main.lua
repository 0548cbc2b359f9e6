-- Applies a batch of charges, key by key. With step.lua, it mirrors src/algorithm/meters.rs.
--
-- KEYS     hashes. Field `t` is the key's own time, and each limit has a field named by its
--          algorithm and window.
-- ARGV[1]  MessagePack values, one after the other:
--          - The clock or 0 for Redis's own, and the number of policies.
--          - For each policy: its `lease_time` or false, its number of limits, and their values.
--          - For each key: its number of charges, and whether they are all simple. Then, for each
--            charge, the index of its policy, its operation, its amount and a detail.
-- Returns  MessagePack: one flat list. Each key has the text of its error, or else a reading for
--          each limit of each charge: the amount in use, the reset and the retry. Under a policy
--          with blocks or leases, the ruling, what is held, the block and the expiries follow.
--
-- A script starts from nothing on each call, and on a cluster most calls have one key. So every
-- table and function that is made here costs, and `module` makes a file's functions only on demand.

local module = ...

local HIT, TRIAL = 1, 2
-- Version 1 knows only the first two, so a copy that differs shows that it may have moved the expiry.
local LATEST, SKEW, EXPIRES, LATEST_COPY = 1, 2, 3, 4
local SECOND = 1e6

local call, pack, decode = redis.call, cmsgpack.pack, cmsgpack.unpack
local arguments = { decode(ARGV[1]) }
local clock = arguments[1]
if clock == 0 then
  local seconds_and_micros = call('TIME')
  clock = seconds_and_micros[1] * SECOND + seconds_and_micros[2]
end

-- What the modules share: the key's time, the reply so far, and each module that has been built.
local script = { now = 0, clock = 0, reply = { 0, 0, 0 }, replied = 0, module = module }

local policies, at = { false }, 3
for index = 1, arguments[2] do
  local policy = { false, lease_time = arguments[at] }
  for position = 1, arguments[at + 1] do
    local algorithm = arguments[at + 2]
    script[algorithm] = script[algorithm] or module(algorithm, script)
    policy[position] = {
      meter = script[algorithm],
      algorithm = algorithm,
      field = arguments[at + 3],
      window = arguments[at + 4],
      requests = arguments[at + 5],
      capacity = arguments[at + 6],
      slices = arguments[at + 7],
      cap = arguments[at + 8],
      always = arguments[at + 9],
      edges = arguments[at + 10],
      blocks = arguments[at + 11],
    }
    at = at + 10
  end
  policies[index], at = policy, at + 2
end

-- The short way through step.lua, for hits and trials on one limit.
-- Returns the limit's state, and how much longer it needs the key.
local function apply_simply(limit, state, first, last)
  local meter, capacity, reply, replied = limit.meter, limit.capacity, script.reply, script.replied
  state = meter.advance(limit, state, script)
  local used, reset = meter.used(limit, state), nil
  for place = first, last, 4 do
    local op, hits = arguments[place + 1], arguments[place + 2]
    reply[replied + 1] = used
    if hits > 0 and op ~= TRIAL and (limit.always or op == HIT and used + hits <= capacity) then
      meter.charge(limit, state, script, hits, 0)
      used, reset = meter.used(limit, state), nil
    end
    reset = reset or meter.wait(limit, state, script, 0)
    local retry = 0
    if hits > capacity then
      retry = limit.algorithm == 'fixed_window' and reset or limit.window
    elseif used + hits > capacity then
      retry = meter.wait(limit, state, script, capacity - hits)
    end
    reply[replied + 2], reply[replied + 3] = reset, retry
    replied = replied + 3
  end
  script.replied = replied
  return state, used > 0 and reset or 0
end

-- `first` and `last` are the places of the key's first and last charge.
local function settle(key, first, last, is_simple)
  local policy = policies[arguments[first]]
  local limit = policy[1]
  local meter = limit.meter
  local stored_time, state
  if not is_simple then
    script.step = script.step or module('step', script)
    stored_time = script.step.open(key, policy)
  elseif meter.open then
    -- An algorithm that has more than one field reads and writes for itself.
    stored_time, state = meter.open(key, limit)
  else
    local stored = call('HMGET', key, 't', limit.field)
    stored_time, state = stored[1] and decode(stored[1]), stored[2] and decode(stored[2])
  end
  local own_time = stored_time or { 0, 0, 0, 0 }
  if own_time[LATEST_COPY] ~= own_time[LATEST] then
    own_time[EXPIRES] = clock + call('PTTL', key) * 1000
  end

  -- The key's time never runs backwards. A large step back is absorbed, so that counts go on ageing.
  local now = clock + own_time[SKEW]
  if now < own_time[LATEST] then
    if own_time[LATEST] - now > SECOND then
      own_time[SKEW] = own_time[LATEST] - clock
    end
    now = own_time[LATEST]
  end
  own_time[LATEST], own_time[LATEST_COPY] = now, now
  script.now, script.clock = now, now - own_time[SKEW]

  local life = 0
  if is_simple then
    state, life = apply_simply(limit, state, first, last)
  else
    for place = first, last, 4 do
      local needed = script.step.apply(policies[arguments[place]], unpack(arguments, place + 1, place + 3))
      life = needed > life and needed or life
    end
  end
  -- A peek at an unused key leaves nothing behind.
  if not stored_time and life == 0 then
    return
  end

  -- An expiry is never shortened, as other limits may share the key. It has time to spare, and more
  -- once the key is in steady use, so that most hits need not move it.
  local must_renew = own_time[EXPIRES] < script.clock + life
  if must_renew then
    own_time[EXPIRES] = script.clock + life + SECOND + (stored_time and math.min(life, limit.window / 16) or 0)
  end
  if not is_simple then
    script.step.save(own_time)
  elseif meter.save then
    meter.save(limit, own_time, state)
  else
    call('HSET', key, 't', pack(own_time), limit.field, pack(state))
  end
  if must_renew then
    call('PEXPIRE', key, string.format('%d', math.ceil((own_time[EXPIRES] - clock) / 1000)))
  end
end

local reply = script.reply
for index = 1, #KEYS do
  local count, before = arguments[at], script.replied
  local is_settled, failure = pcall(settle, KEYS[index], at + 2, at + 4 * count - 2, arguments[at + 1])
  if not is_settled then
    for place = #reply, before + 1, -1 do
      reply[place] = nil
    end
    script.replied = before + 1
    reply[before + 1] = type(failure) == 'table' and failure.err or tostring(failure)
  end
  at = at + 2 + 4 * count
end
return pack(reply)
