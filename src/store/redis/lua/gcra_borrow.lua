-- Adds hits to GCRA's debt, or past the most that it keeps, to its excess.

local requests, most_debt, added, debt, excess, cap = ...

local CEILING = 2 ^ 53

local room = most_debt - debt
if added <= room then
  debt = debt + added
elseif requests > 0 then
  debt, excess, cap = most_debt, math.min((excess or 0) + (added - room), CEILING), most_debt
end

return debt, excess, cap
