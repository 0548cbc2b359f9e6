-- The hash behind one key. Its fields hold MessagePack. What is set is written by `save`, all at
-- once, so a key that fails on the way is left as it was.

local call, pack, decode = redis.call, cmsgpack.pack, cmsgpack.unpack
-- Lua can pass only so many arguments. This is even, so that a field stays with its value.
local MOST_ARGUMENTS = 2000
-- Dead fields are deleted bit by bit: so many by one script, and a few more for each step.
local SWEPT_BY_SCRIPT, SWEPT_BY_STEP = 1000, 32

local hash = {}
local key, values, deleted
-- The fields to write, each followed by a place for its value.
local changes, changed = {}, 0
local is_changed
local sweeps = SWEPT_BY_SCRIPT

-- Starts on a key, with one read of the fields that are sure to be needed.
function hash.open(name, fields)
  local stored = call('HMGET', name, unpack(fields))
  key, values, is_changed, changed, deleted = name, {}, {}, 0, nil
  for index = 1, #fields do
    values[fields[index]] = stored[index] and decode(stored[index])
  end
end

-- False for a field that does not exist.
function hash.get(field)
  local value = values[field]
  if value == nil then
    value = call('HGET', key, field)
    value = value and decode(value)
    values[field] = value
  end
  return value
end

function hash.set(field, value)
  values[field] = value
  if not is_changed[field] then
    is_changed[field] = true
    changes[changed + 1] = field
    changed = changed + 2
  end
end

function hash.delete(field)
  values[field] = false
  deleted = deleted or {}
  deleted[#deleted + 1] = field
end

function hash.allow_sweeps()
  if sweeps < SWEPT_BY_STEP then
    sweeps = SWEPT_BY_STEP
  end
end

function hash.may_sweep()
  sweeps = sweeps - 1
  return sweeps >= 0
end

local function call_in_parts(command, arguments, count)
  for first = 1, count, MOST_ARGUMENTS do
    local last = first + MOST_ARGUMENTS - 1
    call(command, key, unpack(arguments, first, last < count and last or count))
  end
end

function hash.save()
  local count = 0
  for index = 1, changed, 2 do
    local field = changes[index]
    if values[field] then
      changes[count + 1], changes[count + 2] = field, pack(values[field])
      count = count + 2
    end
  end
  -- The write comes first, as it is the one that a full Redis refuses.
  call_in_parts('HSET', changes, count)
  if deleted then
    local gone = {}
    for _, field in ipairs(deleted) do
      if not values[field] then
        gone[#gone + 1] = field
      end
    end
    call_in_parts('HDEL', gone, #gone)
  end
end

return hash
