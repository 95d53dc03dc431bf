-- Serves only requests that carry a signed URL or a JWT. All who may see a page share its entry.
--
--   modules = { signed = { secret = env.SIGNING_SECRET } }
--
-- A signed URL ends in ?expires=UNIXTIME&signature=HEX, and lets its holder read that target on
-- that host: signed.url('example.com', '/a.zip', 3600) makes one. A JWT comes as "Authorization:
-- Bearer TOKEN", is signed with HS256 and has an exp. It opens every page, for every method.
local crypto, encoding = require('hearth.crypto'), require('hearth.encoding')

local M = { protocols = { 'http' }, fail = 'closed', deadline = '500ms', hooks = {} }
M.options = { secret = { required = true, secret = true, help = 'The key that signs URLs and tokens.' } }

local function sign(host, target) return encoding.hex.encode(crypto.hmac('sha256', M.secret, host:lower() .. target)) end

function M.url(host, target, seconds)
  target = ('%s%sexpires=%d'):format(target, target:find('?', 1, true) and '&' or '?', os.time() + seconds)
  return target .. '&signature=' .. sign(host, target)
end

local function check_url(req)
  local query, expires, signature = req.query:match('^(.-expires=(%d+))&signature=(%x+)$')
  if not query then return nil, 'a signed URL or a token is needed' end
  if req.method ~= 'GET' and req.method ~= 'HEAD' then return nil, 'a signed URL is only for reading' end
  if not crypto.equal(signature, sign(req.host, req.path .. '?' .. query)) then return nil, 'the signature is wrong' end
  return tonumber(expires) > os.time(), 'the URL has expired'
end

function M.hooks.request(req)
  if req.internal then return end -- a prefetch repeats a request that has passed
  local token = (req:header('Authorization') or ''):match('^[Bb]earer +(%S+)$')
  local valid, why
  if token then
    valid, why = crypto.jwt_verify(token, M.secret, { algorithms = 'HS256' })
    if valid and not valid.exp then valid, why = nil, 'the token never expires' end
  else
    valid, why = check_url(req)
  end
  if not valid then return req:answer(token and 401 or 403, why .. '\n') end
  -- The proof has done its work. Neither the key nor the origin needs it.
  req:ignore_query('expires', 'signature')
  req:set_header('Authorization', nil)
end

return M
