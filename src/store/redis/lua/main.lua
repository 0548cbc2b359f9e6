-- Applies a batch of charges. With step.lua, it mirrors src/algorithm/counter.rs.
--
-- KEYS     hashes. Field `t` is the key's own time, and each limit has a field named by its
--          algorithm and window.
-- ARGV[1]  MessagePack: one flat list.
--          - The replica's clock or 0, whether that is a test's, the number of transactions, and
--            the number of policies. With transactions, transaction.lua says what follows those.
--          - For each policy: its `lease_time` or false, its number of limits, and their values.
--          - For each key: its number of charges, and whether they are all simple. Then, for each
--            charge, the index of its policy, its operation, its commit, its amount and a detail.
-- Returns  MessagePack: one flat list. Each key has the text of its error, or else for each charge
--          the key's time and, for each limit: what was in use, what was added, whether it
--          refuses, the reset and the retry. With blocks or leases, each limit also has what is
--          held and the block, and the charge ends with the number of leases that have expired.
--
-- A script starts from nothing on each call, and on a cluster most calls have one key. So every
-- table and function that is made here costs, and `module` makes a file's functions only on demand.

local module = ...

local VALUES_PER_CHARGE = 5
local TRIAL = 2
-- Version 1 knows only the first two, so a copy that differs shows that it may have moved the expiry.
local LATEST, SKEW, EXPIRES, LATEST_COPY = 1, 2, 3, 4
local SECOND, DAY = 1e6, 86400e6

local call, pack, decode = redis.call, cmsgpack.pack, cmsgpack.unpack
local arguments = decode(ARGV[1])
local given_clock = arguments[1]
local is_replicas_clock = given_clock ~= 0 and not arguments[2]
if given_clock == 0 then
  local seconds_and_micros = call('TIME')
  given_clock = seconds_and_micros[1] * SECOND + seconds_and_micros[2]
end

-- What the modules share: the key's time, the reply so far, and each module that has been built.
local script = { now = 0, clock = 0, reply = { 0, 0, 0, 0, 0, 0 }, replied = 0, module = module }

local policies, at = { false }, 5
for index = 1, arguments[4] do
  local policy = { false, lease_time = arguments[at] }
  for position = 1, arguments[at + 1] do
    local algorithm = arguments[at + 2]
    if algorithm then
      script[algorithm] = script[algorithm] or module(algorithm, script)
    end
    policy[position] = {
      -- A limit on places in flight has none, as the leases hold all that it has in use.
      meter = algorithm and script[algorithm],
      algorithm = algorithm,
      field = arguments[at + 3],
      window = arguments[at + 4],
      requests = arguments[at + 5],
      capacity = arguments[at + 6],
      slices = arguments[at + 7],
      cap = arguments[at + 8],
      charging = arguments[at + 9],
      edges = arguments[at + 10],
      blocks = arguments[at + 11],
    }
    at = at + 10
  end
  policies[index], at = policy, at + 2
end

-- Brings a key's own time up to date. Returns that, and the clock that the key runs on.
local function tick(key, stored_time)
  local own_time, clock = stored_time or { 0, 0, 0, 0 }, given_clock
  if own_time[LATEST_COPY] ~= own_time[LATEST] then
    own_time[EXPIRES] = clock + call('PTTL', key) * 1000
  elseif stored_time and is_replicas_clock then
    -- Replicas' clocks differ, and each change from one to another would age the key. What is left
    -- of its expiry shows the time by the clock that made it, unless that one was far off.
    local left = call('PTTL', key)
    local first_clock = own_time[EXPIRES] - left * 1000
    if left >= 0 and math.abs(first_clock - clock) < DAY then
      clock = first_clock
    end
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
  return own_time, clock
end

-- Returns the key's new expiry in milliseconds, if it needs one to last for `life`.
--
-- An expiry is never shortened, as other limits may share the key. It has time to spare, and more
-- once the key is in steady use, so that most hits need not move it.
local function renew(own_time, clock, life, spare)
  local needed = own_time[LATEST] - own_time[SKEW] + life
  if own_time[EXPIRES] < needed then
    local milliseconds = math.ceil((needed + SECOND + (spare < life and spare or life) - clock) / 1000)
    own_time[EXPIRES] = clock + milliseconds * 1000
    return string.format('%d', milliseconds)
  end
end

if arguments[3] > 0 then
  return pack(module('transaction', script, tick, renew)(arguments, at, policies))
end

-- The short way through step.lua, for hits that stand alone and for trials, on one limit.
-- Returns the limit's state, and how much longer it needs the key.
local function apply_simply(limit, state, first, last)
  local meter, capacity, reply, replied = limit.meter, limit.capacity, script.reply, script.replied
  state = meter.advance(limit, state, script)
  local used, reset = meter.used(limit, state), nil
  for place = first, last, VALUES_PER_CHARGE do
    local hits = arguments[place + 3]
    local refuses = used + hits > capacity
    local counts = arguments[place + 2] ~= TRIAL and (limit.charging == 'always' or not refuses)
    reply[replied + 1], reply[replied + 2], reply[replied + 3] = script.now, used, counts and hits or 0
    if counts and hits > 0 then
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
    reply[replied + 4], reply[replied + 5], reply[replied + 6] = refuses, reset, retry
    replied = replied + 6
  end
  script.replied = replied
  return state, used > 0 and reset or 0
end

-- `first` and `last` are the places of the key's first and last charge.
local function count_simply(key, first, last)
  local limit = policies[arguments[first]][1]
  local meter = limit.meter
  local stored_time, state
  if meter.open then
    -- An algorithm that has more than one field reads and writes for itself.
    stored_time, state = meter.open(key, limit)
  else
    local stored = call('HMGET', key, 't', limit.field)
    stored_time, state = stored[1] and decode(stored[1]), stored[2] and decode(stored[2])
  end
  local own_time, clock = tick(key, stored_time)
  local life
  state, life = apply_simply(limit, state, first, last)
  -- A peek at an unused key leaves nothing behind.
  if not stored_time and life == 0 then
    return
  end
  local expiry = renew(own_time, clock, life, stored_time and limit.window / 16 or 0)
  if meter.save then
    meter.save(limit, own_time, state)
  else
    call('HSET', key, 't', pack(own_time), limit.field, pack(state))
  end
  if expiry then
    call('PEXPIRE', key, expiry)
  end
end

local function count_in_full(key, first, last)
  script.step = script.step or module('step', script, tick, renew)
  local step = script.step
  local counter = step.open(key, policies[arguments[first]])
  for place = first, last, VALUES_PER_CHARGE do
    if not step.sweep(counter, policies[arguments[place]]) then
      step.save(counter)
      error('SWEEPING', 0)
    end
  end
  for place = first, last, VALUES_PER_CHARGE do
    step.apply(counter, policies[arguments[place]], unpack(arguments, place + 1, place + 4))
  end
  step.save(counter)
end

local reply = script.reply
for index = 1, #KEYS do
  local before, first = script.replied, at + 2
  local count = arguments[at + 1] and count_simply or count_in_full
  at = first + VALUES_PER_CHARGE * arguments[at]
  local is_counted, failure = pcall(count, KEYS[index], first, at - VALUES_PER_CHARGE)
  if not is_counted then
    for place = #reply, before + 1, -1 do
      reply[place] = nil
    end
    script.replied = before + 1
    reply[before + 1] = type(failure) == 'table' and failure.err or tostring(failure)
  end
end
return pack(reply)
