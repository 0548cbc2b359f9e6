-- Applies a batch of charges, key by key. It mirrors src/algorithm/meters.rs.
--
-- KEYS     hashes. Field `t` is the key's own time, and each limit has a field named by its
--          algorithm and window.
-- ARGV[1]  MessagePack: the policies, the charges, and the clock or 0 for Redis's own.
--          A policy is its `lease_time` or 0, and then its limits. The charges are one flat list.
--          Each key has the number of its charges, and each of those the index of its policy, its
--          operation, its amount and a detail.
-- Returns  MessagePack: one flat list. Each key has the text of its error, or else a reading for
--          each limit of each charge: the amount in use, the reset and the retry. Under a policy
--          with blocks or leases, the ruling, what is held, the block and the expiries follow.

-- `modules` has a function for each of the other files, which runs it.
local modules = ...

local SNAPSHOT = 8
-- Version 1 knows only the first two, so a copy that differs shows that it may have moved the expiry.
local LATEST, SKEW, EXPIRES, LATEST_COPY = 1, 2, 3, 4
local SECOND = 1e6

local policies, charges, clock = cmsgpack.unpack(ARGV[1])
if clock == 0 then
  local seconds_and_micros = redis.call('TIME')
  clock = seconds_and_micros[1] * SECOND + seconds_and_micros[2]
end

local hash = modules.hash()
local get, set = hash.get, hash.set
local time = { now = 0, clock = 0 }
local reply = { values = {}, length = 0 }

-- Only the modules in use are built, as a script starts from nothing on each call.
local built = {}
local function module(name)
  built[name] = built[name] or modules[name](hash)
  return built[name]
end
local apply = modules.step(hash, time, reply, module)

for index = 1, #policies do
  local policy, fields = policies[index], { 't' }
  local lease_time = table.remove(policy, 1)
  if lease_time > 0 then
    policy.lease_time, policy.is_guarded, fields[2] = lease_time, true, 'L'
  end
  for position = 1, #policy do
    local limit = policy[position]
    limit.meter, fields[#fields + 1] = module(limit.algorithm), limit.field
    if limit.blocks then
      policy.is_guarded, fields[#fields + 1] = true, 'b' .. limit.field
    end
  end
  policy.fields = fields
end

local function add_to_reply(value)
  reply.length = reply.length + 1
  reply.values[reply.length] = value
end

local function reply_with_snapshot(policy, own_time)
  add_to_reply(own_time[LATEST])
  add_to_reply(own_time[SKEW])
  for position = 1, #policy do
    for _, number in ipairs(policy[position].state) do
      add_to_reply(number)
    end
  end
end

-- The key's time never runs backwards. A large step back is absorbed, so that counts go on ageing.
local function tick(own_time)
  local now = clock + own_time[SKEW]
  local behind = own_time[LATEST] - now
  if behind > SECOND then
    own_time[SKEW] = own_time[SKEW] + behind
  end
  if behind > 0 then
    now = own_time[LATEST]
  end
  own_time[LATEST] = now
  time.now, time.clock = now, now - own_time[SKEW]
end

-- `first` and `last` are the places of the key's first and last charge.
local function settle(key, first, last)
  hash.open(key, policies[charges[first]].fields)
  local stored_time = get('t')
  local own_time = stored_time or { 0, 0, 0, 0 }
  if own_time[LATEST_COPY] ~= own_time[LATEST] then
    own_time[EXPIRES] = clock + redis.call('PTTL', key) * 1000
  end
  tick(own_time)

  local life = 0
  for at = first, last, 4 do
    local policy, op = policies[charges[at]], charges[at + 1]
    hash.allow_sweeps()
    local needed = apply(policy, op, charges[at + 2], charges[at + 3])
    if needed > life then
      life = needed
    end
    if op == SNAPSHOT then
      reply_with_snapshot(policy, own_time)
    end
  end

  -- A peek at an unused key leaves nothing behind.
  if not stored_time and life == 0 then
    return
  end
  -- An expiry is never shortened: other limits may share the key. It has a second to spare, so
  -- that most hits need not move it.
  local needed_until = time.clock + life
  local must_renew = own_time[EXPIRES] < needed_until
  if must_renew then
    own_time[EXPIRES] = needed_until + SECOND
  end
  own_time[LATEST_COPY] = own_time[LATEST]
  set('t', own_time)
  hash.save()
  if must_renew then
    redis.call('PEXPIRE', key, math.ceil((own_time[EXPIRES] - clock) / 1000))
  end
end

local at = 1
for index = 1, #KEYS do
  local count, before = charges[at], reply.length
  local is_settled, failure = pcall(settle, KEYS[index], at + 1, at + 4 * count - 3)
  if not is_settled then
    for place = #reply.values, before + 1, -1 do
      reply.values[place] = nil
    end
    reply.length = before
    add_to_reply(type(failure) == 'table' and failure.err or tostring(failure))
  end
  at = at + 1 + 4 * count
end
return cmsgpack.pack(reply.values)
