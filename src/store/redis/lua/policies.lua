-- Reads a call's policies: their number, and for each its `lease_time` or false, its number of
-- limits, and their values.
--
-- A limit is a list: (1) its field in the hash, (2) its window in microseconds, (3) its requests,
-- (4) its capacity, (5) its slices, (6) the most debt under GCRA, (7) its charging, (8) a calendar's
-- edges or false, (9) its algorithm or false, and (10) its blocks or false. hits.lua gets the first
-- eight. packed.rs writes them.

local module = require('modules')

local FIELD, WINDOW, ALGORITHM, BLOCKS, VALUES_PER_LIMIT = 1, 2, 9, 10, 10

-- Returns them, and the place of what follows.
local function read_policies(arguments)
  local policies, at = {}, 2
  for number = 1, arguments[1] do
    local lease_time, size = arguments[at], arguments[at + 1]
    local policy = {
      lease_time = lease_time,
      leases = lease_time and module('leases'),
      -- What is sure to be read beside `t`, and how much longer than it is needed a key in steady use may last.
      fields = { lease_time and 'L' or nil },
      spare = math.max(arguments[at + 1 + WINDOW], lease_time or 0) / 16,
    }
    at = at + 2
    for position = 1, size do
      local limit = { unpack(arguments, at, at + VALUES_PER_LIMIT - 1) }
      -- A limit on places in flight has no meter, as the leases hold all that it has in use.
      if limit[ALGORITHM] then
        limit.meter = module(limit[ALGORITHM])
        table.insert(policy.fields, limit[FIELD])
      end
      if limit[BLOCKS] then
        limit.block, policy.has_blocks = module('block'), true
        table.insert(policy.fields, 'b' .. limit[FIELD])
      end
      policy[position], at = limit, at + VALUES_PER_LIMIT
    end
    policies[number], policy.field_count = policy, #policy.fields
  end
  return policies, at
end

return read_policies
