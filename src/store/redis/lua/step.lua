-- One operation on one key: every limit is read, and then every limit is charged. It mirrors
-- src/algorithm/step.rs, and adds its answer to the reply.

local script, tick, renew = ...

local HIT, UP_TO, TAKE, RELEASE, UNDO = 1, 2, 3, 4, 5
local REFUND, GIVE_BACK, LATE, SNAPSHOT = 6, 7, 8, 9
local ALONE, TRIAL, REFUSED, UNSERVED, SERVED = 1, 2, 3, 4, 5
local CEILING, UNTIL_A_RELEASE = 2 ^ 53, 1e6

local function module(name)
  script[name] = script[name] or script.module(name, script)
  return script[name]
end

-- The script has the key's `now` and `clock`.
local time, hash = script, module('hash')
local get, set = hash.get, hash.set
local step = {}

-- Starts on a key, with one read of the fields that a policy is sure to need.
function step.open(key, policy)
  if not policy.fields then
    policy.fields = { 't', policy.lease_time and 'L' or nil }
    for _, limit in ipairs(policy) do
      if limit.meter then
        table.insert(policy.fields, limit.field)
      end
      if limit.blocks then
        table.insert(policy.fields, 'b' .. limit.field)
      end
    end
  end
  local view = hash.open(key, policy.fields)
  local stored_time = get('t')
  local own_time, expiry_clock = tick(key, stored_time)
  return {
    view = view,
    is_stored = stored_time,
    own_time = own_time,
    expiry_clock = expiry_clock,
    now = time.now,
    clock = time.clock,
    spare = stored_time and policy[1].window / 16 or 0,
    -- How much longer the key is needed.
    life = 0,
  }
end

local function turn_to(counter)
  hash.use(counter.view)
  time.now, time.clock = counter.now, counter.clock
end

function step.save(counter)
  -- A peek at an unused key leaves nothing behind.
  if not counter.is_stored and counter.life == 0 then
    return
  end
  turn_to(counter)
  local expiry = renew(counter.own_time, counter.expiry_clock, counter.life, counter.spare)
  set('t', counter.own_time)
  hash.save()
  if expiry then
    redis.call('PEXPIRE', counter.view.key, expiry)
  end
end

-- Whether the key is rid of its expired leases. Until it is, it can take no charge on leases.
function step.sweep(counter, policy)
  if policy.lease_time and not counter.is_swept then
    turn_to(counter)
    hash.allow_sweeps()
    counter.is_swept = module('leases').sweep(time.now)
    return counter.is_swept
  end
  return true
end

local function append(value)
  script.replied = script.replied + 1
  script.reply[script.replied] = value
end

-- Returns whether a block is in force, or the key can hold no more leases.
local function read(limit, leases, op, amount, detail)
  local meter = limit.meter
  limit.used, limit.held, limit.asked = 0, 0, op == TAKE and 1
  if meter then
    local state = meter.advance(limit, get(limit.field), time)
    if op == REFUND then
      meter.refund(limit, state, amount)
    elseif op == GIVE_BACK and time.now < detail + limit.window then
      meter.give_back(limit, state, time, amount, math.max(time.now - detail, 0))
    end
    limit.state, limit.used = state, meter.used(limit, state)
    limit.asked = (op == HIT or op == TAKE) and amount or op == UP_TO and math.min(amount, 1)
  end

  local is_barred = false
  if limit.blocks then
    module('block').advance(limit, time.now)
    is_barred = limit.asked and module('block').left(limit, time.now) > 0
  end
  if leases then
    local own = op == TAKE and leases.share_of(limit, detail[1])
    limit.held = leases.held_of(limit) - (own or 0)
    limit.used = math.min(limit.used + limit.held, CEILING)
    -- A take whose lease is held already is admitted.
    if own then
      limit.refuses = false
      return false
    end
    is_barred = is_barred or op == TAKE and leases.is_full()
  end
  limit.refuses = is_barred or limit.asked and limit.used + limit.asked > limit.capacity
  return is_barred
end

-- Whether a hit counts on a limit.
local function counts(limit, leases, commit, fits, is_barred)
  if commit == TRIAL then
    return false
  elseif leases then
    -- On a rule with leases, a hit is the cost of work that has been done.
    return true
  elseif limit.charging == 'always' then
    return not is_barred
  elseif commit == REFUSED or commit == UNSERVED and limit.charging == 'served' then
    return false
  end
  return fits
end

-- The time until a limit's hits have aged enough to leave room for what was asked.
local function wait_for_hits(limit, used)
  local meter, room = limit.meter, limit.capacity - limit.asked
  if room < 0 then
    -- It is too large ever to pass.
    return limit.algorithm == 'fixed_window' and meter.wait(limit, limit.state, time) or limit.window
  end
  return used > room and meter.wait(limit, limit.state, time, room) or 0
end

-- Returns the limit's reset, its retry, its block, and how much longer it needs the key.
local function waits(limit, leases, op)
  local meter, used, retry, block, life = limit.meter, 0, 0, 0, 0
  local reset
  if meter then
    used, reset = meter.used(limit, limit.state), meter.wait(limit, limit.state, time, 0)
    retry = limit.asked and wait_for_hits(limit, used) or 0
    life = used > 0 and reset or 0
  else
    reset = leases.until_last_expiry(time.now)
  end
  if leases and limit.asked then
    local has_shares = limit.held > 0 or not meter
    local lacks_room = used + limit.held + limit.asked > limit.capacity
    if has_shares and lacks_room or op == TAKE and leases.is_full() then
      retry = math.max(retry, UNTIL_A_RELEASE)
    end
  end
  if limit.blocks then
    block = module('block').left(limit, time.now)
    retry = limit.asked and math.max(retry, block) or retry
    life = math.max(life, module('block').life(limit, time.now))
  end
  return reset, retry, block, life
end

local function reply_with_snapshot(policy)
  append(time.now)
  append(time.now - time.clock)
  for _, limit in ipairs(policy) do
    for _, number in ipairs(limit.state) do
      append(number)
    end
  end
end

-- `detail` is a late hit's age, the time of hits to give back, or a lease's id and call. Returns
-- whether every limit has room. Each limit keeps whether it `refuses`, and what was `added`.
function step.apply(counter, policy, op, commit, amount, detail)
  turn_to(counter)
  hash.allow_sweeps()
  local leases = policy.lease_time and module('leases')
  local expired = leases and leases.open()
  if op == RELEASE then
    leases.release(detail[1], time.now)
  elseif op == UNDO then
    leases.undo(detail[1], detail[2], time.now)
  end

  local fits, is_barred, is_guarded = true, false, leases
  for position = 1, #policy do
    local limit = policy[position]
    is_barred = read(limit, leases, op, amount, detail) or is_barred
    fits, is_guarded = fits and not limit.refuses, is_guarded or limit.blocks
  end

  local takes = op == TAKE and fits and (commit == ALONE or commit == SERVED)
  if takes then
    leases.take(detail[1], amount, detail[2], time.now, policy.lease_time)
  end
  append(time.now)
  for position = 1, #policy do
    local limit, added = policy[position], 0
    if limit.blocks and limit.refuses and not is_barred and (commit == ALONE or commit == REFUSED) then
      module('block').start(limit, time.now)
    end
    if takes then
      added = limit.asked
    elseif limit.meter then
      if op == LATE or op == HIT and counts(limit, leases, commit, fits, is_barred) then
        added = amount
      elseif op == UP_TO and counts(limit, leases, commit, fits, is_barred) then
        added = math.min(amount, math.max(limit.capacity - limit.used, 0))
      end
      if added > 0 then
        limit.meter.charge(limit, limit.state, time, added, op == LATE and detail or 0)
      end
    end
    if limit.meter then
      set(limit.field, limit.state)
    end
    -- The retry of a take that fits finds its own lease.
    limit.added, limit.asked = added, not (op == TAKE and fits) and limit.asked

    local reset, retry, block, life = waits(limit, leases, op)
    local reply, at = script.reply, script.replied
    reply[at + 1], reply[at + 2], reply[at + 3] = limit.used, added, limit.refuses
    reply[at + 4], reply[at + 5], script.replied = reset, retry, at + 5
    if is_guarded then
      reply[at + 6], reply[at + 7], script.replied = limit.held, block, at + 7
    end
    counter.life = math.max(counter.life, life)
  end
  if is_guarded then
    append(expired or 0)
  end
  if leases then
    counter.life = math.max(counter.life, leases.life(time.now))
  end
  if op == SNAPSHOT then
    reply_with_snapshot(policy)
  end
  return fits
end

return step
