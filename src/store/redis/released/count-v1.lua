-- Applies one hit, look or refund to all the limits of one rule. It mirrors src/algorithm/.
--
-- `clock`, in microseconds, is defined by a line that is put before this text.
-- KEYS[1]  a hash. Field `t` is the key's own time; each limit has a field named by its
--          algorithm and window; a log has one more field for each entry. Values are MessagePack.
-- ARGV     the hits, the refund, and then six values for each limit: algorithm, window in
--          seconds, requests, burst or slices, 1 to charge always, and calendar months or 0.
-- Returns  for each limit, the amount in use and the wait in microseconds.

local key, addend, refund = KEYS[1], tonumber(ARGV[1]), tonumber(ARGV[2])
local CEILING, SECOND, LONGEST_WAIT = 2 ^ 53, 1e6, 630720000e6
local floor, ceil, min, max, fmod = math.floor, math.ceil, math.min, math.max, math.fmod
local pack, unpack_state = cmsgpack.pack, cmsgpack.unpack
local now

local function add(count, amount)
  return min(count + amount, CEILING)
end

-- Each algorithm gives: advance, used, charge, refund and wait. Only those in use are built.
local algorithms = {}

function algorithms.f()
  local function month_start(index)
    local year, month = 1970 + floor((index - 2) / 12), (index - 2) % 12 -- Years start in March here.
    local days = year * 365 + floor(year / 4) - floor(year / 100) + floor(year / 400) + floor((153 * month + 2) / 5)
    return (days - 719468) * 86400 * SECOND
  end
  local function window_end(limit)
    if limit.months == 0 then
      return now - fmod(now, limit.window) + limit.window
    end
    local index = floor(now / (2629746 * SECOND)) + 1
    while month_start(index) > now do
      index = index - 1
    end
    return month_start(index - index % limit.months + limit.months)
  end
  -- State: the window's end, and its count.
  return {
    advance = function(limit, state)
      if state and now < state[1] then
        return state
      end
      return { window_end(limit), 0 }
    end,
    used = function(_, state)
      return state[2]
    end,
    charge = function(_, state)
      state[2] = add(state[2], addend)
    end,
    refund = function(_, state)
      state[2] = max(state[2] - refund, 0)
    end,
    wait = function(_, state)
      return state[1] - now
    end,
  }
end

function algorithms.l()
  local function read(limit, index)
    local entry = unpack_state(redis.call('HGET', key, limit.field .. ':' .. index))
    return entry[1], entry[2]
  end
  local function write(limit, index, time, hits)
    if hits == 0 then
      redis.call('HDEL', key, limit.field .. ':' .. index)
    else
      redis.call('HSET', key, limit.field .. ':' .. index, pack({ time, hits }))
    end
  end
  local function drop_oldest_while(limit, state, unneeded)
    while state[1] < state[2] do
      local time, hits = read(limit, state[1])
      if not unneeded(time, state[3] - hits) then
        return time, hits
      end
      write(limit, state[1], time, 0)
      state[1], state[3] = state[1] + 1, state[3] - hits
    end
  end
  -- State: the index of the oldest entry, one past that of the newest, and their total.
  return {
    advance = function(limit, state)
      state = state or { 0, 0, 0 }
      drop_oldest_while(limit, state, function(time)
        return time + limit.window <= now
      end)
      return state
    end,
    used = function(_, state)
      return state[3]
    end,
    charge = function(limit, state)
      if state[3] > limit.requests - addend then
        local time, hits = drop_oldest_while(limit, state, function(_, newer)
          return newer > limit.requests - addend
        end)
        local excess = addend - (CEILING - state[3])
        if excess > 0 then
          write(limit, state[1], time, hits - excess)
          state[3] = state[3] - excess
        end
      end
      write(limit, state[2], now, addend)
      state[2], state[3] = state[2] + 1, state[3] + addend
    end,
    refund = function(limit, state)
      local amount = refund
      while amount > 0 and state[1] < state[2] do
        local time, hits = read(limit, state[2] - 1)
        local taken = min(amount, hits)
        write(limit, state[2] - 1, time, hits - taken)
        amount, state[3] = amount - taken, state[3] - taken
        if taken == hits then
          state[2] = state[2] - 1
        end
      end
    end,
    wait = function(limit, state, target)
      local left = state[3]
      if left <= target then
        return 0
      end
      for index = target == 0 and state[2] - 1 or state[1], state[2] - 1 do
        local time, hits = read(limit, index)
        left = left - hits
        if target == 0 or left <= target then
          return time + limit.window - now
        end
      end
    end,
  }
end

function algorithms.w()
  -- State: one count more than there are slices, oldest first, and then the newest slice's number.
  return {
    advance = function(limit, state)
      local slices, window = limit.size, limit.window
      local offset = fmod(now, window)
      local slice = floor(offset * slices / window)
      limit.overlap = min((slice + 1) * window - offset * slices, window)
      slice = (now - offset) / window * slices + slice
      local passed = state and max(slice - state[slices + 2], 0) or slices + 1
      local moved = {}
      for age = 1, slices + 1 do
        moved[age] = age + passed <= slices + 1 and state[age + passed] or 0
      end
      moved[slices + 2] = slice
      return moved
    end,
    used = function(limit, state)
      local used = min(ceil(state[1] * limit.overlap / limit.window), state[1])
      for age = 2, limit.size + 1 do
        used = add(used, state[age])
      end
      return used
    end,
    charge = function(limit, state)
      state[limit.size + 1] = add(state[limit.size + 1], addend)
    end,
    refund = function(limit, state)
      local amount = refund
      for age = limit.size + 1, 1, -1 do
        local taken = min(amount, state[age])
        state[age], amount = state[age] - taken, amount - taken
      end
    end,
    wait = function(limit, state, room)
      for age = limit.size + 1, 1, -1 do
        if state[age] > room then
          local overlap = floor(room * limit.window / state[age])
          return max(ceil(((age - 1) * limit.window + limit.overlap - overlap) / limit.size), 0)
        end
        room = room - state[age]
      end
      return 0
    end,
  }
end

function algorithms.g()
  -- State: the debt, the anchor, what has been repaid since, and the rate at the anchor.
  return {
    advance = function(limit, state)
      state = state or { 0, 0, 0, 0 }
      local elapsed, rate = max(now - state[2], 0), state[4]
      local rest = fmod(elapsed, limit.window)
      local repaid = floor(rest * rate / limit.window)
      local debt = max(state[1] - max((elapsed - rest) / limit.window * rate - state[3] + repaid, 0), 0)
      if debt == 0 or rate ~= limit.requests then
        return { debt, now, 0, limit.requests }
      end
      return { debt, now - rest, repaid, rate }
    end,
    used = function(_, state)
      return state[1]
    end,
    charge = function(limit, state)
      local most = add(limit.capacity, limit.requests)
      state[1] = add(state[1], addend)
      if state[1] > most then
        state[1], state[2], state[3] = most, now, 0
      end
    end,
    refund = function(_, state)
      state[1] = max(state[1] - refund, 0)
    end,
    wait = function(limit, state, target)
      if state[1] <= target then
        return 0
      elseif state[4] == 0 then
        return limit.window
      end
      local after_anchor = ceil((state[3] + (state[1] - target)) * limit.window / state[4])
      return min(max(after_anchor - (now - state[2]), 0), LONGEST_WAIT)
    end,
  }
end

local limits, fields = {}, { 't' }
for at = 3, #ARGV, 6 do
  local kind, requests, size = ARGV[at], tonumber(ARGV[at + 2]), tonumber(ARGV[at + 3])
  local limit = {
    kind = kind,
    meter = algorithms[kind](),
    field = kind .. ARGV[at + 1] .. (kind == 'w' and '/' .. ARGV[at + 3] or ''),
    window = tonumber(ARGV[at + 1]) * SECOND,
    requests = requests,
    size = size,
    capacity = kind == 'g' and size or requests,
    always = ARGV[at + 4] == '1',
    months = tonumber(ARGV[at + 5]),
  }
  limits[#limits + 1], fields[#fields + 1] = limit, limit.field
end
local stored = redis.call('HMGET', key, unpack(fields))

-- The key's time never runs backwards. A large step back is absorbed, so that counts go on ageing.
local time = stored[1] and unpack_state(stored[1]) or { 0, 0 }
local behind = time[1] - (clock + time[2])
if behind > SECOND then
  time[2] = time[2] + behind
end
now = max(time[1], clock + time[2])
time[1] = now

local admitted = true
for index, limit in ipairs(limits) do
  local state = limit.meter.advance(limit, stored[index + 1] and unpack_state(stored[index + 1]))
  if refund > 0 then
    limit.meter.refund(limit, state)
  end
  limit.state, limit.used = state, limit.meter.used(limit, state)
  limit.refuses = refund == 0 and add(limit.used, addend) > limit.capacity
  admitted = admitted and not limit.refuses
end

local reply, changes, life = {}, { 't', pack(time) }, 0
for index, limit in ipairs(limits) do
  local meter, state = limit.meter, limit.state
  if addend > 0 and (admitted or limit.always) then
    meter.charge(limit, state)
  end
  local wait = meter.wait(limit, state, 0)
  if meter.used(limit, state) > 0 then
    life = max(life, wait)
  end
  if limit.refuses and limit.kind ~= 'f' then
    wait = addend > limit.capacity and limit.window or meter.wait(limit, state, limit.capacity - addend)
  end
  reply[2 * index - 1], reply[2 * index] = limit.used, wait
  changes[2 * index + 1], changes[2 * index + 2] = limit.field, pack(state)
end

-- A look at an unused key leaves nothing behind.
if stored[1] or life > 0 then
  redis.call('HSET', key, unpack(changes))
  local expiry = ceil(life / 1000) + 1000
  if redis.call('PTTL', key) < expiry then
    redis.call('PEXPIRE', key, expiry)
  end
end
return reply
