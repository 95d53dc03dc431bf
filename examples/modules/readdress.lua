-- Replaces addresses in DNS answers, as a network behind NAT needs, from a list that it downloads.
--
--   modules = { readdress = { url = 'https://intranet.example/nat.txt', every = '10m' } }
--
-- Each line of the list is "public-address private-address"; # starts a comment. The cache
-- keeps the true answers, so a new list applies at once.
local http, ip = require('hearth.http'), require('hearth.ip')

local M = { protocols = { 'dns' }, hooks = {} }
M.options = {
  url = { required = true, help = 'Where the list is.' },
  every = { default = '10m', type = 'duration', min = '1s', help = 'How often it is downloaded.' },
}

local replacements, timer = {}, nil

local function download()
  local res, why = http.get(M.url, { timeout = '30s', redirects = 3 }) -- hooks go on meanwhile
  if not res or res.status ~= 200 then return warn('readdress: keeping the old list: %s', why or res.status) end
  local fresh = {}
  for line in res.body:gsub('^\239\187\191', ''):gmatch('[^\r\n]+') do
    local left, right = line:gsub('#.*', ''):match('^%s*(%S*)%s*(.-)%s*$')
    local from, from_family = ip.parse(left)
    local to, to_family = ip.parse(right)
    if left ~= '' and (not from or from_family ~= to_family) then
      return warn('readdress: keeping the old list: %q is not two addresses of one family', line)
    end
    if from then fresh[from] = to end
  end
  replacements = fresh
end

function M.config()
  event.cancel(timer)
  timer = event.recurrent(M.every, download)
end

M.init = M.config

function M.hooks.response(_, res)
  for _, record in ipairs(res.records) do
    if record.type == 'A' or record.type == 'AAAA' then record.data = replacements[record.data] or record.data end
  end
end

return M
