local function module(name, ...)
if name == 'gcra' then
local gcra = {}
local function set_excess(state, excess, cap)
if excess > 0 then
state[(5)], state[(6)] = math.min(excess, (2 ^ 53)), cap
else
state[(5)], state[(6)] = nil, nil
end
end
function gcra.advance(limit, state, time)
local now, window, requests = time.now, limit.window, limit.requests
if not state then
return { 0, now, 0, requests }
end
local elapsed, rate = now - state[(2)], state[(4)]
local rest = elapsed
if elapsed < 0 or elapsed >= window then
elapsed = math.max(elapsed, 0)
rest = math.fmod(elapsed, window)
end
local repaid_in_rest = rest * rate / window
repaid_in_rest = repaid_in_rest < 1 and 0 or math.floor(repaid_in_rest)
local due = (elapsed - rest) / window * rate - state[(3)] + repaid_in_rest
local debt = due > 0 and state[(1)] - due or state[(1)]
if debt <= 0 then
return { 0, now, 0, requests }
end
state[(1)], state[(2)], state[(3)] = debt, now - rest, repaid_in_rest
if requests == 0 then
return state
end
if rate ~= requests then
local progress = math.min(math.max(rest * rate - repaid_in_rest * window, 0), window - 1)
state[(2)], state[(3)], state[(4)] = now - math.floor(progress / requests), 0, requests
end
local cap, excess = limit.cap, state[(5)]
if excess or debt > cap then
local restored = excess and math.min(excess, math.max(cap - state[(6)], 0)) or 0
local cut = math.max(debt - cap, 0)
state[(1)] = debt + restored - cut
set_excess(state, (excess or 0) - restored + cut, cap)
end
return state
end
function gcra.used(_, state)
return state[(1)]
end
function gcra.charge(limit, state, _, hits)
local room = limit.cap - state[(1)]
if hits <= room then
state[(1)] = state[(1)] + hits
elseif limit.requests > 0 then
state[(1)] = limit.cap
set_excess(state, (state[(5)] or 0) + (hits - room), limit.cap)
end
end
function gcra.refund(_, state, amount)
local excess = state[(5)] or 0
local from_excess = math.min(amount, excess)
set_excess(state, excess - from_excess, state[(6)])
state[(1)] = math.max(state[(1)] - (amount - from_excess), 0)
end
function gcra.wait(limit, state, time, target)
if state[(1)] <= target then
return 0
elseif state[(4)] == 0 then
return limit.window
end
local owed = state[(3)] + (state[(1)] - target)
local after_anchor = math.ceil(owed * limit.window / state[(4)])
local wait = after_anchor - (time.now - state[(2)])
if wait > (630720000e6) then
return (630720000e6)
end
return wait > 0 and wait or 0
end
return gcra
end
if name == 'sliding_window' then
local floor, ceil, min = math.floor, math.ceil, math.min
local sliding_window = {}
local function position(limit, at)
local window, slices = limit.window, limit.slices
local offset = math.fmod(at, window)
local in_window = floor(offset * slices / window)
local left = min((in_window + 1) * window - offset * slices, window)
return (at - offset) / window * slices + in_window, left
end
function sliding_window.advance(limit, state, time)
if limit.placed_at ~= time.now then
limit.placed_at = time.now
limit.slice, limit.left = position(limit, time.now)
end
local kept = limit.slices + 1
local passed = state and limit.slice - state[kept + 1] or kept
state = state or {}
if passed > 0 then
for index = 1, kept do
state[index] = index + passed <= kept and state[index + passed] or 0
end
end
state[kept + 1] = limit.slice
return state
end
function sliding_window.used(limit, state)
local used = state[1]
if used > 0 then
used = min(ceil(used * limit.left / limit.window), used)
end
for index = 2, limit.slices + 1 do
used = used + state[index]
end
return used < (2 ^ 53) and used or (2 ^ 53)
end
function sliding_window.charge(limit, state, time, hits, age)
local index = limit.slices + 1
if age > 0 then
index = index - (limit.slice - position(limit, math.max(time.now - age, 0)))
end
if index >= 1 then
local count = state[index] + hits
state[index] = count < (2 ^ 53) and count or (2 ^ 53)
end
end
function sliding_window.refund(limit, state, amount)
for index = limit.slices + 1, 1, -1 do
local taken = min(amount, state[index])
state[index] = state[index] - taken
amount = amount - taken
end
end
function sliding_window.wait(limit, state, _, target)
local room = target
for index = limit.slices + 1, 1, -1 do
local count = state[index]
if count > room then
local overlap = room > 0 and floor(room * limit.window / count) or 0
local scaled_wait = (index - 1) * limit.window + limit.left - overlap
return scaled_wait > 0 and ceil(scaled_wait / limit.slices) or 0
end
room = room - count
end
return 0
end
return sliding_window
end
if name == 'fixed_window' then
local fixed_window = {}
local function present_window(limit, clock)
local edges = limit.edges
if not edges then
local start = clock - math.fmod(clock, limit.window)
return start, start + limit.window
end
for index = 1, #edges - 1 do
if edges[index] <= clock and clock < edges[index + 1] then
return edges[index], edges[index + 1]
end
end
error('the clocks of Redis and of this replica are more than a whole window apart', 0)
end
function fixed_window.advance(limit, state, time)
local _, finish = present_window(limit, time.clock)
if not state or time.clock >= state[(1)] then
return { finish, 0 }
end
state[(1)] = finish
return state
end
function fixed_window.used(_, state)
return state[(2)]
end
function fixed_window.charge(limit, state, time, hits, age)
if age == 0 or time.clock >= present_window(limit, time.clock) + age then
state[(2)] = math.min(state[(2)] + hits, (2 ^ 53))
end
end
function fixed_window.refund(_, state, amount)
state[(2)] = math.max(state[(2)] - amount, 0)
end
function fixed_window.wait(_, state, time)
return state[(1)] - time.clock
end
return fixed_window
end
if name == 'sliding_log' then
local script = ...
script.hash = script.hash or script.module('hash', script)
local hash = script.hash
local floor, min = math.floor, math.min
local sliding_log = {}
local function field_of(limit, index)
return limit.field .. ':' .. index
end
local function entry_at(limit, index)
return hash.get(field_of(limit, index))
end
local function copy_extent(state)
state[(4)], state[(5)], state[(6)] = state[(1)], state[(2)], state[(3)]
end
local function halve(limit, state, low, from_low, is_found)
local are_all_ones = state[(3)] == state[(2)] - state[(1)]
local high = state[(2)]
while low < high do
local middle = floor((low + high) / 2)
local entry = entry_at(limit, middle)
local after = state[(2)] - middle - 1
if not are_all_ones then
if middle < state[(7)] or not entry[(3)] then
return nil
end
after = state[(8)] - entry[(3)] - entry[(2)]
end
if is_found(entry[(1)], after) then
high = middle
else
low, from_low = middle + 1, after
end
end
return low, from_low
end
local function search(limit, state, is_found)
local index, from_here = state[(1)], state[(3)]
while index < state[(2)] do
if index == state[(1)] + (4) then
local found, from_found = halve(limit, state, index, from_here, is_found)
if found then
return found, from_found
end
end
local entry = entry_at(limit, index)
if is_found(entry[(1)], from_here - entry[(2)]) then
break
end
index, from_here = index + 1, from_here - entry[(2)]
end
return index, from_here
end
local function sweep(limit, state)
while state[(9)] < state[(1)] and hash.may_sweep() do
hash.delete(field_of(limit, state[(9)]))
state[(9)] = state[(9)] + 1
end
end
function sliding_log.open(key, limit)
hash.allow_sweeps()
hash.open(key, { 't', limit.field })
return hash.get('t'), hash.get(limit.field)
end
function sliding_log.save(limit, own_time, state)
hash.set(limit.field, state)
hash.set('t', own_time)
hash.save()
end
function sliding_log.advance(limit, state, time)
if not state then
return { 0, 0, 0, 0, 0, 0, 0, 0, 0, time.now }
end
local is_untouched = state[(4)] == state[(1)]
and state[(5)] == state[(2)]
and state[(6)] == state[(3)]
if not is_untouched then
copy_extent(state)
state[(7)], state[(8)], state[(9)] = state[(2)], 0, state[(9)] or state[(1)]
state[(10)] = 0
end
local gone_by, folded = time.now - limit.window, state[(11)]
while folded and folded[1] and folded[1][(1)] <= gone_by do
table.remove(folded, 1)
end
if state[(10)] <= gone_by then
state[(1)], state[(3)] = search(limit, state, function(at)
return at > gone_by
end)
state[(10)] = state[(3)] > 0 and entry_at(limit, state[(1)])[(1)] or time.now
copy_extent(state)
end
sweep(limit, state)
return state
end
function sliding_log.used(_, state)
local used, folded = state[(3)], state[(11)]
for index = 1, folded and #folded or 0 do
used = min(used + folded[index][(2)], (2 ^ 53))
end
return used
end
local function fold_before_adding(limit, state, added)
local length, needed = floor(limit.window / (12)), limit.requests - added
local function start_of_fold(at)
return at - math.fmod(at, length)
end
while state[(3)] > 0 do
local start = start_of_fold(entry_at(limit, state[(1)])[(1)])
local kept, kept_hits = search(limit, state, function(at, after)
return after <= needed or at >= start + length
end)
if kept == state[(1)] then
return
end
local folded = state[(11)] or {}
local fold = { entry_at(limit, kept - 1)[(1)], state[(3)] - kept_hits }
if #folded > 0 and start_of_fold(folded[#folded][(1)]) == start then
fold[(2)] = min(fold[(2)] + table.remove(folded)[(2)], (2 ^ 53))
end
folded[#folded + 1] = fold
state[(1)], state[(3)], state[(11)] = kept, kept_hits, folded
end
end
local function take(limit, index, amount)
local entry = entry_at(limit, index)
entry[(2)] = entry[(2)] - amount
hash.set(field_of(limit, index), entry)
end
function sliding_log.charge(limit, state, time, hits)
if state[(3)] > limit.requests - hits then
fold_before_adding(limit, state, hits)
sweep(limit, state)
end
local past_ceiling = hits - ((2 ^ 53) - state[(3)])
if past_ceiling > 0 then
take(limit, state[(1)], past_ceiling)
state[(3)] = state[(3)] - past_ceiling
end
if hits > (2 ^ 53) - state[(8)] then
state[(7)], state[(8)] = state[(2)], 0
end
hash.set(field_of(limit, state[(2)]), { time.now, hits, state[(8)] })
state[(2)], state[(3)], state[(8)] = state[(2)] + 1, state[(3)] + hits, state[(8)] + hits
copy_extent(state)
end
local function refund_entries(limit, state, amount)
local index = state[(2)] - 1
local from_index = entry_at(limit, index)[(2)]
if from_index < amount then
index, from_index = search(limit, state, function(_, after)
return after < amount
end)
end
if from_index > amount then
take(limit, index, entry_at(limit, index)[(2)] - (from_index - amount))
index = index + 1
end
for dead = index, state[(2)] - 1 do
if not hash.may_sweep() then
break
end
hash.delete(field_of(limit, dead))
end
state[(2)], state[(3)], state[(8)] = index, state[(3)] - amount, state[(8)] - amount
if index <= state[(7)] then
state[(7)], state[(8)] = index, 0
end
copy_extent(state)
end
function sliding_log.refund(limit, state, amount)
local from_entries = min(amount, state[(3)])
if from_entries > 0 then
refund_entries(limit, state, from_entries)
end
local left, folded = amount - from_entries, state[(11)] or {}
while left > 0 and #folded > 0 do
local newest = folded[#folded]
local taken = min(left, newest[(2)])
newest[(2)], left = newest[(2)] - taken, left - taken
if newest[(2)] == 0 then
table.remove(folded)
end
end
end
function sliding_log.wait(limit, state, time, target)
local last_to_go
if state[(3)] <= target then
local room, folded = target - state[(3)], state[(11)] or {}
for index = #folded, 1, -1 do
if folded[index][(2)] > room then
last_to_go = folded[index]
break
end
room = room - folded[index][(2)]
end
elseif target == 0 then
last_to_go = entry_at(limit, state[(2)] - 1)
else
local index = search(limit, state, function(_, after)
return after <= target
end)
last_to_go = entry_at(limit, index)
end
return last_to_go and last_to_go[(1)] + limit.window - time.now or 0
end
return sliding_log
end
if name == 'step' then
local script = ...
local function module(name)
script[name] = script[name] or script.module(name, script)
return script[name]
end
local time, reply, hash = script, script.reply, module('hash')
local get, set = hash.get, hash.set
local step = {}
function step.open(key, policy)
if not policy.fields then
policy.fields = { 't', policy.lease_time and 'L' or nil }
for _, limit in ipairs(policy) do
table.insert(policy.fields, limit.field)
if limit.blocks then
table.insert(policy.fields, 'b' .. limit.field)
end
end
end
hash.open(key, policy.fields)
return get('t')
end
function step.save(own_time)
set('t', own_time)
hash.save()
end
local function has_guards(policy)
for position = 1, #policy do
if policy[position].blocks then
return true
end
end
return policy.lease_time
end
local function reply_with_snapshot(policy)
local at = script.replied + 2
reply[at - 1], reply[at] = time.now, time.now - time.clock
for _, limit in ipairs(policy) do
for _, number in ipairs(limit.state) do
at = at + 1
reply[at] = number
end
end
script.replied = at
end
local function retry(limit, used, leases)
local meter, room = limit.meter, limit.capacity - limit.asked
if room < 0 then
return limit.algorithm == 'fixed_window' and meter.wait(limit, limit.state, time) or limit.window
elseif not leases then
return meter.wait(limit, limit.state, time, room)
end
local shortest = math.huge
for after, held in leases.outlook(limit, time.now) do
if held <= room then
local for_hits = used > room - held and meter.wait(limit, limit.state, time, room - held) or 0
shortest = math.min(shortest, math.max(after, for_hits))
if for_hits <= after then
break
end
end
end
return shortest
end
local function read_guards(limit, leases, lease)
limit.ruling, limit.held = (0), 0
if limit.blocks then
local block = module('block')
block.advance(limit, time.now)
if block.left(limit, time.now) > 0 then
limit.ruling = (1)
end
end
if not leases then
return
end
local own = lease and leases.share_of(limit, lease)
limit.held = leases.held_of(limit) - (own or 0)
limit.used = math.min(limit.used + limit.held, (2 ^ 53))
if own then
limit.ruling = (2)
elseif lease and leases.is_full() then
limit.ruling = (1)
end
if limit.algorithm == 'in_flight' then
limit.asked = lease and 1
end
end
local function finish_guards(limit, leases, op, is_refused_take, expired)
local at, now, life, blocked = script.replied, time.now, 0, 0
if limit.algorithm == 'in_flight' then
reply[at - 1] = leases.until_last_expiry(now)
end
if is_refused_take and leases.is_full() then
reply[at] = math.max(reply[at], leases.until_first_expiry(now))
end
if limit.blocks then
blocked, life = module('block').left(limit, now), module('block').life(limit, now)
if op <= (5) and limit.ruling ~= (2) then
reply[at] = math.max(reply[at], blocked)
end
end
reply[at + 1], reply[at + 2], reply[at + 3], reply[at + 4] = limit.ruling, limit.held, blocked, expired
script.replied = at + 4
return life
end
local function end_leases(leases, op, lease, call)
local expired = leases.advance(time.now)
if op == (9) then
leases.release(lease, time.now)
elseif op == (10) then
leases.undo(lease, call)
end
return expired
end
function step.apply(policy, op, amount, detail)
hash.allow_sweeps()
local is_guarded = has_guards(policy)
local leases, expired = policy.lease_time and module('leases'), 0
if leases then
expired = end_leases(leases, op, op >= (9) and detail[1], op == (10) and detail[2])
end
local asked = op <= (5) and (op == (4) and amount > 0 and 1 or amount)
local fits, is_barred = true, false
for position = 1, #policy do
local limit = policy[position]
local meter = limit.meter
local state = meter.advance(limit, get(limit.field), time)
if op == (6) then
meter.refund(limit, state, amount)
end
limit.state, limit.used, limit.asked = state, meter.used(limit, state), asked
if is_guarded then
read_guards(limit, leases, op == (5) and detail[1])
is_barred = is_barred or asked and limit.ruling == (1)
end
limit.lacks_room = limit.asked and limit.used + limit.asked > limit.capacity and limit.ruling ~= (2)
if limit.lacks_room then
fits = false
elseif op == (4) then
amount = math.min(amount, limit.capacity - limit.used)
end
end
fits = fits and not is_barred
if op == (5) and fits then
leases.take(detail[1], amount, detail[2], time.now, policy.lease_time)
end
local life = leases and leases.life(time.now) or 0
local counts_everywhere = op == (7) or fits and (op == (1) or op == (4))
local counts_if_always = not is_barred and (op == (1) or op == (3))
for position = 1, #policy do
local limit = policy[position]
local meter, state = limit.meter, limit.state
if limit.blocks and limit.lacks_room and not is_barred and op ~= (2) then
module('block').start(limit, time.now)
end
if amount > 0 and (counts_everywhere or counts_if_always and limit.always) then
meter.charge(limit, state, time, amount, op == (7) and detail or 0)
end
set(limit.field, state)
local used, reset = meter.used(limit, state), meter.wait(limit, state, time, 0)
if used > 0 and reset > life then
life = reset
end
local must_wait = limit.asked
and used + (limit.held or 0) + limit.asked > limit.capacity
and not (op == (5) and fits)
local at = script.replied
reply[at + 1], reply[at + 2], reply[at + 3] = limit.used, reset, must_wait and retry(limit, used, leases) or 0
script.replied = at + 3
if is_guarded then
local is_refused_take = op == (5) and not fits
life = math.max(life, finish_guards(limit, leases, op, is_refused_take, position == 1 and expired or 0))
end
end
if op == (8) then
reply_with_snapshot(policy)
end
return life
end
return step
end
if name == 'hash' then
local call, pack, decode = redis.call, cmsgpack.pack, cmsgpack.unpack
local hash = {}
local key, values, deleted
local changes, changed = {}, 0
local is_changed
local sweeps = (1000)
function hash.open(name, fields)
local stored = call('HMGET', name, unpack(fields))
key, values, is_changed, changed, deleted = name, {}, {}, 0, nil
for index = 1, #fields do
values[fields[index]] = stored[index] and decode(stored[index])
end
end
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
if sweeps < (32) then
sweeps = (32)
end
end
function hash.may_sweep()
sweeps = sweeps - 1
return sweeps >= 0
end
local function call_in_parts(command, arguments, count)
for first = 1, count, (2000) do
local last = first + (2000) - 1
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
end
if name == 'block' then
local hash = (...).hash
local block = {}
local function longest(limit)
return math.max(unpack(limit.blocks))
end
local function state_of(limit)
return hash.get('b' .. limit.field)
end
function block.left(limit, now)
local state = state_of(limit)
return state and math.max(state[(1)] - now, 0) or 0
end
function block.advance(limit, now)
local state = state_of(limit)
if state then
local length = limit.blocks[math.min(math.max(state[(2)], 1), #limit.blocks)]
state[(1)] = math.min(state[(1)], now + length)
if now >= state[(1)] + longest(limit) then
state[(2)] = 0
end
hash.set('b' .. limit.field, state)
end
end
function block.start(limit, now)
local state = state_of(limit)
local streak = math.min(#limit.blocks, (state and state[(2)] or 0) + 1)
hash.set('b' .. limit.field, { now + limit.blocks[streak], streak })
end
function block.life(limit, now)
local state = state_of(limit)
if state and #limit.blocks > 1 and state[(2)] > 0 then
return math.max(state[(1)] + longest(limit) - now, 0)
end
return block.left(limit, now)
end
return block
end
if name == 'leases' then
local hash = (...).hash
local leases = {}
local state
local function lease_of(id)
return hash.get('L' .. id)
end
local function link(id, side, neighbour)
local lease = lease_of(id)
lease[side] = neighbour
hash.set('L' .. id, lease)
end
local function queue_for(lease_time)
for position, queue in ipairs(state[(3)]) do
if queue[(1)] == lease_time then
return queue, position
end
end
end
local function remove(id, lease)
local queue, position = queue_for(lease[(4)])
if lease[(5)] == ('') then
queue[(2)] = lease[(6)]
else
link(lease[(5)], (6), lease[(6)])
end
if lease[(6)] == ('') then
queue[(3)] = lease[(5)]
else
link(lease[(6)], (5), lease[(5)])
end
if queue[(2)] == ('') then
table.remove(state[(3)], position)
end
hash.delete('L' .. id)
state[(1)], state[(2)] = state[(1)] - 1, state[(2)] - lease[(2)]
end
local function release_at(number)
return unpack(hash.get('Q' .. number))
end
local function forget_oldest_release()
local id, remembered_until = release_at(state[(4)])
if hash.get('R' .. id) == remembered_until then
hash.delete('R' .. id)
end
hash.delete('Q' .. state[(4)])
state[(4)] = state[(4)] + 1
end
local function is_released(id, now)
return (hash.get('R' .. id) or 0) > now
end
function leases.advance(now)
state = hash.get('L') or { 0, 0, {}, 0, 0 }
hash.set('L', state)
local expired = 0
for position = #state[(3)], 1, -1 do
local queue = state[(3)][position]
while queue[(2)] ~= ('') and lease_of(queue[(2)])[(1)] <= now and hash.may_sweep() do
remove(queue[(2)], lease_of(queue[(2)]))
expired = expired + 1
end
end
while state[(4)] < state[(5)] do
local _, remembered_until = release_at(state[(4)])
if remembered_until > now or not hash.may_sweep() then
break
end
forget_oldest_release()
end
return expired
end
local function share(limit, lease)
return limit.algorithm == 'in_flight' and 1 or lease[(2)]
end
function leases.share_of(limit, id)
local lease = lease_of(id)
return lease and share(limit, lease)
end
function leases.held_of(limit)
return state[limit.algorithm == 'in_flight' and (1) or (2)]
end
function leases.is_full()
return state[(1)] >= (100000)
end
function leases.take(id, hits, call, now, lease_time)
if lease_of(id) or is_released(id, now) then
return
end
local queue = queue_for(lease_time)
if queue then
link(queue[(3)], (6), id)
else
queue = { lease_time, id, ('') }
table.insert(state[(3)], queue)
end
hits = math.min(hits, (2 ^ 53) - state[(2)])
hash.set('L' .. id, { now + lease_time, hits, call, lease_time, queue[(3)], ('') })
queue[(3)] = id
state[(1)], state[(2)] = state[(1)] + 1, state[(2)] + hits
end
function leases.release(id, now)
local lease = lease_of(id)
if lease then
return remove(id, lease)
elseif is_released(id, now) then
return
end
if state[(5)] - state[(4)] >= (1000) then
forget_oldest_release()
end
hash.set('R' .. id, now + (5e6))
hash.set('Q' .. state[(5)], { id, now + (5e6) })
state[(5)] = state[(5)] + 1
end
function leases.undo(id, call)
local lease = lease_of(id)
if lease and lease[(3)] == call then
remove(id, lease)
end
end
local function soonest_of(ids)
local soonest
for position, id in ipairs(ids) do
if id ~= ('') and not (soonest and lease_of(ids[soonest])[(1)] <= lease_of(id)[(1)]) then
soonest = position
end
end
return soonest
end
local function heads()
local ids = {}
for position, queue in ipairs(state[(3)]) do
ids[position] = queue[(2)]
end
return ids
end
function leases.until_first_expiry(now)
local ids = heads()
local soonest = soonest_of(ids)
return soonest and math.max(lease_of(ids[soonest])[(1)] - now, 0) or 0
end
function leases.until_last_expiry(now)
local latest = now
for _, queue in ipairs(state[(3)]) do
latest = math.max(latest, lease_of(queue[(3)])[(1)])
end
return latest - now
end
function leases.outlook(limit, now)
local held, ids, steps = leases.held_of(limit), heads(), -1
return function()
steps = steps + 1
if steps == 0 then
return 0, held
elseif held == 0 then
return nil
end
local soonest = steps <= (16) and soonest_of(ids)
if not soonest then
held = 0
return leases.until_last_expiry(now), 0
end
local lease = lease_of(ids[soonest])
held, ids[soonest] = held - share(limit, lease), lease[(6)]
return math.max(lease[(1)] - now, 0), held
end
end
function leases.life(now)
if state[(1)] > 0 then
return leases.until_last_expiry(now) + (600e6)
elseif state[(4)] == state[(5)] then
return 0
end
local _, remembered_until = release_at(state[(5)] - 1)
return math.max(remembered_until - now, 0)
end
return leases
end
if name == 'in_flight' then
local function nothing()
return 0
end
local function no_state()
return {}
end
return { advance = no_state, used = nothing, charge = nothing, refund = nothing, wait = nothing }
end
end
local call, pack, decode = redis.call, cmsgpack.pack, cmsgpack.unpack
local arguments = { decode(ARGV[1]) }
local clock = arguments[1]
if clock == 0 then
local seconds_and_micros = call('TIME')
clock = seconds_and_micros[1] * (1e6) + seconds_and_micros[2]
end
local script = { now = 0, clock = 0, reply = { 0, 0, 0 }, replied = 0, module = module }
local policies, at = { false }, 3
for index = 1, arguments[2] do
local policy = { false, lease_time = arguments[at] }
for position = 1, arguments[at + 1] do
local algorithm = arguments[at + 2]
script[algorithm] = script[algorithm] or module(algorithm, script)
policy[position] = {
meter = script[algorithm],
algorithm = algorithm,
field = arguments[at + 3],
window = arguments[at + 4],
requests = arguments[at + 5],
capacity = arguments[at + 6],
slices = arguments[at + 7],
cap = arguments[at + 8],
always = arguments[at + 9],
edges = arguments[at + 10],
blocks = arguments[at + 11],
}
at = at + 10
end
policies[index], at = policy, at + 2
end
local function apply_simply(limit, state, first, last)
local meter, capacity, reply, replied = limit.meter, limit.capacity, script.reply, script.replied
state = meter.advance(limit, state, script)
local used, reset = meter.used(limit, state), nil
for place = first, last, 4 do
local op, hits = arguments[place + 1], arguments[place + 2]
reply[replied + 1] = used
if hits > 0 and op ~= (2) and (limit.always or op == (1) and used + hits <= capacity) then
meter.charge(limit, state, script, hits, 0)
used, reset = meter.used(limit, state), nil
end
reset = reset or meter.wait(limit, state, script, 0)
local retry = 0
if hits > capacity then
retry = limit.algorithm == 'fixed_window' and reset or limit.window
elseif used + hits > capacity then
retry = meter.wait(limit, state, script, capacity - hits)
end
reply[replied + 2], reply[replied + 3] = reset, retry
replied = replied + 3
end
script.replied = replied
return state, used > 0 and reset or 0
end
local function settle(key, first, last, is_simple)
local policy = policies[arguments[first]]
local limit = policy[1]
local meter = limit.meter
local stored_time, state
if not is_simple then
script.step = script.step or module('step', script)
stored_time = script.step.open(key, policy)
elseif meter.open then
stored_time, state = meter.open(key, limit)
else
local stored = call('HMGET', key, 't', limit.field)
stored_time, state = stored[1] and decode(stored[1]), stored[2] and decode(stored[2])
end
local own_time = stored_time or { 0, 0, 0, 0 }
if own_time[(4)] ~= own_time[(1)] then
own_time[(3)] = clock + call('PTTL', key) * 1000
end
local now = clock + own_time[(2)]
if now < own_time[(1)] then
if own_time[(1)] - now > (1e6) then
own_time[(2)] = own_time[(1)] - clock
end
now = own_time[(1)]
end
own_time[(1)], own_time[(4)] = now, now
script.now, script.clock = now, now - own_time[(2)]
local life = 0
if is_simple then
state, life = apply_simply(limit, state, first, last)
else
for place = first, last, 4 do
local needed = script.step.apply(policies[arguments[place]], unpack(arguments, place + 1, place + 3))
life = needed > life and needed or life
end
end
if not stored_time and life == 0 then
return
end
local must_renew = own_time[(3)] < script.clock + life
if must_renew then
own_time[(3)] = script.clock + life + (1e6) + (stored_time and math.min(life, limit.window / 16) or 0)
end
if not is_simple then
script.step.save(own_time)
elseif meter.save then
meter.save(limit, own_time, state)
else
call('HSET', key, 't', pack(own_time), limit.field, pack(state))
end
if must_renew then
call('PEXPIRE', key, string.format('%d', math.ceil((own_time[(3)] - clock) / 1000)))
end
end
local reply = script.reply
for index = 1, #KEYS do
local count, before = arguments[at], script.replied
local is_settled, failure = pcall(settle, KEYS[index], at + 2, at + 4 * count - 2, arguments[at + 1])
if not is_settled then
for place = #reply, before + 1, -1 do
reply[place] = nil
end
script.replied = before + 1
reply[before + 1] = type(failure) == 'table' and failure.err or tostring(failure)
end
at = at + 2 + 4 * count
end
return pack(reply)
