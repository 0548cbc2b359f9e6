-- A steady rate with a burst. It mirrors src/algorithm/gcra.rs, which explains the state: a debt, an
-- anchor, what has been repaid since, and a rate. While there is an excess, that and its cap follow.

local CEILING, LONGEST_WAIT = 2 ^ 53, 630720000e6

-- Returns the state as it is now.
local function repay(window, requests, most_debt, now, debt, anchor, repaid, rate, excess, cap)
  local elapsed = now - anchor
  local rest = elapsed
  if elapsed < 0 or elapsed >= window then
    elapsed = math.max(elapsed, 0)
    rest = math.fmod(elapsed, window)
  end
  local repaid_in_rest = rest * rate / window
  repaid_in_rest = repaid_in_rest < 1 and 0 or math.floor(repaid_in_rest)
  local due = (elapsed - rest) / window * rate - repaid + repaid_in_rest
  debt, anchor, repaid = due > 0 and debt - due or debt, now - rest, repaid_in_rest
  if debt <= 0 then
    return 0, now, 0, requests
  end

  if requests > 0 and rate ~= requests then
    local progress = math.min(math.max(rest * rate - repaid * window, 0), window - 1)
    anchor, repaid, rate = now - math.floor(progress / requests), 0, requests
  end
  if requests > 0 and (excess or debt > most_debt) then
    local restored = excess and math.min(excess, math.max(most_debt - cap, 0)) or 0
    local cut = math.max(debt - most_debt, 0)
    debt, excess, cap = debt + restored - cut, math.min((excess or 0) - restored + cut, CEILING), most_debt
  end
  if excess and excess > 0 then
    return debt, anchor, repaid, rate, excess, cap
  end
  return debt, anchor, repaid, rate
end

-- Returns the debt, the excess and its cap.
local function borrow(requests, most_debt, hits, debt, excess, cap)
  local room = most_debt - debt
  if hits <= room then
    return debt + hits, excess, cap
  elseif requests > 0 then
    return most_debt, math.min((excess or 0) + (hits - room), CEILING), most_debt
  end
  return debt, excess, cap
end

-- The time until the debt is down to `target`.
local function wait_until(window, target, now, debt, anchor, repaid, rate)
  if debt <= target then
    return 0
  elseif target < 0 or rate == 0 then
    return window
  end
  local left = math.ceil((repaid + (debt - target)) * window / rate) - (now - anchor)
  if left > LONGEST_WAIT then
    return LONGEST_WAIT
  end
  return left > 0 and left or 0
end

return repay, borrow, wait_until
