-- Takes a prefix that no earlier run has used, and N to make every Nth request a new URL.
dofile('wrk-report.lua')

local every, popular, before, after
local sent = 0

function init(args)
  every, popular = tonumber(args[2]), wrk.format()
  before, after = wrk.format(nil, '/' .. args[1] .. '/#'):match('^(.*)#(.*)$')
end

function request()
  sent = sent + 1
  return sent % every == 0 and before .. sent .. after or popular
end
