-- A limit on places in flight counts no hits. The leases hold all that it has in use.

local function nothing()
  return 0
end

local function no_state()
  return {}
end

return { advance = no_state, used = nothing, charge = nothing, refund = nothing, wait = nothing }
