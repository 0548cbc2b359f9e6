-- The leases on one key. It mirrors src/algorithm/leases.rs, which gives the reasons for the bounds.
--
-- `L`      how many leases there are, the hits that they hold, their queues, the numbers of the
--          oldest and the next remembered release, the same for undos, and the expiries that no
--          answer has reported yet. Version 2 knows the first five, and leaves the others alone.
-- `L<id>`  a lease. Those with one `lease_time` form a linked queue, in the order of their expiry,
--          so nothing here takes longer when more are held.
-- `R<id>`  until when a release that came before its take is remembered.
-- `Q<n>`   the id and the time of the nth such release.
-- `U<call>` and `V<n>` are the same for undos.

local hash = require('hash')

local COUNT, HELD, QUEUES, OLDEST_RELEASE, NEXT_RELEASE = 1, 2, 3, 4, 5
local OLDEST_UNDO, NEXT_UNDO, UNREPORTED = 6, 7, 8
local LEASE_TIME, HEAD, TAIL = 1, 2, 3
local EXPIRES, HITS, CALL, QUEUE, BEFORE, AFTER, REPEATS = 1, 2, 3, 4, 5, 6, 7
local NONE, NO_CALL = '', 0
local CEILING, MOST_LEASES, MOST_REMEMBERED, MOST_REPEATS = 2 ^ 53, 100000, 1000, 7
local REMEMBER_RELEASE, REMEMBER_UNDO, LINGER = 5e6, 30e6, 600e6

-- What is remembered until its take comes.
local releases = { by_id = 'R', by_number = 'Q', oldest = OLDEST_RELEASE, next = NEXT_RELEASE }
local undos = { by_id = 'U', by_number = 'V', oldest = OLDEST_UNDO, next = NEXT_UNDO }

local get, set = hash.get, hash.set
local leases = {}
local state

local function link(id, side, neighbour)
  local field = 'L' .. id
  local lease = get(field)
  lease[side] = neighbour
  set(field, lease)
end

local function queue_for(lease_time)
  local queues = state[QUEUES]
  for position = 1, #queues do
    if queues[position][LEASE_TIME] == lease_time then
      return queues[position], position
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

local function remembered_at(list, number)
  return unpack(get(list.by_number .. number))
end

local function forget_oldest(list)
  local id, remembered_until = remembered_at(list, state[list.oldest])
  -- The same id may have been remembered again since.
  if get(list.by_id .. id) == remembered_until then
    hash.delete(list.by_id .. id)
  end
  hash.delete(list.by_number .. state[list.oldest])
  state[list.oldest] = state[list.oldest] + 1
end

local function is_empty(list)
  return state[list.oldest] == state[list.next]
end

local function remembers_any()
  return state[OLDEST_RELEASE] < state[NEXT_RELEASE] or state[OLDEST_UNDO] < state[NEXT_UNDO]
end

local function remembers(list, id, now)
  return not is_empty(list) and (get(list.by_id .. id) or 0) > now
end

local function remember(list, id, now, length)
  if remembers(list, id, now) then
    return
  elseif state[list.next] - state[list.oldest] >= MOST_REMEMBERED then
    forget_oldest(list)
  end
  set(list.by_id .. id, now + length)
  set(list.by_number .. state[list.next], { id, now + length })
  state[list.next] = state[list.next] + 1
end

local function forget_old(list, now)
  while not is_empty(list) and select(2, remembered_at(list, state[list.oldest])) <= now and hash.may_sweep() do
    forget_oldest(list)
  end
end

local function until_forgotten(list, now)
  return is_empty(list) and 0 or select(2, remembered_at(list, state[list.next] - 1)) - now
end

-- Reads both ends of a queue. A lease is added at its tail, but of its head the first item will do.
local function has_expired(queue, now)
  local tail = 'L' .. queue[TAIL]
  local stored = hash.fetch('L' .. queue[HEAD], tail)
  hash.learn(tail, stored[2])
  return cmsgpack.unpack(stored[1]:sub(2)) <= now
end

local function sweep_queue(queue, now)
  while queue[HEAD] ~= NONE and get('L' .. queue[HEAD])[EXPIRES] <= now do
    if not hash.may_sweep() then
      return false
    end
    remove(queue[HEAD], get('L' .. queue[HEAD]))
    state[UNREPORTED] = state[UNREPORTED] + 1
  end
  return true
end

-- Whether it has removed all the leases that have expired. Very many take several calls. It must
-- come before any change to the key's leases.
function leases.sweep(now)
  state = get('L') or { 0, 0, {}, 0, 0, 0, 0, 0 }
  if not state[UNREPORTED] then
    state[OLDEST_UNDO], state[NEXT_UNDO], state[UNREPORTED] = 0, 0, 0
  end
  set('L', state)
  for position = #state[QUEUES], 1, -1 do
    local queue = state[QUEUES][position]
    if has_expired(queue, now) and not sweep_queue(queue, now) then
      return false
    end
  end
  if remembers_any() then
    forget_old(releases, now)
    forget_old(undos, now)
  end
  return true
end

-- Turns to the leases of the present key, which has been swept. Returns how many have expired.
function leases.open()
  state = get('L')
  local expired = state[UNREPORTED]
  state[UNREPORTED] = 0
  return expired
end

-- The places and the hits that are held, by all the leases but `own_id`. Then whether that one
-- exists, and whether the key can hold no more.
function leases.held(own_id)
  local own, is_full = own_id and get('L' .. own_id), state[COUNT] >= MOST_LEASES
  if own then
    return state[COUNT] - 1, state[HELD] - own[HITS], true, is_full
  end
  return state[COUNT], state[HELD], false, is_full
end

local function take_again(id, lease, call)
  local repeats = lease[REPEATS] or {}
  if #repeats < MOST_REPEATS then
    repeats[#repeats + 1] = call
  else
    lease[CALL] = NO_CALL
  end
  lease[REPEATS] = repeats
  set('L' .. id, lease)
end

function leases.take(id, hits, call, now, lease_time)
  local field = 'L' .. id
  local held = get(field)
  if remembers_any() and (remembers(releases, id, now) or remembers(undos, call, now)) then
    return
  elseif held then
    return take_again(id, held, call)
  end
  local queue = queue_for(lease_time)
  if queue then
    link(queue[TAIL], AFTER, id)
  else
    queue = { lease_time, id, NONE }
    table.insert(state[QUEUES], queue)
  end
  hits = math.min(hits, CEILING - state[HELD])
  set(field, { now + lease_time, hits, call, lease_time, queue[TAIL], NONE })
  queue[TAIL] = id
  state[COUNT], state[HELD] = state[COUNT] + 1, state[HELD] + hits
end

function leases.release(id, now)
  local lease = get('L' .. id)
  if lease then
    remove(id, lease)
  else
    remember(releases, id, now, REMEMBER_RELEASE)
  end
end

-- Returns whether the call had taken the lease.
local function drop_call(id, lease, call)
  local repeats = lease[REPEATS] or {}
  if lease[CALL] == call and #repeats == 0 then
    remove(id, lease)
    return true
  end
  set('L' .. id, lease)
  if lease[CALL] == call then
    lease[CALL] = table.remove(repeats)
    return true
  end
  for position, other in ipairs(repeats) do
    if other == call then
      table.remove(repeats, position)
      return true
    end
  end
end

function leases.undo(id, call, now)
  local lease = get('L' .. id)
  if not (lease and drop_call(id, lease, call)) then
    remember(undos, call, now, REMEMBER_UNDO)
  end
end

-- The time until the last lease expires, and how much longer the leases need their key.
function leases.waits(now)
  if state[COUNT] == 0 then
    return 0, math.max(until_forgotten(releases, now), until_forgotten(undos, now), 0)
  end
  local queues, latest = state[QUEUES], now
  for position = 1, #queues do
    local expires = get('L' .. queues[position][TAIL])[EXPIRES]
    latest = expires > latest and expires or latest
  end
  return latest - now, latest - now + LINGER
end

return leases
