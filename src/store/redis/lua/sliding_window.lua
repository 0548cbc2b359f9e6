-- A window cut into slices. It mirrors src/algorithm/sliding_window.rs.
-- The state is one count more than there are slices, oldest first, and then the newest's number.

local CEILING = 2 ^ 53
local floor, ceil, min = math.floor, math.ceil, math.min

local sliding_window = {}

-- The slice that holds `at`, and what is left of it, scaled so that a slice measures one window.
local function position(limit, at)
  local window, slices = limit.window, limit.slices
  local offset = math.fmod(at, window)
  local in_window = floor(offset * slices / window)
  local left = min((in_window + 1) * window - offset * slices, window)
  return (at - offset) / window * slices + in_window, left
end

function sliding_window.advance(limit, state, time)
  -- The keys of one call nearly always have the same time.
  if limit.placed_at ~= time.now then
    limit.placed_at = time.now
    limit.slice, limit.left = position(limit, time.now)
  end
  local kept = limit.slices + 1
  local passed = state and limit.slice - state[kept + 1] or kept
  state = state or {}
  if passed > 0 then
    for index = 1, kept do
      state[index] = index + passed <= kept and state[index + passed] or 0
    end
  end
  state[kept + 1] = limit.slice
  return state
end

function sliding_window.used(limit, state)
  local used = state[1]
  if used > 0 then
    used = min(ceil(used * limit.left / limit.window), used)
  end
  for index = 2, limit.slices + 1 do
    used = used + state[index]
  end
  return used < CEILING and used or CEILING
end

-- The place in the state of the slice that was the present one `age` ago.
local function index_at(limit, time, age)
  local slices_ago = age > 0 and limit.slice - position(limit, math.max(time.now - age, 0)) or 0
  return limit.slices + 1 - slices_ago
end

function sliding_window.charge(limit, state, time, hits, age)
  local index = index_at(limit, time, age)
  if index >= 1 then
    local count = state[index] + hits
    state[index] = count < CEILING and count or CEILING
  end
end

function sliding_window.refund(limit, state, amount)
  for index = limit.slices + 1, 1, -1 do
    local taken = min(amount, state[index])
    state[index] = state[index] - taken
    amount = amount - taken
  end
end

function sliding_window.give_back(limit, state, time, hits, age)
  local index = index_at(limit, time, age)
  if index >= 1 then
    state[index] = state[index] - min(hits, state[index])
  end
end

function sliding_window.wait(limit, state, _, target)
  local room = target
  for index = limit.slices + 1, 1, -1 do
    local count = state[index]
    if count > room then
      -- The wait ends while this slice is the oldest, as its weight falls to the room.
      local overlap = room > 0 and floor(room * limit.window / count) or 0
      local scaled_wait = (index - 1) * limit.window + limit.left - overlap
      return scaled_wait > 0 and ceil(scaled_wait / limit.slices) or 0
    end
    room = room - count
  end
  return 0
end

return sliding_window
