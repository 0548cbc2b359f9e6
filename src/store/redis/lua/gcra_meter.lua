-- GCRA with its state in a list, as the other algorithms have theirs.

local wait_until = require('gcra_wait')

local WINDOW, REQUESTS, MOST_DEBT = 2, 3, 6
local DEBT, ANCHOR, REPAID, RATE, EXCESS, CAP = 1, 2, 3, 4, 5, 6

local function advance(limit, state, now)
  local window, requests, most_debt = limit[WINDOW], limit[REQUESTS], limit[MOST_DEBT]
  if not state then
    return { 0, now, 0, requests }
  end
  local debt, anchor, repaid, rate, excess, cap = unpack(state)
  debt, anchor, repaid, rate, excess, cap =
    require('gcra_repay', window, requests, most_debt, now, debt, anchor, repaid, rate, excess, cap)
  return excess and { debt, anchor, repaid, rate, excess, cap } or { debt, anchor, repaid, rate }
end

local function used(_, state)
  return state[DEBT]
end

local function charge(limit, state, added)
  local requests, most_debt = limit[REQUESTS], limit[MOST_DEBT]
  local debt, excess, cap = state[DEBT], state[EXCESS], state[CAP]
  debt, excess, cap = require('gcra_borrow', requests, most_debt, added, debt, excess, cap)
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
