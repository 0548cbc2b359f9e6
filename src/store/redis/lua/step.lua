-- One operation on one key: every limit is read, and then every limit is charged. It mirrors
-- src/algorithm/step.rs, and adds each limit's reading to the reply.

local script = ...

local HIT, TRIAL, REFUSED, UP_TO, TAKE = 1, 2, 3, 4, 5
local REFUND, LATE, SNAPSHOT, RELEASE, UNDO = 6, 7, 8, 9, 10
local BY_COUNT, BARRED, ALREADY_HELD = 0, 1, 2
local CEILING = 2 ^ 53

local function module(name)
  script[name] = script[name] or script.module(name, script)
  return script[name]
end

-- The script has the key's `now` and `clock`.
local time, reply, hash = script, script.reply, module('hash')
local get, set = hash.get, hash.set
local step = {}

-- Reads the fields that a policy is sure to need, and returns the key's own time if it has one.
function step.open(key, policy)
  if not policy.fields then
    policy.fields = { 't', policy.lease_time and 'L' or nil }
    for _, limit in ipairs(policy) do
      table.insert(policy.fields, limit.field)
      if limit.blocks then
        table.insert(policy.fields, 'b' .. limit.field)
      end
    end
  end
  hash.open(key, policy.fields)
  return get('t')
end

function step.save(own_time)
  set('t', own_time)
  hash.save()
end

local function has_guards(policy)
  for position = 1, #policy do
    if policy[position].blocks then
      return true
    end
  end
  return policy.lease_time
end

local function reply_with_snapshot(policy)
  local at = script.replied + 2
  reply[at - 1], reply[at] = time.now, time.now - time.clock
  for _, limit in ipairs(policy) do
    for _, number in ipairs(limit.state) do
      at = at + 1
      reply[at] = number
    end
  end
  script.replied = at
end

-- The time until a limit has room for what was asked, as its hits age and its leases expire.
local function retry(limit, used, leases)
  local meter, room = limit.meter, limit.capacity - limit.asked
  if room < 0 then
    -- It is too large ever to pass.
    return limit.algorithm == 'fixed_window' and meter.wait(limit, limit.state, time) or limit.window
  elseif not leases then
    return meter.wait(limit, limit.state, time, room)
  end
  local shortest = math.huge
  for after, held in leases.outlook(limit, time.now) do
    if held <= room then
      local for_hits = used > room - held and meter.wait(limit, limit.state, time, room - held) or 0
      shortest = math.min(shortest, math.max(after, for_hits))
      if for_hits <= after then
        break
      end
    end
  end
  return shortest
end

-- Reads a limit's block, and what leases hold of it. `lease` is the one that is to be taken.
local function read_guards(limit, leases, lease)
  limit.ruling, limit.held = BY_COUNT, 0
  if limit.blocks then
    local block = module('block')
    block.advance(limit, time.now)
    if block.left(limit, time.now) > 0 then
      limit.ruling = BARRED
    end
  end
  if not leases then
    return
  end
  local own = lease and leases.share_of(limit, lease)
  limit.held = leases.held_of(limit) - (own or 0)
  limit.used = math.min(limit.used + limit.held, CEILING)
  if own then
    limit.ruling = ALREADY_HELD
  elseif lease and leases.is_full() then
    limit.ruling = BARRED
  end
  if limit.algorithm == 'in_flight' then
    limit.asked = lease and 1
  end
end

-- Completes a limit's reading, and returns how much longer its block needs the key.
local function finish_guards(limit, leases, op, is_refused_take, expired)
  local at, now, life, blocked = script.replied, time.now, 0, 0
  if limit.algorithm == 'in_flight' then
    reply[at - 1] = leases.until_last_expiry(now)
  end
  if is_refused_take and leases.is_full() then
    reply[at] = math.max(reply[at], leases.until_first_expiry(now))
  end
  if limit.blocks then
    blocked, life = module('block').left(limit, now), module('block').life(limit, now)
    if op <= TAKE and limit.ruling ~= ALREADY_HELD then
      reply[at] = math.max(reply[at], blocked)
    end
  end
  reply[at + 1], reply[at + 2], reply[at + 3], reply[at + 4] = limit.ruling, limit.held, blocked, expired
  script.replied = at + 4
  return life
end

local function end_leases(leases, op, lease, call)
  local expired = leases.advance(time.now)
  if op == RELEASE then
    leases.release(lease, time.now)
  elseif op == UNDO then
    leases.undo(lease, call)
  end
  return expired
end

-- `detail` is a late hit's age, or a lease's id and call. Returns how much longer the key is needed.
function step.apply(policy, op, amount, detail)
  hash.allow_sweeps()
  local is_guarded = has_guards(policy)
  local leases, expired = policy.lease_time and module('leases'), 0
  if leases then
    expired = end_leases(leases, op, op >= RELEASE and detail[1], op == UNDO and detail[2])
  end

  local asked = op <= TAKE and (op == UP_TO and amount > 0 and 1 or amount)
  local fits, is_barred = true, false
  for position = 1, #policy do
    local limit = policy[position]
    local meter = limit.meter
    local state = meter.advance(limit, get(limit.field), time)
    if op == REFUND then
      meter.refund(limit, state, amount)
    end
    limit.state, limit.used, limit.asked = state, meter.used(limit, state), asked
    if is_guarded then
      read_guards(limit, leases, op == TAKE and detail[1])
      is_barred = is_barred or asked and limit.ruling == BARRED
    end
    limit.lacks_room = limit.asked and limit.used + limit.asked > limit.capacity and limit.ruling ~= ALREADY_HELD
    if limit.lacks_room then
      fits = false
    elseif op == UP_TO then
      amount = math.min(amount, limit.capacity - limit.used)
    end
  end
  fits = fits and not is_barred
  if op == TAKE and fits then
    leases.take(detail[1], amount, detail[2], time.now, policy.lease_time)
  end

  local life = leases and leases.life(time.now) or 0
  local counts_everywhere = op == LATE or fits and (op == HIT or op == UP_TO)
  local counts_if_always = not is_barred and (op == HIT or op == REFUSED)
  for position = 1, #policy do
    local limit = policy[position]
    local meter, state = limit.meter, limit.state
    if limit.blocks and limit.lacks_room and not is_barred and op ~= TRIAL then
      module('block').start(limit, time.now)
    end
    if amount > 0 and (counts_everywhere or counts_if_always and limit.always) then
      meter.charge(limit, state, time, amount, op == LATE and detail or 0)
    end
    set(limit.field, state)

    local used, reset = meter.used(limit, state), meter.wait(limit, state, time, 0)
    if used > 0 and reset > life then
      life = reset
    end
    -- The retry of an admitted take finds its own lease.
    local must_wait = limit.asked
      and used + (limit.held or 0) + limit.asked > limit.capacity
      and not (op == TAKE and fits)
    local at = script.replied
    reply[at + 1], reply[at + 2], reply[at + 3] = limit.used, reset, must_wait and retry(limit, used, leases) or 0
    script.replied = at + 3
    if is_guarded then
      local is_refused_take = op == TAKE and not fits
      life = math.max(life, finish_guards(limit, leases, op, is_refused_take, position == 1 and expired or 0))
    end
  end
  if op == SNAPSHOT then
    reply_with_snapshot(policy)
  end
  return life
end

return step
