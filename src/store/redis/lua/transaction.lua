-- Decides one request as a whole. It mirrors src/store/transaction.rs, which describes the steps.
--
-- A request's terms are MessagePack values: its three votes, and whether it may retry. Then for each
-- charge: whether it is a quota and a shadow, its hold, its policy's number or an integer's limit,
-- and the five values of its operation, whose commit is decided here.

local CHARGING = 7
local ALWAYS, IF_SERVED = 1, 3
local TAKE, UNDO, REFUND, GIVE_BACK = 3, 5, 6, 7
local ALONE, DRY_RUN, REFUSED, UNSERVED = 1, 2, 3, 4
local HOLDS_NOTHING, HOLDS_SERVED = 0, 1
local UNANSWERED, TRIED, APPLIED = 0, 1, 2
local HAS_REFUSAL, HAS_QUOTA, HAS_QUOTA_WITH_ROOM, MAY_RETRY = 1, 2, 3, 4
local IS_QUOTA, IS_SHADOW, HOLD, POLICY_OR_LIMIT, OP, AMOUNT, DETAIL, CALL = 1, 2, 3, 4, 5, 7, 8, 9
local TERMS_PER_CHARGE, VALUES_PER_CHARGE = 9, 2
local REFUSES, RETRY = 3, 5
local CEILING = 2 ^ 53

-- The call's keys, and the present request: its terms, and a part for each of its `size` charges.
local keys, terms, size
local parts = {}

local function apply_to_integer(part, commit)
  local count, amount = keys.counts[part.key], commit == DRY_RUN and 0 or part.amount
  if part.op == REFUND then
    part.used = math.max(count - amount, 0)
    keys.counts[part.key] = part.used
    return
  end
  -- A refund may have made room since its dry run. It stays refused.
  if commit ~= REFUSED or count > part.used then
    part.used = count
  end
  part.is_over = part.used + part.amount > part.limit
  part.lacks_more = part.is_over
  keys.counts[part.key] = count + amount < CEILING and count + amount or CEILING
end

local function values_per_limit(part)
  return math.floor((#part.answer - 1) / #part.policy)
end

-- A refund may have made room since its dry run. It stays refused, as it was not charged.
local function keep_refused(part)
  local answer, dry_run = part.answer, part.dry_run
  for position = 1, #part.policy do
    local at = 1 + (position - 1) * values_per_limit(part)
    answer[at + REFUSES], answer[at + RETRY] = dry_run[at + REFUSES], math.max(answer[at + RETRY], dry_run[at + RETRY])
  end
  part.is_over = true
end

local function apply_to_hash(part, commit)
  local policy, dry_run, answer = part.policy, part.answer, { 0, 0, 0, 0, 0, 0 }
  local _, fits = keys.step.apply(part.counter, policy, answer, 0, part.op, commit, part.amount, part.detail, part.call)
  part.answer, part.dry_run, part.added, part.is_over, part.lacks_more = answer, dry_run, 0, not fits, false
  for position = 1, #policy do
    local limit = policy[position]
    local lacks_a_place = part.hold ~= HOLDS_NOTHING and not limit.meter and limit.held > 0
    part.lacks_more = part.lacks_more or limit.refuses and not lacks_a_place
    part.added = math.max(part.added, limit.added)
  end
  if commit == REFUSED and fits then
    keep_refused(part)
  end
  -- The dry run was told of the leases that had expired.
  if dry_run and policy.leases then
    answer[#dry_run] = dry_run[#dry_run]
  end
end

local function apply(part, commit)
  local failures = keys.failures
  if part.limit then
    apply_to_integer(part, commit)
  elseif not failures[part.key] then
    local is_applied, failure = pcall(apply_to_hash, part, commit)
    if not is_applied then
      failures[part.key] = failure
    end
  end
  if failures[part.key] then
    part.status, part.is_over, part.lacks_more = UNANSWERED, false, false
  else
    part.status = commit == DRY_RUN and TRIED or APPLIED
  end
end

-- Whether the request is refused, if the parts that have this `mark` are over.
local function is_refused(mark)
  local has_quota, has_quota_with_room = terms[HAS_QUOTA], terms[HAS_QUOTA_WITH_ROOM]
  for position = 1, size do
    local part = parts[position]
    local refuses = part[mark] and not part.is_shadow
    if part.is_quota then
      has_quota, has_quota_with_room = true, has_quota_with_room or not refuses
    elseif refuses then
      return true
    end
  end
  return terms[HAS_REFUSAL] or has_quota and not has_quota_with_room
end

-- Its answer is then as its dry run's was, for each limit that has given its hits back.
local function give_back(part)
  local policy = part.policy
  if part.op == TAKE then
    keys.step.apply(part.counter, policy, {}, 0, UNDO, ALONE, 0, part.detail, part.call)
    part.status, part.answer = TRIED, part.dry_run
    return
  end
  local held, values = {}, values_per_limit(part)
  for position, limit in ipairs(policy) do
    if part.hold ~= HOLDS_SERVED or limit[CHARGING] == IF_SERVED then
      held[#held + 1] = limit
      for at = 2 + (position - 1) * values, 1 + position * values do
        part.answer[at] = part.dry_run[at]
      end
    end
  end
  keys.step.apply(part.counter, held, {}, 0, GIVE_BACK, ALONE, part.added, part.counter.now)
end

-- The commit for a part that has been tried, or none if it would change nothing.
local function second_step(part, is_request_refused)
  if not part.is_over and (not is_request_refused or part.op == REFUND) then
    -- No other request can take the room, so a limit that refuses now starts its block.
    return ALONE
  elseif part.limit then
    return part.is_over and REFUSED
  end
  for _, limit in ipairs(part.policy) do
    if part.is_over then
      if limit.block or limit[CHARGING] == ALWAYS and part.op ~= TAKE then
        return REFUSED
      end
    elseif part.hold == HOLDS_SERVED and limit[CHARGING] ~= IF_SERVED then
      return UNSERVED
    end
  end
end

local function take_steps()
  for position = 1, size do
    apply(parts[position], parts[position].hold == HOLDS_NOTHING and ALONE or DRY_RUN)
  end
  local was_refused = is_refused('is_over')
  if was_refused and terms[MAY_RETRY] and not is_refused('lacks_more') then
    return
  end

  for position = 1, size do
    local part = parts[position]
    local commit = part.status == TRIED and second_step(part, was_refused)
    if commit then
      apply(part, commit)
    end
  end

  -- Two charges on one key may have had room only each by itself. Integers then stay charged.
  if keys.step and not was_refused and is_refused('is_over') then
    for position = 1, size do
      local part = parts[position]
      local has_added = part.status == APPLIED and part.counter and not part.is_over
      if has_added and part.hold ~= HOLDS_NOTHING and part.op ~= REFUND then
        give_back(part)
      end
    end
  end
end

-- Fills in `parts`. Returns false if a key is not ready for the request.
local function read_parts(arguments, first, last)
  local at, is_ready = MAY_RETRY, true
  size = 0
  for place = first, last, VALUES_PER_CHARGE do
    size = size + 1
    local part, key = parts[size] or {}, arguments[place]
    parts[size], part.key, part.counter = part, key, keys.counters[key] or false
    part.is_quota, part.is_shadow, part.hold = terms[at + IS_QUOTA], terms[at + IS_SHADOW], terms[at + HOLD]
    part.limit = keys.counts[key] and terms[at + POLICY_OR_LIMIT] or false
    part.policy = part.counter and keys.policies[terms[at + POLICY_OR_LIMIT]]
    part.op, part.amount = terms[at + OP], terms[at + AMOUNT]
    part.detail, part.call = terms[at + DETAIL], terms[at + CALL]
    part.status, part.answer, part.is_over, part.lacks_more = UNANSWERED, false, false, false
    is_ready, at = is_ready and keys.failures[key] ~= 'SWEEPING', at + TERMS_PER_CHARGE
  end
  return is_ready
end

-- `first` and `last` are the places of the request's first and last charge. It puts their answers in
-- `reply`, after the place `replied`, and returns the last place that it has filled.
local function decide(call_keys, packed_terms, arguments, first, last, reply, replied)
  keys, terms = call_keys, { cmsgpack.unpack(packed_terms) }
  if read_parts(arguments, first, last) then
    take_steps()
  end
  for position = 1, size do
    local part = parts[position]
    if part.status ~= APPLIED then
      reply[replied + 1], replied = part.status == TRIED, replied + 1
    end
    if part.status ~= UNANSWERED and part.limit then
      reply[replied + 1], replied = part.used, replied + 1
    elseif part.status ~= UNANSWERED then
      for at = 1, #part.answer do
        reply[replied + at] = part.answer[at]
      end
      replied = replied + #part.answer
    end
  end
  return replied
end

return decide
