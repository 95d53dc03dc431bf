-- Drops tracking parameters from URLs, so that every link to a page shares one entry.
-- The origin does not see them either; scripts in the browser still do.
--
--   modules = { strip_tracking = { also = { 'ref', 'campaign_*' } } }
local M = { protocols = { 'http' }, hooks = {} }

local usual = {
  'utm_*', 'gclid', 'gbraid', 'wbraid', 'dclid', 'fbclid', 'msclkid', 'twclid', 'ttclid',
  'yclid', 'igshid', 'mc_cid', 'mc_eid', '_ga', '_gl', '_hsenc', '_hsmi',
}
M.parameters = usual

function M.config(options)
  options = options or {}
  for name in pairs(options) do
    assert(name == 'also', 'strip_tracking has no option ' .. name)
  end
  local parameters = { unpack(usual) }
  for _, name in ipairs(options.also or {}) do table.insert(parameters, name) end
  M.parameters = parameters
end

function M.hooks.request(req)
  if req.query ~= '' then req:ignore_query(unpack(M.parameters)) end
end

return M
