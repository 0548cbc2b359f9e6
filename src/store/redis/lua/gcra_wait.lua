-- The time until GCRA's debt is down to a target.

local LONGEST_WAIT = 630720000e6
-- See gcra_repay.lua.
local AS_DOUBLE = 1.0

local function wait_until(window, target, now, debt, anchor, repaid, rate)
  if debt <= target then
    return 0
  elseif target < 0 or rate == 0 then
    return window
  end
  local left = math.ceil((AS_DOUBLE * repaid + (debt - target)) * window / rate) - (now - anchor)
  if left > LONGEST_WAIT then
    return LONGEST_WAIT
  end
  return left > 0 and left or 0
end

return wait_until
