-- Gives each Redis user keys of their own: for alice, "cart" is "alice:cart" in Redis.
--
--   modules = { 'key_prefix' }
--
-- Scripts and SORT can reach keys that they do not name, so they are refused, like every
-- command without keys that is not listed here. Back this up with Redis's own ACLs: ~alice:*
local M = { protocols = { 'resp' }, fail = 'closed', deadline = '500ms', hooks = {} }
M.options = { exempt = { default = { 'admin' }, help = 'The users who see all keys as they are.' } }

local function set(words)
  local members = {}
  for word in words:gmatch('%S+') do members[word] = true end
  return members
end

local harmless = set('AUTH HELLO PING ECHO QUIT RESET SELECT MULTI EXEC DISCARD UNWATCH TIME COMMAND')
local too_free = set('EVAL EVALSHA EVAL_RO EVALSHA_RO FCALL FCALL_RO SORT SORT_RO MIGRATE')
local names_its_key = set('BLPOP BRPOP BZPOPMIN BZPOPMAX LMPOP BLMPOP ZMPOP BZMPOP') -- first in the reply

function M.hooks.request(req)
  if req.internal or harmless[req.command] then return end -- a prefetch has its prefix already
  for _, user in ipairs(M.exempt) do
    if req.user == user then return end
  end
  local args, positions = req.args, req.key_positions
  if #positions == 0 or too_free[req.command] or req.user:find(':', 1, true) then
    return req:answer({ err = 'NOPERM this command is not available with a key prefix' })
  end
  req.ctx.prefix = req.user .. ':'
  for _, i in ipairs(positions) do args[i] = req.ctx.prefix .. args[i] end
end

function M.hooks.response(req, res)
  local value = req.ctx.prefix and names_its_key[req.command] and res.value
  if type(value) == 'table' and value[1] then value[1] = value[1]:sub(#req.ctx.prefix + 1) end
end

return M
