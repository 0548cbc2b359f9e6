-- Windows that follow the clock, and start empty. It mirrors src/algorithm/fixed_window.rs.

local WINDOW, EDGES = 2, 8
local END, COUNT = 1, 2
local CEILING = 2 ^ 53

-- A calendar's windows differ in length, so the replica sends the edges near its own clock.
local function present_window(limit, clock)
  local edges = limit[EDGES]
  if not edges then
    local start = clock - math.fmod(clock, limit[WINDOW])
    return start, start + limit[WINDOW]
  end
  for index = 1, #edges - 1 do
    if edges[index] <= clock and clock < edges[index + 1] then
      return edges[index], edges[index + 1]
    end
  end
  error('the clocks of Redis and of this replica are more than a whole window apart', 0)
end

local function is_in_present_window(limit, age, clock)
  return age == 0 or clock >= present_window(limit, clock) + age
end

local function advance(limit, state, _, clock)
  local _, finish = present_window(limit, clock)
  if not state or clock >= state[END] then
    return { finish, 0 }
  end
  -- If the clock has stepped back, the count goes along to the window that it shows.
  state[END] = finish
  return state
end

local function used(_, state)
  return state[COUNT]
end

local function charge(limit, state, hits, age, _, clock)
  if is_in_present_window(limit, age, clock) then
    state[COUNT] = math.min(state[COUNT] + hits, CEILING)
  end
end

local function wait(_, state, _, _, clock)
  return state[END] - clock
end

local function refund(_, state, amount)
  state[COUNT] = math.max(state[COUNT] - amount, 0)
end

local function give_back(limit, state, hits, age, _, clock)
  if is_in_present_window(limit, age, clock) then
    refund(limit, state, hits)
  end
end

return advance, used, charge, wait, refund, give_back
