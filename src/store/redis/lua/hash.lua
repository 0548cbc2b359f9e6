-- The hash behind one key. Its fields hold MessagePack. What is set is written by `save`, all at
-- once, so a key that fails on the way is left as it was.

local call, pack, decode = redis.call, cmsgpack.pack, cmsgpack.unpack
-- Lua can pass only so many arguments. This is even, so that a field stays with its value.
local MOST_ARGUMENTS = 2000
-- Dead fields are deleted bit by bit: so many by one script, and a few more for each step.
local SWEPT_BY_SCRIPT, SWEPT_BY_STEP = 1000, 32

local hash = {}
-- What has been read of the present key, and which of its fields have been set or deleted since.
local view
local sweeps = SWEPT_BY_SCRIPT

-- Starts on a key, with one read of the fields that are sure to be needed.
function hash.open(key, fields)
  local stored, values = call('HMGET', key, unpack(fields)), {}
  for index = 1, #fields do
    values[fields[index]] = stored[index] and decode(stored[index])
  end
  view = { key = key, values = values, changed = {}, is_changed = {} }
  return view
end

-- Goes back to a key that has been opened.
function hash.use(opened)
  view = opened
end

-- False for a field that does not exist.
function hash.get(field)
  local value = view.values[field]
  if value == nil then
    value = call('HGET', view.key, field)
    value = value and decode(value)
    view.values[field] = value
  end
  return value
end

-- False deletes the field.
function hash.set(field, value)
  view.values[field] = value
  if not view.is_changed[field] then
    view.is_changed[field] = true
    view.changed[#view.changed + 1] = field
  end
end

function hash.delete(field)
  hash.set(field, false)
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

local function call_in_parts(command, arguments)
  for first = 1, #arguments, MOST_ARGUMENTS do
    call(command, view.key, unpack(arguments, first, math.min(first + MOST_ARGUMENTS - 1, #arguments)))
  end
end

function hash.save()
  local written, count, gone = {}, 0, nil
  for _, field in ipairs(view.changed) do
    local value = view.values[field]
    if value then
      written[count + 1], written[count + 2], count = field, pack(value), count + 2
    else
      gone = gone or {}
      gone[#gone + 1] = field
    end
  end
  -- The write comes first, as it is the one that a full Redis refuses.
  call_in_parts('HSET', written)
  if gone then
    call_in_parts('HDEL', gone)
  end
end

return hash
