-- Keeps a client refused for a set time. It mirrors src/algorithm/block.rs.
-- A limit's block has a field of its own: `bf60` for the limit `f60`.

local hash = require('hash')

local FIELD, BLOCKS = 1, 10
local UNTIL, STREAK = 1, 2

local block = {}

local function longest(limit)
  return math.max(unpack(limit[BLOCKS]))
end

local function state_of(limit)
  return hash.get('b' .. limit[FIELD])
end

function block.left(limit, now)
  local state = state_of(limit)
  return state and math.max(state[UNTIL] - now, 0) or 0
end

function block.advance(limit, now)
  local state = state_of(limit)
  if state then
    local length = limit[BLOCKS][math.min(math.max(state[STREAK], 1), #limit[BLOCKS])]
    state[UNTIL] = math.min(state[UNTIL], now + length)
    if now >= state[UNTIL] + longest(limit) then
      state[STREAK] = 0
    end
    hash.set('b' .. limit[FIELD], state)
  end
end

function block.start(limit, now)
  local state = state_of(limit)
  local streak = math.min(#limit[BLOCKS], (state and state[STREAK] or 0) + 1)
  hash.set('b' .. limit[FIELD], { now + limit[BLOCKS][streak], streak })
end

function block.life(limit, now)
  local state = state_of(limit)
  if state and #limit[BLOCKS] > 1 and state[STREAK] > 0 then
    return math.max(state[UNTIL] + longest(limit) - now, 0)
  end
  return block.left(limit, now)
end

return block
