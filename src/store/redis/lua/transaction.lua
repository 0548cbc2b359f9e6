-- Decides whole requests, one after the other. It mirrors src/store/transaction.rs, which describes
-- the steps. Each key is read once and written once, however many of the requests use it.
--
-- Takes    For each key: false for a hash. For an integer, what to add to it at once, the seconds
--          that it must last, and its count when it was last seen to last that long, or 0.
--          For each transaction: its number of charges, its three votes, and whether it may retry.
--          Then for each charge: the index of its key, whether it is a quota and a shadow, its
--          hold, its policy or an integer's limit, and the four values of its operation.
-- Returns  For each key, false or the text of its error. Then for each charge its status and, if it
--          has one, its answer: as in main.lua, or for an integer what was in use.

local script, tick, renew = ...

local TAKE, UNDO, REFUND, GIVE_BACK = 3, 5, 6, 7
local ALONE, TRIAL, REFUSED, UNSERVED = 1, 2, 3, 4
local HOLDS_NOTHING, HOLDS_SERVED = 0, 1
local UNANSWERED, TRIED, APPLIED = 0, 1, 2
local VALUES_PER_TRANSACTION, VALUES_PER_CHARGE = 5, 9
local REFUSES, RETRY = 3, 5
local CEILING = 2 ^ 53

local call = redis.call
-- One counter for each key, and one part for each charge of the present transaction.
local counters, parts = {}, {}
local step

local function fail(counter, failure)
  counter.failure = type(failure) == 'table' and failure.err or tostring(failure)
end

-- Most requests are served, so adding their hits at once saves a read. What is not due comes off.
local function open_integer(counter, expected)
  local is_added, total = expected > 0
  if is_added then
    is_added, total = pcall(call, 'INCRBY', counter.key, expected)
  end
  if not is_added then
    expected, total = 0, tonumber(call('GET', counter.key) or 0)
  end
  if not total then
    error('ERR value is not an integer or out of range', 0)
  end
  counter.stored, counter.first = total, math.min(math.max(total - expected, 0), CEILING)
  counter.count, counter.is_written = counter.first, is_added
end

local function save_integer(counter, seconds, known_count)
  local key, count = counter.key, counter.count
  if count == counter.first and not counter.is_written then
    return
  elseif count == 0 and counter.first == 0 then
    -- This deletes it, and needs no permission for DEL.
    return call('EXPIRE', key, 0)
  end
  if counter.stored > CEILING then
    -- Lua cannot subtract exactly up there.
    counter.stored = call('INCRBY', key, '-' .. call('GET', key))
  end
  if count ~= counter.stored then
    call('INCRBY', key, string.format('%.0f', count - counter.stored))
  end
  -- A count that has fallen may belong to a new key. A longer window may share it.
  if (known_count == 0 or counter.first < known_count) and call('PTTL', key) < seconds * 1000 then
    call('EXPIRE', key, seconds)
  end
end

local function open_hash(counter, policy)
  step = step or script.module('step', script, tick, renew)
  counter.hash = counter.hash or step.open(counter.key, policy)
  if not step.sweep(counter.hash, policy) then
    step.save(counter.hash)
    error('SWEEPING', 0)
  end
end

local function apply_to_integer(part, commit)
  local counter, amount = part.counter, commit == TRIAL and 0 or part.amount
  if part.op == REFUND then
    counter.count = math.max(counter.count - amount, 0)
    part.used = counter.count
    return
  end
  -- A refund may have made room since its trial. It stays refused.
  if commit ~= REFUSED or counter.count > part.used then
    part.used = counter.count
  end
  part.is_over = part.used + part.amount > part.policy
  part.lacks_more = part.is_over
  local count = counter.count + amount
  counter.count = count < CEILING and count or CEILING
end

local function values_per_limit(part)
  return math.floor((#part.answer - 1) / #part.policy)
end

-- A refund may have made room since its trial. It stays refused, as it was not charged.
local function keep_refused(part)
  local answer, trial = part.answer, part.trial
  for position = 1, #part.policy do
    local at = 1 + (position - 1) * values_per_limit(part)
    answer[at + REFUSES], answer[at + RETRY] = trial[at + REFUSES], math.max(answer[at + RETRY], trial[at + RETRY])
  end
  part.is_over = true
end

local function apply_to_hash(part, commit)
  local policy, trial = part.policy, part.answer
  script.reply, script.replied = {}, 0
  part.is_over = not step.apply(part.counter.hash, policy, part.op, commit, part.amount, part.detail)
  part.answer, part.trial, part.added, part.lacks_more = script.reply, trial, 0, false
  for _, limit in ipairs(policy) do
    local lacks_a_place = part.hold ~= HOLDS_NOTHING and not limit.meter and limit.held > 0
    part.lacks_more = part.lacks_more or limit.refuses and not lacks_a_place
    part.added = math.max(part.added, limit.added)
  end
  if commit == REFUSED and not part.is_over then
    keep_refused(part)
  end
  -- The trial was told of the leases that had expired.
  if trial and policy.lease_time then
    part.answer[#trial] = trial[#trial]
  end
end

local function apply(part, commit)
  local counter = part.counter
  if counter.count then
    apply_to_integer(part, commit)
  elseif not counter.failure then
    local is_applied, failure = pcall(apply_to_hash, part, commit)
    if not is_applied then
      fail(counter, failure)
    end
  end
  if counter.failure then
    part.status, part.is_over, part.lacks_more = UNANSWERED, false, false
  else
    part.status = commit == TRIAL and TRIED or APPLIED
  end
end

-- Whether the request is refused, if the parts that have this `mark` are over.
local function is_refused(transaction, mark)
  local has_quota, has_quota_with_room = transaction.has_quota, transaction.has_quota_with_room
  for position = 1, transaction.size do
    local part = parts[position]
    local refuses = part[mark] and not part.is_shadow
    if part.is_quota then
      has_quota, has_quota_with_room = true, has_quota_with_room or not refuses
    elseif refuses then
      return true
    end
  end
  return transaction.has_refusal or has_quota and not has_quota_with_room
end

-- Its answer is then as its trial's was, for each limit that has given its hits back.
local function give_back(part)
  local hash, policy = part.counter.hash, part.policy
  script.reply, script.replied = {}, 0
  if part.op == TAKE then
    step.apply(hash, policy, UNDO, ALONE, 0, part.detail)
    part.status, part.answer = TRIED, part.trial
    return
  end
  local held, values = {}, values_per_limit(part)
  for position, limit in ipairs(policy) do
    if part.hold ~= HOLDS_SERVED or limit.charging == 'served' then
      held[#held + 1] = limit
      for at = 2 + (position - 1) * values, 1 + position * values do
        part.answer[at] = part.trial[at]
      end
    end
  end
  step.apply(hash, held, GIVE_BACK, ALONE, part.added, hash.now)
end

-- The commit for a part that has been tried, or none if it would change nothing.
local function second_step(part, is_request_refused)
  if not part.is_over and (not is_request_refused or part.op == REFUND) then
    -- No other request can take the room, so a limit that refuses now starts its block.
    return ALONE
  elseif part.counter.count then
    return part.is_over and REFUSED
  end
  for _, limit in ipairs(part.policy) do
    if part.is_over then
      if limit.blocks or limit.charging == 'always' and part.op ~= TAKE then
        return REFUSED
      end
    elseif part.hold == HOLDS_SERVED and limit.charging ~= 'served' then
      return UNSERVED
    end
  end
end

local function decide(transaction)
  for position = 1, transaction.size do
    apply(parts[position], parts[position].hold == HOLDS_NOTHING and ALONE or TRIAL)
  end
  local was_refused = is_refused(transaction, 'is_over')
  if was_refused and transaction.may_retry and not is_refused(transaction, 'lacks_more') then
    return
  end

  for position = 1, transaction.size do
    local part = parts[position]
    local commit = part.status == TRIED and second_step(part, was_refused)
    if commit then
      apply(part, commit)
    end
  end

  -- Two charges on one key may have had room only each by itself. Integers then stay charged.
  if step and not was_refused and is_refused(transaction, 'is_over') then
    for position = 1, transaction.size do
      local part = parts[position]
      local has_added = part.status == APPLIED and part.counter.hash and not part.is_over
      if has_added and part.hold ~= HOLDS_NOTHING and part.op ~= REFUND then
        give_back(part)
      end
    end
  end
end

-- Reads the transaction at `at` into `parts`. Returns false if a key is not ready for it.
local function read(transaction, arguments, at, policies)
  transaction.size, transaction.has_refusal = arguments[at], arguments[at + 1]
  transaction.has_quota, transaction.has_quota_with_room = arguments[at + 2], arguments[at + 3]
  transaction.may_retry = arguments[at + 4]
  at = at + VALUES_PER_TRANSACTION
  local is_ready = true
  for position = 1, transaction.size do
    local part, counter = parts[position] or {}, counters[arguments[at]]
    parts[position], part.counter = part, counter
    part.is_quota, part.is_shadow, part.hold = arguments[at + 1], arguments[at + 2], arguments[at + 3]
    part.policy, part.op = arguments[at + 4], arguments[at + 5]
    part.amount, part.detail = arguments[at + 7], arguments[at + 8]
    part.status, part.answer, part.is_over, part.lacks_more = UNANSWERED, false, false, false
    if not counter.is_integer then
      part.policy = policies[part.policy]
    end
    is_ready = is_ready and counter.failure ~= 'SWEEPING'
    at = at + VALUES_PER_CHARGE
  end
  return is_ready, at
end

-- A key that turns out not to be ready must not have been charged, so all are opened first.
local function open_hashes(arguments, at, policies)
  for _ = 1, arguments[3] do
    local size = arguments[at]
    at = at + VALUES_PER_TRANSACTION
    for _ = 1, size do
      local counter = counters[arguments[at]]
      if not counter.is_integer and not counter.failure then
        local is_open, failure = pcall(open_hash, counter, policies[arguments[at + 4]])
        if not is_open then
          fail(counter, failure)
        end
      end
      at = at + VALUES_PER_CHARGE
    end
  end
end

local function save(counter, arguments, at)
  if counter.hash then
    step.save(counter.hash)
  else
    save_integer(counter, arguments[at + 1], arguments[at + 2])
  end
end

return function(arguments, keys_at, policies)
  local at, reply, replied = keys_at + 3 * #KEYS, {}, #KEYS
  for index, key in ipairs(KEYS) do
    local expected = arguments[keys_at + 3 * (index - 1)]
    local counter = { key = key, is_integer = expected, stored = 0, first = 0, count = false, is_written = false }
    counters[index], reply[index] = counter, false
    if expected then
      local is_open, failure = pcall(open_integer, counter, expected)
      if not is_open then
        fail(counter, failure)
      end
    end
  end
  if policies[1] then
    open_hashes(arguments, at, policies)
  end

  local transaction = {}
  for _ = 1, arguments[3] do
    local is_ready
    is_ready, at = read(transaction, arguments, at, policies)
    if is_ready then
      decide(transaction)
    end
    for position = 1, transaction.size do
      local part = parts[position]
      reply[replied + 1], replied = part.status, replied + 1
      if part.status ~= UNANSWERED and part.answer then
        for _, value in ipairs(part.answer) do
          reply[replied + 1], replied = value, replied + 1
        end
      elseif part.status ~= UNANSWERED then
        reply[replied + 1], replied = part.used, replied + 1
      end
    end
  end

  for index, counter in ipairs(counters) do
    if not counter.failure then
      local is_saved, failure = pcall(save, counter, arguments, keys_at + 3 * (index - 1))
      if not is_saved then
        fail(counter, failure)
      end
    end
    reply[index] = counter.failure or false
  end
  return reply
end
