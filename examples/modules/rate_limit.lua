-- Limits each client address to one rate over DNS, Redis and HTTP together.
--
--   modules = { rate_limit = { rate = 100, burst = 200, exempt = { '192.0.2.7' } } }
--
-- Past the limit, DNS gets REFUSED, Redis an error and HTTP 429.
local M = { hooks = {}, rate = 100, burst = 200, exempt = {} }

-- For each client, the time at which its allowance is whole again. A client that
-- has no entry has its whole allowance, so entries expire at that time.
local whole_at = ttl_table({ size = 200000 })

function M.init()
  stats.add('rate_limit.limited', 0)
end

function M.config(options)
  options = options or {}
  for name in pairs(options) do
    assert(name == 'rate' or name == 'burst' or name == 'exempt', 'rate_limit has no option ' .. name)
  end
  local rate, burst = tonumber(options.rate or M.rate), tonumber(options.burst or M.burst)
  assert(rate and rate > 0, 'rate must be a number of requests a second, above 0')
  assert(burst and burst >= 1, 'burst must be a number of requests, at least 1')
  if options.exempt then
    local exempt = {}
    for _, address in ipairs(options.exempt) do exempt[address] = true end
    M.exempt = exempt
  end
  M.rate, M.burst = rate, burst
end

function M.hooks.request(req)
  local client = req.client
  if req.internal or M.exempt[client] then return end

  local time = now()
  local owed = math.max((whole_at:get(client) or time) - time, 0)
  local wait = owed - (M.burst - 1) / M.rate
  if wait <= 0.001 then
    owed = owed + 1 / M.rate
    whole_at:set(client, time + owed, owed)
    return
  end

  stats.add('rate_limit.limited')
  if req.protocol == 'http' then
    req:answer(429, 'Too many requests\n', { ['Retry-After'] = tostring(math.ceil(wait)) })
  else
    req:deny('rate limit exceeded')
  end
end

return M
