-- Fetches the names in a list ahead of any client, at a pace that spares the origin.
--
--   modules = { warm = { file = 'warm.txt', per_second = 50, every = 10 * minute } }
--
-- The list has a URL, or a domain and perhaps a type, on each line; # starts a comment.
-- What is cached already is not fetched again. warm.run() reads the list again now.
local M = { file = 'warm.txt', per_second = 50, every = 10 * minute }

local rounds, feeder

local function read_list(path)
  local list = {}
  for _, line in ipairs(read_lines(path)) do
    local name, type = line:match('^%s*([^%s#]%S*)%s*(%w*)')
    if name then table.insert(list, { name = name, type = type ~= '' and type or nil }) end
  end
  return list
end

function M.run()
  local list, done = read_list(M.file), 0
  local batch = math.ceil(M.per_second / 10)
  event.cancel(feeder)
  feeder = event.recurrent(batch / M.per_second * sec, function(id)
    for i = done + 1, math.min(done + batch, #list) do
      local queued, why = cache.prefetch(list[i])
      if queued then
        stats.add('warm.queued')
      else
        warn('warm: %s: %s', list[i].name, why)
      end
    end
    done = done + batch
    if done >= #list then event.cancel(id) end
  end)
  return #list
end

function M.init()
  stats.add('warm.queued', 0)
end

function M.config(options)
  options = options or {}
  for name in pairs(options) do
    assert(name == 'file' or name == 'per_second' or name == 'every', 'warm has no option ' .. name)
  end
  local file = options.file or M.file
  local per_second, every = tonumber(options.per_second or M.per_second), tonumber(options.every or M.every)
  assert(per_second and per_second > 0, 'per_second must be a number above 0')
  assert(every and every >= sec, 'every must be a time such as 10 * minute, at least 1 * sec')
  read_list(file) -- a missing list is an error in the config
  M.file, M.per_second, M.every = file, per_second, every

  event.cancel(rounds)
  rounds = event.recurrent(every, function()
    local ok, why = pcall(M.run) -- an error would end the timer
    if not ok then warn('warm: %s', why) end
  end)
end

return M
