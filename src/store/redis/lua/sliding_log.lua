-- An exact log of the hits in the last window. It mirrors src/algorithm/sliding_log.rs.
--
-- Each entry is a field of its own, `l60:7`, which holds its time, its hits, and the running sum
-- of the hits before it. The sums let a search halve a long log, where a walk would hold Redis up.

local hash = require('hash')

local FIELD, WINDOW, REQUESTS = 1, 2, 3
-- The entries are those from FIRST up to, but not including, LAST. Version 1 knows only the first
-- three values, so it leaves the copies of them behind when it changes the log. The entries that
-- it may have touched, which are those before SUMMED, have no sum that can be trusted.
local FIRST, LAST, TOTAL, FIRST_COPY, LAST_COPY, TOTAL_COPY = 1, 2, 3, 4, 5, 6
-- Entries from SWEPT up to FIRST are dead, and wait to be deleted. No live one is older than OLDEST,
-- which saves most hits a read. FOLDED is a list of entries.
local SUMMED, SUM, SWEPT, OLDEST, FOLDED = 7, 8, 9, 10, 11
local TIME, HITS, SUM_BEFORE = 1, 2, 3
local CEILING, FOLDS_PER_WINDOW = 2 ^ 53, 12
-- Most searches end within a few entries.
local WALKED = 4

local function field_of(limit, index)
  return limit[FIELD] .. ':' .. index
end

local function entry_at(limit, index)
  return hash.get(field_of(limit, index))
end

local function copy_extent(state)
  state[FIRST_COPY], state[LAST_COPY], state[TOTAL_COPY] = state[FIRST], state[LAST], state[TOTAL]
end

local function halve(limit, state, low, from_low, is_found)
  local are_all_ones = state[TOTAL] == state[LAST] - state[FIRST]
  local high = state[LAST]
  while low < high do
    local middle = math.floor((low + high) / 2)
    local entry = entry_at(limit, middle)
    local after = state[LAST] - middle - 1
    if not are_all_ones then
      if middle < state[SUMMED] or not entry[SUM_BEFORE] then
        return nil
      end
      after = state[SUM] - entry[SUM_BEFORE] - entry[HITS]
    end
    if is_found(entry[TIME], after) then
      high = middle
    else
      low, from_low = middle + 1, after
    end
  end
  return low, from_low
end

-- The first entry for which `is_found(its time, the hits after it)` holds, as it must for all the
-- later ones too. Returns its index, or LAST, and the hits from there on.
local function search(limit, state, is_found)
  local index, from_here = state[FIRST], state[TOTAL]
  while index < state[LAST] do
    if index == state[FIRST] + WALKED then
      local found, from_found = halve(limit, state, index, from_here, is_found)
      if found then
        return found, from_found
      end
    end
    local entry = entry_at(limit, index)
    if is_found(entry[TIME], from_here - entry[HITS]) then
      break
    end
    index, from_here = index + 1, from_here - entry[HITS]
  end
  return index, from_here
end

local function sweep(limit, state)
  while state[SWEPT] < state[FIRST] and hash.may_sweep() do
    hash.delete(field_of(limit, state[SWEPT]))
    state[SWEPT] = state[SWEPT] + 1
  end
end

local function advance(limit, state, now)
  if not state then
    return { 0, 0, 0, 0, 0, 0, 0, 0, 0, now }
  end
  local is_untouched = state[FIRST_COPY] == state[FIRST]
    and state[LAST_COPY] == state[LAST]
    and state[TOTAL_COPY] == state[TOTAL]
  if not is_untouched then
    copy_extent(state)
    state[SUMMED], state[SUM], state[SWEPT] = state[LAST], 0, state[SWEPT] or state[FIRST]
    state[OLDEST] = 0
  end

  local gone_by, folded = now - limit[WINDOW], state[FOLDED]
  while folded and folded[1] and folded[1][TIME] <= gone_by do
    table.remove(folded, 1)
  end
  if state[OLDEST] <= gone_by then
    state[FIRST], state[TOTAL] = search(limit, state, function(at)
      return at > gone_by
    end)
    state[OLDEST] = state[TOTAL] > 0 and entry_at(limit, state[FIRST])[TIME] or now
    copy_extent(state)
  end
  sweep(limit, state)
  return state
end

local function used(_, state)
  local sum, folded = state[TOTAL], state[FOLDED]
  for index = 1, folded and #folded or 0 do
    sum = math.min(sum + folded[index][HITS], CEILING)
  end
  return sum
end

local function fold_before_adding(limit, state, added)
  local length, needed = math.floor(limit[WINDOW] / FOLDS_PER_WINDOW), limit[REQUESTS] - added
  local function start_of_fold(at)
    return at - math.fmod(at, length)
  end
  while state[TOTAL] > 0 do
    local start = start_of_fold(entry_at(limit, state[FIRST])[TIME])
    local kept, kept_hits = search(limit, state, function(at, after)
      return after <= needed or at >= start + length
    end)
    if kept == state[FIRST] then
      return
    end
    local folded = state[FOLDED] or {}
    local fold = { entry_at(limit, kept - 1)[TIME], state[TOTAL] - kept_hits }
    if #folded > 0 and start_of_fold(folded[#folded][TIME]) == start then
      fold[HITS] = math.min(fold[HITS] + table.remove(folded)[HITS], CEILING)
    end
    folded[#folded + 1] = fold
    state[FIRST], state[TOTAL], state[FOLDED] = kept, kept_hits, folded
  end
end

local function take(limit, index, amount)
  local entry = entry_at(limit, index)
  entry[HITS] = entry[HITS] - amount
  hash.set(field_of(limit, index), entry)
end

local function charge(limit, state, hits, _, now)
  if state[TOTAL] > limit[REQUESTS] - hits then
    fold_before_adding(limit, state, hits)
    sweep(limit, state)
  end
  local past_ceiling = hits - (CEILING - state[TOTAL])
  if past_ceiling > 0 then
    take(limit, state[FIRST], past_ceiling)
    state[TOTAL] = state[TOTAL] - past_ceiling
  end
  if hits > CEILING - state[SUM] then
    state[SUMMED], state[SUM] = state[LAST], 0
  end
  hash.set(field_of(limit, state[LAST]), { now, hits, state[SUM] })
  state[LAST], state[TOTAL], state[SUM] = state[LAST] + 1, state[TOTAL] + hits, state[SUM] + hits
  copy_extent(state)
end

local function refund_entries(limit, state, amount)
  -- The oldest entry that loses hits, and the hits from there on.
  local index = state[LAST] - 1
  local from_index = entry_at(limit, index)[HITS]
  if from_index < amount then
    index, from_index = search(limit, state, function(_, after)
      return after < amount
    end)
  end
  if from_index > amount then
    take(limit, index, entry_at(limit, index)[HITS] - (from_index - amount))
    index = index + 1
  end
  -- What is not deleted is overwritten as the log grows again, or ends with the key.
  for dead = index, state[LAST] - 1 do
    if not hash.may_sweep() then
      break
    end
    hash.delete(field_of(limit, dead))
  end
  state[LAST], state[TOTAL], state[SUM] = index, state[TOTAL] - amount, state[SUM] - amount
  if index <= state[SUMMED] then
    state[SUMMED], state[SUM] = index, 0
  end
  copy_extent(state)
end

local function refund(limit, state, amount)
  local from_entries = math.min(amount, state[TOTAL])
  if from_entries > 0 then
    refund_entries(limit, state, from_entries)
  end
  local left, folded = amount - from_entries, state[FOLDED] or {}
  while left > 0 and #folded > 0 do
    local newest = folded[#folded]
    local taken = math.min(left, newest[HITS])
    newest[HITS], left = newest[HITS] - taken, left - taken
    if newest[HITS] == 0 then
      table.remove(folded)
    end
  end
end

local function wait(limit, state, target, now)
  local last_to_go
  if target < 0 then
    return limit[WINDOW]
  elseif state[TOTAL] <= target then
    local room, folded = target - state[TOTAL], state[FOLDED] or {}
    for index = #folded, 1, -1 do
      if folded[index][HITS] > room then
        last_to_go = folded[index]
        break
      end
      room = room - folded[index][HITS]
    end
  elseif target == 0 then
    last_to_go = entry_at(limit, state[LAST] - 1)
  else
    local index = search(limit, state, function(_, after)
      return after <= target
    end)
    last_to_go = entry_at(limit, index)
  end
  return last_to_go and last_to_go[TIME] + limit[WINDOW] - now or 0
end

-- Hits are given back as they are refunded.
return advance, used, charge, wait, refund, refund, hash
