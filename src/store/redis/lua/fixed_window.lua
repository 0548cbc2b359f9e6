-- Windows that follow the clock, and start empty. It mirrors src/algorithm/fixed_window.rs.

local END, COUNT = 1, 2
local CEILING = 2 ^ 53

local fixed_window = {}

-- A calendar's windows differ in length, so the replica sends the edges near its own clock.
local function present_window(limit, clock)
  local edges = limit.edges
  if not edges then
    local start = clock - math.fmod(clock, limit.window)
    return start, start + limit.window
  end
  for index = 1, #edges - 1 do
    if edges[index] <= clock and clock < edges[index + 1] then
      return edges[index], edges[index + 1]
    end
  end
  error('the clocks of Redis and of this replica are more than a whole window apart', 0)
end

local function is_in_present_window(limit, time, age)
  return age == 0 or time.clock >= present_window(limit, time.clock) + age
end

function fixed_window.advance(limit, state, time)
  local _, finish = present_window(limit, time.clock)
  if not state or time.clock >= state[END] then
    return { finish, 0 }
  end
  -- If the clock has stepped back, the count goes along to the window that it shows.
  state[END] = finish
  return state
end

function fixed_window.used(_, state)
  return state[COUNT]
end

function fixed_window.charge(limit, state, time, hits, age)
  if is_in_present_window(limit, time, age) then
    state[COUNT] = math.min(state[COUNT] + hits, CEILING)
  end
end

function fixed_window.refund(_, state, amount)
  state[COUNT] = math.max(state[COUNT] - amount, 0)
end

function fixed_window.give_back(limit, state, time, hits, age)
  if is_in_present_window(limit, time, age) then
    fixed_window.refund(limit, state, hits)
  end
end

function fixed_window.wait(_, state, time)
  return state[END] - time.clock
end

return fixed_window
