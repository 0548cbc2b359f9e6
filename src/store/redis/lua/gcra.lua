-- A steady rate with a burst. It mirrors src/algorithm/gcra.rs, which explains the state.

-- The last two are stored only while there is an excess.
local DEBT, ANCHOR, REPAID, RATE, EXCESS, CAP = 1, 2, 3, 4, 5, 6
local CEILING, LONGEST_WAIT = 2 ^ 53, 630720000e6

local gcra = {}

local function set_excess(state, excess, cap)
  if excess > 0 then
    state[EXCESS], state[CAP] = math.min(excess, CEILING), cap
  else
    state[EXCESS], state[CAP] = nil, nil
  end
end

function gcra.advance(limit, state, time)
  local now, window, requests = time.now, limit.window, limit.requests
  if not state then
    return { 0, now, 0, requests }
  end

  local elapsed, rate = now - state[ANCHOR], state[RATE]
  local rest = elapsed
  if elapsed < 0 or elapsed >= window then
    elapsed = math.max(elapsed, 0)
    rest = math.fmod(elapsed, window)
  end
  local repaid_in_rest = rest * rate / window
  repaid_in_rest = repaid_in_rest < 1 and 0 or math.floor(repaid_in_rest)
  local due = (elapsed - rest) / window * rate - state[REPAID] + repaid_in_rest
  local debt = due > 0 and state[DEBT] - due or state[DEBT]
  if debt <= 0 then
    return { 0, now, 0, requests }
  end
  state[DEBT], state[ANCHOR], state[REPAID] = debt, now - rest, repaid_in_rest
  if requests == 0 then
    return state
  end

  if rate ~= requests then
    local progress = math.min(math.max(rest * rate - repaid_in_rest * window, 0), window - 1)
    state[ANCHOR], state[REPAID], state[RATE] = now - math.floor(progress / requests), 0, requests
  end
  local cap, excess = limit.cap, state[EXCESS]
  if excess or debt > cap then
    local restored = excess and math.min(excess, math.max(cap - state[CAP], 0)) or 0
    local cut = math.max(debt - cap, 0)
    state[DEBT] = debt + restored - cut
    set_excess(state, (excess or 0) - restored + cut, cap)
  end
  return state
end

function gcra.used(_, state)
  return state[DEBT]
end

function gcra.charge(limit, state, _, hits)
  local room = limit.cap - state[DEBT]
  if hits <= room then
    state[DEBT] = state[DEBT] + hits
  elseif limit.requests > 0 then
    state[DEBT] = limit.cap
    set_excess(state, (state[EXCESS] or 0) + (hits - room), limit.cap)
  end
end

function gcra.refund(_, state, amount)
  local excess = state[EXCESS] or 0
  local from_excess = math.min(amount, excess)
  set_excess(state, excess - from_excess, state[CAP])
  state[DEBT] = math.max(state[DEBT] - (amount - from_excess), 0)
end

function gcra.give_back(_, state, _, hits)
  state[DEBT] = math.max(state[DEBT] - hits, 0)
end

function gcra.wait(limit, state, time, target)
  if state[DEBT] <= target then
    return 0
  elseif state[RATE] == 0 then
    return limit.window
  end
  local owed = state[REPAID] + (state[DEBT] - target)
  local after_anchor = math.ceil(owed * limit.window / state[RATE])
  local wait = after_anchor - (time.now - state[ANCHOR])
  if wait > LONGEST_WAIT then
    return LONGEST_WAIT
  end
  return wait > 0 and wait or 0
end

return gcra
