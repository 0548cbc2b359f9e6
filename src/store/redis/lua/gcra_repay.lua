-- Returns GCRA's state as it is now. It mirrors src/algorithm/gcra.rs, which explains the state: a
-- debt, an anchor, what has been repaid since, and a rate. Any excess and its cap follow.

local window, requests, most_debt, now, debt, anchor, repaid, rate, excess, cap = ...

local CEILING = 2 ^ 53
-- Lua 5.4 has integers, whose products wrap. This factor makes them doubles, as they are in Redis.
local AS_DOUBLE = 1.0

local elapsed = now - anchor
local rest = elapsed
if elapsed < 0 or elapsed >= window then
  elapsed = math.max(elapsed, 0)
  rest = math.fmod(elapsed, window)
end
local repaid_in_rest = AS_DOUBLE * rest * rate / window
repaid_in_rest = repaid_in_rest < 1 and 0 or math.floor(repaid_in_rest)
local due = (elapsed - rest) / window * rate - repaid + repaid_in_rest
debt, anchor, repaid = due > 0 and debt - due or debt, now - rest, repaid_in_rest

if debt <= 0 then
  debt, anchor, repaid, rate, excess, cap = 0, now, 0, requests, nil, nil
elseif requests > 0 then
  if rate ~= requests then
    local progress = math.min(math.max(AS_DOUBLE * rest * rate - AS_DOUBLE * repaid * window, 0), window - 1)
    anchor, repaid, rate = now - math.floor(progress / requests), 0, requests
  end
  if excess or debt > most_debt then
    local restored = excess and math.min(excess, math.max(most_debt - cap, 0)) or 0
    local cut = math.max(debt - most_debt, 0)
    debt, excess, cap = debt + restored - cut, math.min((excess or 0) - restored + cut, CEILING), most_debt
    if excess == 0 then
      excess, cap = nil, nil
    end
  end
end

return debt, anchor, repaid, rate, excess, cap
