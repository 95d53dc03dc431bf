-- Adds CORS and security headers to every response. They are added on the way to each
-- client, so one entry serves all sites and the origin need not know of them.
--
--   modules = { web_headers = { origins = { 'https://app.example.com' } } }
local M = { protocols = { 'http' }, hooks = {} }
M.options = {
  origins = { default = {}, help = 'The sites whose pages may read the responses.' },
  methods = { default = 'GET, HEAD, POST', help = 'The methods that they may use.' },
  headers = { default = 'Authorization, Content-Type', help = 'The headers that they may send.' },
  policy = { default = "frame-ancestors 'none'", help = 'The Content-Security-Policy, where the origin sends none.' },
}

local function allowed(req)
  local site = req:header('Origin')
  for _, known in ipairs(M.origins) do
    if site == known then return site end
  end
end

function M.hooks.request(req)
  if req.method ~= 'OPTIONS' or not req:header('Access-Control-Request-Method') then return end
  if not allowed(req) then return req:deny('the site may not use this server') end
  req:answer(204, nil, {
    ['Access-Control-Allow-Methods'] = M.methods, ['Access-Control-Allow-Headers'] = M.headers, ['Access-Control-Max-Age'] = 600,
  })
end

function M.hooks.response(req, res)
  res:set_header('Access-Control-Allow-Origin', allowed(req)) -- nil removes the origin's own
  local vary = res:header('Vary') -- caches further on must keep the sites apart
  res:set_header('Vary', vary and vary .. ', Origin' or 'Origin')
  res:set_header('X-Content-Type-Options', 'nosniff')
  res:set_header('Referrer-Policy', 'strict-origin-when-cross-origin')
  res:set_header('Content-Security-Policy', res:header('Content-Security-Policy') or M.policy)
  if req.scheme == 'https' then res:set_header('Strict-Transport-Security', 'max-age=31536000') end
end

return M
