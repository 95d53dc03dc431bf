local test, inline = require('hearth.test'), require('inline')
local http, redis, dns = require('hearth.http'), require('hearth.redis'), require('hearth.dns')

local function own(kind)
  for _, listener in ipairs(net.list()) do
    if listener.kind == kind then return '127.0.0.1:' .. listener.transport.port end
  end
end

test.case('http: a request and its response', function()
  local service = test.service(function(req)
    return { status = 418, body = req.method .. ' ' .. req.url .. ' ' .. req.body, headers = { ['X-A'] = { 1, 2 }, ['Set-Cookie'] = { 'a=1', 'b=2' } } }
  end)
  local res = http.request{ url = service.url .. '/p?q', method = 'put', body = 'text', headers = { Host = 'other', ['X-N'] = 5 } }
  test.equal({ res.status, res.body, res.headers['X-A'], res.headers['set-cookie'] }, { 418, 'PUT /p?q text', '1, 2', { 'a=1', 'b=2' } })
  test.equal({ service.requests[1].headers.Host, service.requests[1].headers['X-N'] }, { 'other', '5' })
end)

test.case('http: failures are nil and why', function()
  local service = test.service(function(req)
    if req.path == '/slow' then worker.sleep(30) end
    return req.path ~= '/hangup' and ('x'):rep(2000)
  end)
  local function why(...) local res, why = http.get(...) test.equal(res, nil) return why end
  test.match(why(service.url .. '/slow', { timeout = '20ms' }), '^timeout')
  test.match(why(service.url, { max_size = '1 kB' }), 'larger than max_size')
  assert(not why(service.url .. '/hangup?secret'):find('secret'))
  test.match(why(service.url, { headers = { A = 'b\r\nC: d' } }), 'invalid header')
  test.match(why((service.url:gsub('^http', 'ftp'))), 'must start with http')
  test.match(select(2, pcall(http.get, service.url, { timeuot = 1 })), "did you mean 'timeout'")
end)

test.case('http: redirects are followed only on request', function()
  local service = test.service(function(req) return req.path == '/end' and 'there' or { status = 302, headers = { Location = '/end' } } end)
  test.equal({ http.get(service.url).status, http.get(service.url, { redirects = 1 }).body }, { 302, 'there' })
end)

test.case('waiting in a hook is an error that says what to do', function()
  local errors = {}
  local client = redis.connect(test.origin.redis_address)
  inline{ request = function()
    for i, f in ipairs{ function() http.get(test.origin.url) end, function() client:call('PING') end, function() dns.query('a.example') end,
      function() worker.sleep(0) end } do errors[i] = select(2, pcall(f)) end
  end, hit = function(req) errors[5] = select(2, pcall(req.wait, req, print)) end }
  test.http('/') test.http('/')
  for i = 1, 5 do test.match(errors[i], 'req:wait') end
end)

test.case('http: a loop through Hearth ends', function()
  local calls, last = 0, nil
  inline{ request = function(req)
    req:wait(function()
      calls = calls + 1
      local res, why = http.get('http://' .. own('http') .. '/again')
      last = last or why
      if not res or res.status ~= 200 then req:deny() end
    end, '30s')
  end }
  test.equal({ test.http('/', { headers = { ['CDN-Loop'] = ('hearth-x, '):rep(500) } }).status, calls }, { 403, 4 })
  test.match(last, 'would loop')
end)

test.case('dns: through the cache and the rules', function()
  policy.add(policy.suffix(policy.DENY, { todname('blocked.example') }))
  test.origin.dns = function(query) return query.name ~= 'down.example.' and '10 mail.example.' end
  test.advance(0)
  for _ = 1, 2 do
    test.equal(dns.query('a.example', 'MX'), { rcode = 'NOERROR', records = { { name = 'a.example.', type = 'MX', ttl = 60, data = '10 mail.example.' } } })
  end
  test.equal({ test.dns('a.example', 'MX').outcome, #test.fetches('dns') }, { 'hit', 1 })
  test.equal(dns.query('blocked.example').rcode, 'NXDOMAIN')
  test.equal({ dns.query('down.example') }, { nil, 'SERVFAIL' })
end)

test.case('dns: a loop ends, also by way of HTTP', function()
  local calls = 0
  local M = inline{ request = function(req)
    req:wait(function()
      calls = calls + 1
      if not dns.query('again.example') then req:deny() end
    end, '30s')
  end }
  test.equal({ test.dns('a.example').rcode, calls }, { 'REFUSED', 4 })
  calls = 0
  function M.hooks.request(req)
    req:wait(function()
      calls = calls + 1
      if req.protocol == 'http' then dns.query('b.example') else http.get('http://' .. own('http')) end
    end, '30s')
  end
  test.http('/')
  test.equal(calls, 4)
end)

test.case('redis: replies, errors, and no calls to Hearth itself', function()
  local client = redis.connect{ address = test.origin.redis_address, db = 2 }
  test.equal({ client:call('SET', 'a', 1.5), client:call('INCR', 'n'), client:call('MGET', 'a', 'none') }, { 'OK', 1, { '1.5', false } })
  test.equal({ client:call('GET', 'none') }, {})
  test.match(select(2, client:call('LPOP', 'a')), '^WRONGTYPE')
  test.equal(test.redis{ 'GET', 'a', direct = true }, nil, 'in database 0')
  test.match(select(2, pcall(client.call, client, 'multi')), 'connections are shared')
  test.match(select(2, redis.connect(own('resp')):call('PING')), "Hearth's own listener")
end)

test.case('a coroutine sleeps by the clock, and ends with its module', function()
  local ticks = 0
  inline({}, { init = function() worker.coroutine(function() while true do ticks = ticks + 1 worker.sleep(10) end end) end })
  test.advance('35s')
  test.equal(ticks, 4)
  modules.unload('m')
  test.advance('1m')
  test.equal(ticks, 4)
end)
