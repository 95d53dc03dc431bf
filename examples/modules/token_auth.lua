-- Asks an HTTP service about each token, and remembers the verdict for a while.
--
--   modules = { token_auth = { service = 'http://127.0.0.1:9000/check' } }
--
-- The service answers 200 with the user's name, or 401 or 403. The origin gets the name in X-User.
-- A page that it marks public or gives an s-maxage is shared by all users, unless it says Vary: X-User.
local http, crypto = require('hearth.http'), require('hearth.crypto')

local M = { protocols = { 'http' }, fail = 'closed', deadline = '500ms', hooks = {} }
M.options = {
  service = { required = true, help = 'The URL of the service that judges tokens.' },
  patience = { default = '2s', type = 'duration', min = '1ms', max = '1m', help = 'How long a request waits for it.' },
  remember = { default = '1m', type = 'duration', min = '1ms', help = 'How long a verdict holds.' },
}

local verdicts = ttl_table() -- the user's name, or false; by a hash, so that no token is kept

local function apply(req, user)
  if not user then return req:answer(401, 'sign in\n', { ['WWW-Authenticate'] = 'Bearer' }) end
  req:set_header('X-User', user)
end

function M.hooks.request(req)
  local token = req:header('Authorization')
  if not token then return apply(req, false) end
  local id = crypto.sha256(token)
  local user = verdicts:get(id)
  if user ~= nil then return apply(req, user) end -- no wait, so the request stays on the fast path

  req:wait(function()
    local res, why = http.get(M.service, { headers = { Authorization = token }, timeout = M.patience })
    if not res or not (res.status == 200 or res.status == 401 or res.status == 403) then
      error('the service gave no verdict: ' .. (why or res.status)) -- denied and logged, but not remembered
    end
    user = res.status == 200 and assert(res.body:match('^%s*([^%s<][^%c]-)%s*$'), 'the service named no user')
    verdicts:set(id, user, M.remember)
    apply(req, user)
  end, M.patience)
end

return M
