-- The leases on one key. It mirrors src/algorithm/leases.rs, which gives the reasons for the bounds.
--
-- `L`      how many leases there are, the hits that they hold, their queues, and the numbers of
--          the oldest remembered release and of the next.
-- `L<id>`  a lease. Those with one `lease_time` form a linked queue, in the order of their expiry,
--          so nothing here takes longer when more are held.
-- `R<id>`  until when a release that came before its take is remembered.
-- `Q<n>`   the id and the time of the nth such release.

local hash = (...).hash

local COUNT, HELD, QUEUES, OLDEST_RELEASE, NEXT_RELEASE = 1, 2, 3, 4, 5
local LEASE_TIME, HEAD, TAIL = 1, 2, 3
local EXPIRES, HITS, CALL, QUEUE, BEFORE, AFTER = 1, 2, 3, 4, 5, 6
local NONE = ''
local CEILING, MOST_LEASES, MOST_RELEASES, LEASES_IN_A_WAIT = 2 ^ 53, 100000, 1000, 16
local REMEMBER_RELEASE, LINGER = 5e6, 600e6

local leases = {}
local state

local function lease_of(id)
  return hash.get('L' .. id)
end

local function link(id, side, neighbour)
  local lease = lease_of(id)
  lease[side] = neighbour
  hash.set('L' .. id, lease)
end

local function queue_for(lease_time)
  for position, queue in ipairs(state[QUEUES]) do
    if queue[LEASE_TIME] == lease_time then
      return queue, position
    end
  end
end

local function remove(id, lease)
  local queue, position = queue_for(lease[QUEUE])
  if lease[BEFORE] == NONE then
    queue[HEAD] = lease[AFTER]
  else
    link(lease[BEFORE], AFTER, lease[AFTER])
  end
  if lease[AFTER] == NONE then
    queue[TAIL] = lease[BEFORE]
  else
    link(lease[AFTER], BEFORE, lease[BEFORE])
  end
  if queue[HEAD] == NONE then
    table.remove(state[QUEUES], position)
  end
  hash.delete('L' .. id)
  state[COUNT], state[HELD] = state[COUNT] - 1, state[HELD] - lease[HITS]
end

local function release_at(number)
  return unpack(hash.get('Q' .. number))
end

local function forget_oldest_release()
  local id, remembered_until = release_at(state[OLDEST_RELEASE])
  -- The same id may have been released again since.
  if hash.get('R' .. id) == remembered_until then
    hash.delete('R' .. id)
  end
  hash.delete('Q' .. state[OLDEST_RELEASE])
  state[OLDEST_RELEASE] = state[OLDEST_RELEASE] + 1
end

local function is_released(id, now)
  return (hash.get('R' .. id) or 0) > now
end

-- Returns how many leases have expired. Of very many, some are left for the next charges.
function leases.advance(now)
  state = hash.get('L') or { 0, 0, {}, 0, 0 }
  hash.set('L', state)
  local expired = 0
  for position = #state[QUEUES], 1, -1 do
    local queue = state[QUEUES][position]
    while queue[HEAD] ~= NONE and lease_of(queue[HEAD])[EXPIRES] <= now and hash.may_sweep() do
      remove(queue[HEAD], lease_of(queue[HEAD]))
      expired = expired + 1
    end
  end
  while state[OLDEST_RELEASE] < state[NEXT_RELEASE] do
    local _, remembered_until = release_at(state[OLDEST_RELEASE])
    if remembered_until > now or not hash.may_sweep() then
      break
    end
    forget_oldest_release()
  end
  return expired
end

local function share(limit, lease)
  return limit.algorithm == 'in_flight' and 1 or lease[HITS]
end

-- What one lease holds of a limit, or false if there is no such lease.
function leases.share_of(limit, id)
  local lease = lease_of(id)
  return lease and share(limit, lease)
end

function leases.held_of(limit)
  return state[limit.algorithm == 'in_flight' and COUNT or HELD]
end

function leases.is_full()
  return state[COUNT] >= MOST_LEASES
end

function leases.take(id, hits, call, now, lease_time)
  if lease_of(id) or is_released(id, now) then
    return
  end
  local queue = queue_for(lease_time)
  if queue then
    link(queue[TAIL], AFTER, id)
  else
    queue = { lease_time, id, NONE }
    table.insert(state[QUEUES], queue)
  end
  hits = math.min(hits, CEILING - state[HELD])
  hash.set('L' .. id, { now + lease_time, hits, call, lease_time, queue[TAIL], NONE })
  queue[TAIL] = id
  state[COUNT], state[HELD] = state[COUNT] + 1, state[HELD] + hits
end

function leases.release(id, now)
  local lease = lease_of(id)
  if lease then
    return remove(id, lease)
  elseif is_released(id, now) then
    return
  end
  if state[NEXT_RELEASE] - state[OLDEST_RELEASE] >= MOST_RELEASES then
    forget_oldest_release()
  end
  hash.set('R' .. id, now + REMEMBER_RELEASE)
  hash.set('Q' .. state[NEXT_RELEASE], { id, now + REMEMBER_RELEASE })
  state[NEXT_RELEASE] = state[NEXT_RELEASE] + 1
end

function leases.undo(id, call)
  local lease = lease_of(id)
  if lease and lease[CALL] == call then
    remove(id, lease)
  end
end

-- Among one lease of each queue, the position of the one that expires first.
local function soonest_of(ids)
  local soonest
  for position, id in ipairs(ids) do
    if id ~= NONE and not (soonest and lease_of(ids[soonest])[EXPIRES] <= lease_of(id)[EXPIRES]) then
      soonest = position
    end
  end
  return soonest
end

local function heads()
  local ids = {}
  for position, queue in ipairs(state[QUEUES]) do
    ids[position] = queue[HEAD]
  end
  return ids
end

function leases.until_first_expiry(now)
  local ids = heads()
  local soonest = soonest_of(ids)
  return soonest and math.max(lease_of(ids[soonest])[EXPIRES] - now, 0) or 0
end

function leases.until_last_expiry(now)
  local latest = now
  for _, queue in ipairs(state[QUEUES]) do
    latest = math.max(latest, lease_of(queue[TAIL])[EXPIRES])
  end
  return latest - now
end

-- Each time that less of a limit will be held, it gives how long from now that is, and how much.
function leases.outlook(limit, now)
  local held, ids, steps = leases.held_of(limit), heads(), -1
  return function()
    steps = steps + 1
    if steps == 0 then
      return 0, held
    elseif held == 0 then
      return nil
    end
    local soonest = steps <= LEASES_IN_A_WAIT and soonest_of(ids)
    if not soonest then
      held = 0
      return leases.until_last_expiry(now), 0
    end
    local lease = lease_of(ids[soonest])
    held, ids[soonest] = held - share(limit, lease), lease[AFTER]
    return math.max(lease[EXPIRES] - now, 0), held
  end
end

function leases.life(now)
  if state[COUNT] > 0 then
    return leases.until_last_expiry(now) + LINGER
  elseif state[OLDEST_RELEASE] == state[NEXT_RELEASE] then
    return 0
  end
  local _, remembered_until = release_at(state[NEXT_RELEASE] - 1)
  return math.max(remembered_until - now, 0)
end

return leases
