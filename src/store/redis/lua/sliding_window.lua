-- A window cut into slices. It mirrors src/algorithm/sliding_window.rs.
-- The state is one count more than there are slices, oldest first, and then the newest's number.

local WINDOW, SLICES = 2, 5
local CEILING = 2 ^ 53
-- See gcra_repay.lua.
local AS_DOUBLE = 1.0

-- The slice that holds `at`, and what is left of it, scaled so that a slice measures one window.
local function position(limit, at)
  local window, slices = AS_DOUBLE * limit[WINDOW], limit[SLICES]
  local offset = math.fmod(at, window)
  local in_window = math.floor(offset * slices / window)
  local left = (in_window + 1) * window - offset * slices
  return (at - offset) / window * slices + in_window, left < window and left or window
end

local function advance(limit, state, now)
  local kept, slice = limit[SLICES] + 1, position(limit, now)
  local passed = state and slice - state[kept + 1] or kept
  state = state or {}
  if passed > 0 then
    for index = 1, kept do
      state[index] = index + passed <= kept and state[index + passed] or 0
    end
  end
  state[kept + 1] = slice
  return state
end

local function used(limit, state, now)
  local sum = state[1]
  if sum > 0 then
    local _, left = position(limit, now)
    sum = math.min(math.ceil(sum * left / limit[WINDOW]), sum)
  end
  for index = 2, limit[SLICES] + 1 do
    sum = sum + state[index]
  end
  return sum < CEILING and sum or CEILING
end

-- The place in the state of the slice that was the present one `age` ago.
local function index_at(limit, state, age, now)
  local newest = limit[SLICES] + 1
  local slices_ago = age > 0 and state[newest + 1] - position(limit, math.max(now - age, 0)) or 0
  return newest - slices_ago
end

local function charge(limit, state, hits, age, now)
  local index = index_at(limit, state, age, now)
  if index >= 1 then
    local count = state[index] + hits
    state[index] = count < CEILING and count or CEILING
  end
end

local function wait(limit, state, target, now)
  local window, slices, room = AS_DOUBLE * limit[WINDOW], limit[SLICES], target
  if target < 0 then
    return window
  end
  for index = slices + 1, 1, -1 do
    local count = state[index]
    if count > room then
      -- The wait ends while this slice is the oldest, as its weight falls to the room.
      local overlap = room > 0 and math.floor(room * window / count) or 0
      local _, left = position(limit, now)
      local scaled_wait = (index - 1) * window + left - overlap
      return scaled_wait > 0 and math.ceil(scaled_wait / slices) or 0
    end
    room = room - count
  end
  return 0
end

local function refund(limit, state, amount)
  for index = limit[SLICES] + 1, 1, -1 do
    local taken = math.min(amount, state[index])
    state[index] = state[index] - taken
    amount = amount - taken
  end
end

local function give_back(limit, state, hits, age, now)
  local index = index_at(limit, state, age, now)
  if index >= 1 then
    state[index] = state[index] - math.min(hits, state[index])
  end
end

return advance, used, charge, wait, refund, give_back
