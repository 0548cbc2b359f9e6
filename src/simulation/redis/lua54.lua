-- Runs scripts as Dragonfly does: in Lua 5.4, where a whole number is an integer of 64 bits.
-- lua54.rs sends it scripts, and runs their commands. Each message is a length and a MessagePack list.
-- luacheck: std lua54, globals KEYS ARGV cmsgpack redis struct unpack

local function pack_integer(number)
  if -32 <= number and number < 128 then
    return string.pack('>B', number & 0xff)
  end
  for size, marker in ipairs({ 0xcc, 0xcd, 0xce }) do
    local bytes = 1 << (size - 1)
    if 0 <= number and number < 1 << (8 * bytes) then
      return string.pack('>BI' .. bytes, marker, number)
    elseif number < 0 and number >= -(1 << (8 * bytes - 1)) then
      return string.pack('>Bi' .. bytes, marker + 4, number)
    end
  end
  return string.pack('>Bi8', number < 0 and 0xd3 or 0xcf, number)
end

local function pack(value)
  local kind = type(value)
  if kind == 'number' then
    local whole = math.tointeger(value)
    return whole and pack_integer(whole) or string.pack('>Bd', 0xcb, value)
  elseif kind == 'string' then
    return #value < 32 and string.char(0xa0 + #value) .. value or string.pack('>Bs4', 0xdb, value)
  elseif kind == 'table' then
    local parts = { #value < 16 and string.char(0x90 + #value) or string.pack('>BI2', 0xdc, #value) }
    for index = 1, #value do
      parts[index + 1] = pack(value[index])
    end
    return table.concat(parts)
  end
  return value == nil and '\xc0' or value and '\xc3' or '\xc2'
end

local FORMS = {
  [0xca] = '>f', [0xcb] = '>d',
  [0xcc] = '>I1', [0xcd] = '>I2', [0xce] = '>I4', [0xcf] = '>i8',
  [0xd0] = '>i1', [0xd1] = '>i2', [0xd2] = '>i4', [0xd3] = '>i8',
  [0xd9] = '>s1', [0xda] = '>s2', [0xdb] = '>s4',
}

-- Returns the value at `at`, and the place after it.
local function value_at(bytes, at)
  local marker = bytes:byte(at)
  local length
  if FORMS[marker] then
    return string.unpack(FORMS[marker], bytes, at + 1)
  elseif marker < 0x80 or marker >= 0xe0 then
    return string.unpack('>b', bytes, at)
  elseif marker == 0xc0 then
    return nil, at + 1
  elseif marker == 0xc2 or marker == 0xc3 then
    return marker == 0xc3, at + 1
  elseif marker == 0xdc or marker == 0xdd then
    length, at = string.unpack(marker == 0xdc and '>I2' or '>I4', bytes, at + 1)
  elseif marker >= 0xa0 then
    return string.unpack('c' .. marker - 0xa0, bytes, at + 1)
  else
    length, at = marker - 0x90, at + 1
  end
  local list = {}
  for index = 1, length do
    list[index], at = value_at(bytes, at)
  end
  return list, at
end

local function send(list)
  io.write(string.pack('>s4', pack(list)))
  io.flush()
end

local function receive()
  local header = io.read(4)
  return header and (value_at(io.read((string.unpack('>I4', header))), 1))
end

local function mapped(change, ...)
  local values = table.pack(...)
  for index = 1, values.n do
    values[index] = change(values[index])
  end
  return values
end

local function as_text(word)
  return math.type(word) == 'float' and string.format('%.17g', word) or tostring(word)
end

unpack, struct, cmsgpack, redis = table.unpack, { pack = string.pack }, {}, {}

function cmsgpack.pack(...)
  return table.concat(mapped(pack, ...))
end

function cmsgpack.unpack(bytes)
  local values, count, at = {}, 0, 1
  while at <= #bytes do
    count = count + 1
    values[count], at = value_at(bytes, at)
  end
  return table.unpack(values, 1, count)
end

function redis.pcall(...)
  send({ 'command', mapped(as_text, ...) })
  local reply, words = table.unpack(receive())
  return words and { err = words } or reply
end

function redis.call(...)
  local reply = redis.pcall(...)
  return type(reply) == 'table' and reply.err and error(reply.err, 0) or reply
end

local scripts = {}
for message in receive do
  local digest, source = message[1], message[2]
  scripts[digest] = scripts[digest] or assert(load(source))
  KEYS, ARGV = message[3], message[4]
  local is_done, reply = pcall(scripts[digest])
  send({ is_done and 'reply' or 'error', reply })
end
