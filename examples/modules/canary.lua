-- Sends some clients to another origin. A cookie keeps each client on its side, and
-- each origin has its own entries, so neither side gets the other's pages.
--
--   modules = { canary = { origin = 'http://10.0.0.9:8000/', percent = 5 } }
local M = { protocols = { 'http' }, hooks = {} }
M.options = {
  origin = { required = true, help = 'The URL of the canary.' },
  percent = { default = 0, min = 0, max = 100, help = 'The share of new clients that are sent there.' },
  cookie = { default = 'canary', help = "The cookie that holds a client's side, 1 or 0." },
}

local requests = require('hearth.metrics').counter('canary.requests', { help = 'Requests to each side.', labels = { 'side' } })

function M.hooks.request(req)
  if req.internal then return end -- only the usual origin's entries are prefetched
  local side = req:cookie(M.cookie)
  if side ~= '1' and side ~= '0' then
    side = math.random() * 100 < M.percent and '1' or '0'
    req.ctx.new_side = side
  end
  if side == '1' then req:origin(M.origin) end
  requests:inc(side == '1' and 'canary' or 'stable')
end

-- The cookie is added after the cache, so it is never stored with the page.
function M.hooks.response(req, res)
  if not req.ctx.new_side then return end
  local cookies = res:headers()['Set-Cookie'] or {}
  table.insert(cookies, ('%s=%s; Path=/; Max-Age=86400; HttpOnly'):format(M.cookie, req.ctx.new_side))
  res:set_header('Set-Cookie', cookies)
  res:set_header('Cache-Control', 'private, no-cache') -- nor by a cache further on
end

return M
