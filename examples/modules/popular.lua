-- An admission policy: stores only what was asked for `hits` times within `window`
-- seconds, so that things asked for once do not push out the rest.
--
--   modules = { popular = { hits = 3, window = 60, protocols = { 'http', 'resp' }, redis_ttl = 1 } }
--
-- Redis replies have no lifetime of their own. They get redis_ttl seconds, during
-- which a write to the key goes unseen.
local M = { protocols = { 'http' }, hooks = {}, hits = 2, window = 60, redis_ttl = 1 }

local asked = ttl_table({ size = 100000 })

function M.init()
  stats.add('popular.admitted', 0)
end

function M.config(options)
  local numbers = { hits = M.hits, window = M.window, redis_ttl = M.redis_ttl }
  for name, value in pairs(options or {}) do
    if name ~= 'protocols' then
      assert(numbers[name], 'popular has no option ' .. name)
      assert((tonumber(value) or 0) > 0, name .. ' must be a number above 0')
      numbers[name] = tonumber(value)
    end
  end
  M.hits, M.window, M.redis_ttl = numbers.hits, numbers.window, numbers.redis_ttl
  M.protocols = options and options.protocols or M.protocols
end

function M.hooks.admit(req)
  if req.internal then return end -- a prefetch is not demand, and somebody wants it stored
  if req.renewal then return true end -- it has earned its place once
  local count = asked:add(req.protocol .. ' ' .. req.name, 1, M.window)
  if count < M.hits then
    return false, ('asked for %d of %d times'):format(count, M.hits)
  end
  stats.add('popular.admitted')
  return true
end

function M.hooks.store(req, entry)
  if req.protocol == 'resp' then entry.ttl = M.redis_ttl end
end

return M
