-- Takes the number of popular pages, a prefix that no earlier run has used, and N to make every
-- Nth request a new URL, or 0 for none.
wrk.headers['User-Agent'] = 'Mozilla/5.0 (X11; Linux x86_64; rv:140.0) Gecko/20100101 Firefox/140.0'
wrk.headers['Accept'] = 'text/html,application/xhtml+xml,application/xml;q=0.9,*/*;q=0.8'
wrk.headers['Accept-Language'] = 'en-US,en;q=0.5'
wrk.headers['Accept-Encoding'] = 'gzip, deflate, br, zstd'

local popular, every, before, after = {}
local sent = 0

function init(args)
  for i = 1, tonumber(args[1]) do popular[i] = wrk.format(nil, '/page/' .. i) end
  before, after = wrk.format(nil, '/' .. args[2] .. '/#'):match('^(.*)#(.*)$')
  every = tonumber(args[3])
end

function request()
  sent = sent + 1
  return every > 0 and sent % every == 0 and before .. sent .. after or popular[math.random(#popular)]
end

function done(summary, latency)
  local e = summary.errors
  print(string.format('result %d %d %d %d %d', summary.requests, e.connect + e.read + e.write + e.status + e.timeout,
    summary.duration, latency:percentile(50), latency:percentile(99)))
end
