-- The hash behind one key. Its fields hold MessagePack. What is set is written by `save`, all at
-- once, so a key that fails on the way is left as it was.

-- Lua can pass only so many arguments. This is even, so that a field stays with its value.
local MOST_ARGUMENTS = 2000
-- Dead fields are deleted bit by bit: so many by one script, and a few more for each step.
local SWEPT_BY_SCRIPT, SWEPT_BY_STEP = 1000, 32
-- How MessagePack starts a short list.
local EMPTY_LIST, LIST_OF_FIFTEEN = 0x90, 0x9f

-- The present key, the fields that are known of it, and the names of those that have changed.
local key, values, changed
local sweeps = SWEPT_BY_SCRIPT
local written = {}

local function allow_sweeps()
  if sweeps < SWEPT_BY_STEP then
    sweeps = SWEPT_BY_STEP
  end
end

local function may_sweep()
  sweeps = sweeps - 1
  return sweeps >= 0
end

-- Goes back to a key, with what `open` has returned for it.
local function use(opened_key, its_values, its_changed)
  key, values, changed = opened_key, its_values, its_changed
end

local function open(new_key)
  allow_sweeps()
  -- The nils reserve room, which is far cheaper than to grow a table field by field.
  key, values, changed = new_key, { a = nil, b = nil, c = nil, d = nil, e = nil }, { a = nil, b = nil, c = nil }
  return values, changed
end

local function decode(packed)
  local header = packed:byte()
  if header >= EMPTY_LIST and header <= LIST_OF_FIFTEEN then
    -- This makes the table at its full size, where the library would grow it item by item.
    return { cmsgpack.unpack(packed:sub(2)) }
  end
  return cmsgpack.unpack(packed)
end

-- Reads several fields with one command, as they are stored. `learn` takes one in.
local function fetch(...)
  return redis.call('HMGET', key, ...)
end

local function learn(field, packed)
  if values[field] == nil then
    values[field] = packed and decode(packed)
  end
end

-- False for a field that does not exist.
local function get(field)
  local value = values[field]
  if value == nil then
    learn(field, redis.call('HGET', key, field))
    return values[field]
  end
  return value
end

local function set(field, value)
  values[field], changed[field] = value, true
end

local function delete(field)
  set(field, false)
end

local function call_in_parts(command, arguments, count)
  for first = 1, count, MOST_ARGUMENTS do
    local last = first + MOST_ARGUMENTS - 1
    redis.call(command, key, unpack(arguments, first, last < count and last or count))
  end
end

local function save(own_time)
  local count, gone = 2, nil
  written[1], written[2] = 't', own_time
  for field in next, changed do
    if values[field] then
      written[count + 1], written[count + 2], count = field, cmsgpack.pack(values[field]), count + 2
    else
      gone = gone or {}
      gone[#gone + 1] = field
    end
  end
  -- The write comes first, as it is the one that a full Redis refuses.
  call_in_parts('HSET', written, count)
  if gone then
    call_in_parts('HDEL', gone, #gone)
  end
end

local hash = {
  allow_sweeps = allow_sweeps,
  may_sweep = may_sweep,
  use = use,
  open = open,
  fetch = fetch,
  learn = learn,
  decode = decode,
  get = get,
  set = set,
  delete = delete,
  save = save,
}

return hash
