-- Builds the algorithms, the blocks and the leases on demand, so that a rule pays only for its own.

-- A file's text goes where it is first required, so this puts it where all the modules can see it.
local _ = require('hash')

local function meter(advance, used, charge, wait, refund, give_back)
  return { advance = advance, used = used, charge = charge, wait = wait, refund = refund, give_back = give_back }
end

local function build(name)
  if name == 'gcra' then
    return meter(require('gcra_meter'))
  elseif name == 'fixed_window' then
    return meter(require('fixed_window'))
  elseif name == 'sliding_window' then
    return meter(require('sliding_window'))
  elseif name == 'sliding_log' then
    return meter(require('sliding_log'))
  elseif name == 'leases' then
    return require('leases')
  elseif name == 'block' then
    return require('block')
  end
end

local built = {}

local function module(name)
  built[name] = built[name] or build(name)
  return built[name]
end

return module
