-- One operation on one key: every limit is read, and then every limit is charged. It mirrors
-- src/algorithm/step.rs.
--
-- An answer is the key's time and, for each limit: what was in use, what was added, whether it
-- refuses, the reset and the retry. With leases, each limit also has what is held, and with blocks
-- its block. With leases, the answer ends with the number of leases that have expired.

local hash = require('hash')

local FIELD, WINDOW, CAPACITY, CHARGING = 1, 2, 4, 7
local ALWAYS, IF_SERVED = 1, 3
local HIT, UP_TO, TAKE, RELEASE, UNDO = 1, 2, 3, 4, 5
local REFUND, GIVE_BACK, LATE, SNAPSHOT = 6, 7, 8, 9
local ALONE, DRY_RUN, REFUSED, UNSERVED, SERVED = 1, 2, 3, 4, 5
local CEILING, UNTIL_A_RELEASE = 2 ^ 53, 1e6

-- The present key's counter, with its own time and its clock.
local present, now, clock

local function turn_to(counter)
  hash.use(counter.key, counter.values, counter.changed)
  present, now, clock = counter, counter.now, counter.now - counter.skew
end

local function tick(key, stored_time, given_clock, is_replicas_clock)
  return require('tick', key, stored_time, given_clock, is_replicas_clock)
end

-- Starts on a key, with one read of the fields that its first charge is sure to need. It fills in
-- `counter`, which may be one that has been saved.
local function open(counter, key, policy, detail, given_clock, is_replicas_clock)
  local values, changed = hash.open(key)
  present = counter
  local fields = policy.fields
  fields[policy.field_count + 1] = type(detail) == 'string' and 'L' .. detail or nil
  local stored = redis.call('HMGET', key, 't', unpack(fields))
  for index = 1, #fields do
    values[fields[index]] = stored[index + 1] and hash.decode(stored[index + 1])
  end
  local skew, expires, expiry_clock
  now, skew, expires, expiry_clock = tick(key, stored[1], given_clock, is_replicas_clock)
  clock = now - skew
  counter.key, counter.values, counter.changed = key, values, changed
  counter.now, counter.skew, counter.expires, counter.expiry_clock = now, skew, expires, expiry_clock
  -- `life` is how much longer the key is needed.
  counter.spare, counter.life, counter.is_swept = stored[1] and policy.spare, 0, false
end

local function save(counter)
  -- A peek at an unused key leaves nothing behind.
  if not counter.spare and counter.life == 0 then
    return
  elseif counter ~= present then
    turn_to(counter)
  end
  local skew, expires, expiry_clock = counter.skew, counter.expires, counter.expiry_clock
  local life, spare = counter.life, counter.spare or 0
  local own_time, expiry = require('renew', now, skew, expires, expiry_clock, life, spare)
  hash.save(own_time)
  if expiry then
    redis.call('PEXPIRE', counter.key, expiry)
  end
end

-- Until a key is rid of its expired leases, it can take no charge on leases.
local function sweep(counter, policy)
  if not policy.leases or counter.is_swept then
    return
  elseif counter ~= present then
    turn_to(counter)
    hash.allow_sweeps()
  end
  counter.is_swept = policy.leases.sweep(now)
  if not counter.is_swept then
    save(counter)
    error('SWEEPING', 0)
  end
end

-- Notes what a limit has `metered`, and what is `asked` of it. Returns whether a block is in force.
local function read(limit, op, amount, detail)
  local meter = limit.meter
  if meter then
    local stored = hash.get(limit[FIELD])
    local state = meter.advance(limit, stored, now, clock)
    if op == REFUND then
      meter.refund(limit, state, amount)
    elseif op == GIVE_BACK and now < detail + limit[WINDOW] then
      meter.give_back(limit, state, amount, math.max(now - detail, 0), now, clock)
    end
    limit.state, limit.is_stored, limit.metered = state, stored, meter.used(limit, state, now)
    limit.asked = (op == HIT or op == TAKE) and amount or op == UP_TO and math.min(amount, 1)
  else
    limit.metered, limit.asked = 0, op == TAKE and 1
  end
  if limit.block then
    limit.block.advance(limit, now)
    return limit.asked and limit.block.left(limit, now) > 0
  end
end

-- Reads every limit. Returns whether all have room, and whether a block is in force or the key can
-- hold no more leases.
local function read_all(policy, op, amount, detail)
  local places, hits, is_held, is_full = 0, 0, false, false
  if policy.leases then
    places, hits, is_held, is_full = policy.leases.held(op == TAKE and detail)
  end
  local fits, is_barred = true, false
  for position = 1, #policy do
    local limit = policy[position]
    local is_limit_barred = read(limit, op, amount, detail) or op == TAKE and is_full
    local held = limit.meter and hits or places
    local used = limit.metered + held < CEILING and limit.metered + held or CEILING
    local refuses = is_limit_barred or limit.asked and used + limit.asked > limit[CAPACITY]
    -- A take whose lease is held already is admitted.
    if is_held then
      refuses, is_limit_barred = false, false
    end
    limit.used, limit.held, limit.refuses = used, held, refuses
    fits, is_barred = fits and not refuses, is_barred or is_limit_barred
  end
  return fits, is_barred, is_full
end

-- What an operation other than a take adds to a limit that has a meter.
local function addend(policy, limit, op, commit, amount, fits, is_barred)
  local counts = fits
  if commit == DRY_RUN then
    counts = false
  elseif policy.leases then
    -- On a rule with leases, a hit is the cost of work that has been done.
    counts = true
  elseif limit[CHARGING] == ALWAYS then
    counts = not is_barred
  elseif commit == REFUSED or commit == UNSERVED and limit[CHARGING] == IF_SERVED then
    counts = false
  end

  if op == LATE or op == HIT and counts then
    return amount
  elseif op == UP_TO and counts then
    return math.min(amount, math.max(limit[CAPACITY] - limit.used, 0))
  end
  return 0
end

-- Returns the limit's reset, its retry and its block, once it has been charged.
local function waits(limit, asked, is_full)
  local meter, used, reset, retry, block = limit.meter, limit.metered, 0, 0, 0
  local room = asked and limit[CAPACITY] - asked
  if meter then
    reset = meter.wait(limit, limit.state, 0, now, clock)
    retry = asked and used > room and meter.wait(limit, limit.state, room, now, clock) or 0
    if used > 0 and reset > present.life then
      present.life = reset
    end
  end
  if asked and (is_full or (limit.held > 0 or not meter) and used + limit.held > room) then
    retry = math.max(retry, UNTIL_A_RELEASE)
  end
  if limit.block then
    block = limit.block.left(limit, now)
    retry = asked and math.max(retry, block) or retry
    present.life = math.max(present.life, limit.block.life(limit, now))
  end
  return reset, retry, block
end

local function reply_with_snapshot(policy, reply, at)
  reply[at + 1], reply[at + 2], at = now, now - clock, at + 2
  for _, limit in ipairs(policy) do
    for _, number in ipairs(limit.state) do
      reply[at + 1], at = number, at + 1
    end
  end
  return at
end

-- Puts the answer in `reply`, after the place `at`. Returns its last place, and whether every limit
-- has room. Each limit keeps whether it `refuses`, what is `held`, and what was `added`.
--
-- `detail` is a late hit's age, the time of hits to give back, or a lease's id.
local function apply(counter, policy, reply, at, op, commit, amount, detail, call)
  if counter ~= present then
    turn_to(counter)
  end
  hash.allow_sweeps()
  local leases = policy.leases
  local expired = leases and leases.open() or 0
  if op == RELEASE then
    leases.release(detail, now)
  elseif op == UNDO then
    leases.undo(detail, call, now)
  end

  local fits, is_barred, is_full = read_all(policy, op, amount, detail)
  local takes = op == TAKE and fits and (commit == ALONE or commit == SERVED)
  if takes then
    leases.take(detail, amount, call, now, policy.lease_time)
  end
  local until_last_expiry, life = 0, 0
  if leases then
    until_last_expiry, life = leases.waits(now)
  end
  counter.life = life > counter.life and life or counter.life

  reply[at + 1], at = now, at + 1
  for position = 1, #policy do
    local limit = policy[position]
    local meter, added = limit.meter, takes and limit.asked or 0
    if limit.block and limit.refuses and not is_barred and (commit == ALONE or commit == REFUSED) then
      limit.block.start(limit, now)
    end
    if meter and op ~= TAKE then
      added = addend(policy, limit, op, commit, amount, fits, is_barred)
      if added > 0 then
        meter.charge(limit, limit.state, added, op == LATE and detail or 0, now, clock)
        limit.metered = meter.used(limit, limit.state, now)
      end
    end
    -- An empty state is as good as none.
    if meter and (limit.is_stored or limit.metered > 0) then
      hash.set(limit[FIELD], limit.state)
    end

    -- The retry of a take that fits finds its own lease.
    local reset, retry, block = waits(limit, not (op == TAKE and fits) and limit.asked, op == TAKE and is_full)
    limit.added, reply[at + 1], reply[at + 2], reply[at + 3] = added, limit.used, added, limit.refuses
    reply[at + 4], reply[at + 5], at = meter and reset or until_last_expiry, retry, at + 5
    if leases then
      reply[at + 1], at = limit.held, at + 1
    end
    if policy.has_blocks then
      reply[at + 1], at = block, at + 1
    end
  end
  if leases then
    reply[at + 1], at = expired, at + 1
  end
  if op == SNAPSHOT then
    at = reply_with_snapshot(policy, reply, at)
  end
  return at, fits
end

local step = { open = open, sweep = sweep, apply = apply, save = save }

return step
