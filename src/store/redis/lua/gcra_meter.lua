-- GCRA with its state in a list, as the other algorithms have theirs.

local repay, borrow, wait_until = require('gcra')

local WINDOW, REQUESTS, MOST_DEBT = 2, 3, 6
local DEBT, ANCHOR, REPAID, RATE, EXCESS, CAP = 1, 2, 3, 4, 5, 6

local function advance(limit, state, now)
  if not state then
    return { 0, now, 0, limit[REQUESTS] }
  end
  return { repay(limit[WINDOW], limit[REQUESTS], limit[MOST_DEBT], now, unpack(state)) }
end

local function used(_, state)
  return state[DEBT]
end

local function charge(limit, state, hits)
  local debt, excess, cap = borrow(limit[REQUESTS], limit[MOST_DEBT], hits, state[DEBT], state[EXCESS], state[CAP])
  state[DEBT] = debt
  if excess then
    state[EXCESS], state[CAP] = excess, cap
  end
end

local function wait(limit, state, target, now)
  return wait_until(limit[WINDOW], target, now, state[DEBT], state[ANCHOR], state[REPAID], state[RATE])
end

local function refund(_, state, amount)
  local excess = state[EXCESS] or 0
  if amount < excess then
    state[EXCESS] = excess - amount
  else
    state[DEBT], state[EXCESS], state[CAP] = math.max(state[DEBT] - (amount - excess), 0), nil, nil
  end
end

local function give_back(_, state, hits)
  state[DEBT] = math.max(state[DEBT] - hits, 0)
end

return advance, used, charge, wait, refund, give_back
