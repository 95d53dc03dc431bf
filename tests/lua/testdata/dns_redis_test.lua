local test, inline = require('hearth.test'), require('inline')

modules = { query_cache = { enabled = 1, mode = 1, expire = '1m' } }

test.case('DNS: fetched is stored, response is not', function()
  local n = 0
  reorder_RR(false)
  inline{
    fetched = function(_, res) res.records = { { type = 'A', ttl = 30, data = '192.0.2.7' } } end,
    response = function(_, res) n = n + 1 table.insert(res.records, { type = 'A', ttl = 30, data = '10.0.0.' .. n }) end,
  }
  for i = 1, 2 do
    local records = test.dns('a.example').records
    test.equal({ #records, records[1].data, records[2].data }, { 2, '192.0.2.7', '10.0.0.' .. i })
  end
  modules.unload('m')
  test.advance('10s')
  test.equal(test.dns('a.example'), { outcome = 'hit', rcode = 'NOERROR', records = { { name = 'a.example.', type = 'A', ttl = 20, data = '192.0.2.7' } } })
end)

test.case('DNS: reading the records does not undo a new rcode', function()
  inline{ response = function(_, res) if #res.records > 0 then res.rcode = 'NXDOMAIN' assert(#res.records == 0) end end }
  local res = test.dns('a.example')
  test.equal({ res.rcode, res.records }, { 'NXDOMAIN', {} })
end)

test.case('DNS: a bad record fails the hook, with its line', function()
  inline{ response = function(_, res) res.records[1].data = 'no address' end }
  test.equal(test.dns('a.example').records[1].data, '192.0.2.1')
  assert(test.logged('dns_redis_test.lua:28: res.records: '))
end)

test.case('Redis: args can be changed in place or replaced, and the key follows', function()
  test.redis{ 'MSET', 'x', 'ex', 'y', 'why', direct = true }
  local to, keys
  inline{ request = function(req)
    if req.internal then return end
    local before = req.keys[1]
    if to == 'x' then req.args[1] = 'x' else req.args = { to } end
    keys = { before, req.keys[1], req.name }
  end }
  for _ = 1, 3 do
    to = 'x' test.equal({ test.redis('GET', 'k'), keys }, { 'ex', { 'k', 'x', 'x' } })
    to = 'y' test.equal({ test.redis('GET', 'k'), keys }, { 'why', { 'k', 'y', 'y' } })
  end
  test.equal(test.outcome(), 'hit')
  modules.unload('m')
  test.equal(test.redis('GET', 'k'), nil)
end)

test.case('Redis: a prefetch does not rewrite twice', function()
  test.redis{ 'SET', 'p:k', 'right', direct = true }
  inline{ request = function(req) req.args[1] = 'p:' .. req.args[1] end, hit = function(_, entry) entry:refresh() end }
  for _ = 1, 4 do test.equal(test.redis('GET', 'k'), 'right') end
  for _, command in ipairs(test.fetches('redis')) do assert(command[1] ~= 'GET' or command[2] == 'p:k', command[2]) end
end)

test.case('Redis: fetched is stored, response is not', function()
  test.redis{ 'SET', 'k', 'v', direct = true }
  inline{ fetched = function(_, res) res.value = res.value .. 'f' end, response = function(_, res) res.value = res.value .. 'r' end }
  for _ = 1, 3 do test.equal(test.redis('GET', 'k'), 'vfr') end
  modules.unload('m')
  test.equal({ test.redis('GET', 'k'), test.outcome() }, { 'vf', 'hit' })
end)

test.case('a change to a table that cannot be set draws a warning, and the hook goes on', function()
  inline({ request = function(req) req.keys[1] = 'x' test.equal(req.keys, { 'k' }) end }, nil, 'one')
  inline({ finish = function(req) req.args[1] = 'x' end }, nil, 'two')
  inline({ store = function(_, entry) table.insert(entry.tags, 'x') end }, nil, 'three')
  test.redis('GET', 'k') test.redis('GET', 'k')
  for _, member in ipairs{ 'req.keys', 'req.args', 'entry.tags' } do assert(test.logged(member .. ', which has no effect'), member) end
  test.equal(stats['lua.hook_errors'], 0)
end)

local function each(check)
  check(function(name) return test.dns(name).rcode == 'NOERROR' end)
  check(function(name) return select(2, test.redis('GET', name)) == nil end)
  check(function(name) return test.http('/' .. name).status == 200 end)
end

test.case('every protocol waits in request and miss, and runs no hook twice', function()
  local function note(req, word) req.ctx.trace = (req.ctx.trace or '') .. word .. ' ' end
  local function waiting(word)
    return function(req)
      note(req, word)
      req:wait(function() worker.sleep(0.001) note(req, 'waited') if req.name:find('bad') then req:deny() end end, '10s')
    end
  end
  local trace
  inline({ request = waiting('request'), miss = waiting('miss') }, nil, 'one')
  inline({
    request = function(req) note(req, 'second') end, fetched = function(req) note(req, 'fetched') end,
    response = function(req) note(req, 'response') end, finish = function(req) trace = req.ctx.trace end,
  }, nil, 'two')
  each(function(served)
    assert(served('good'))
    test.equal(trace, 'request waited second miss waited fetched response ')
    assert(not served('bad'))
    test.match(trace, '^request waited %a* ?$')
  end)
end)

test.case('a wait that fails or times out denies, unless the module fails open', function()
  local M = inline{ request = function(req)
    req:wait(function() if req.name:find('slow') then worker.sleep(60) end error('broken') end, 20)
  end }
  each(function(served) test.equal({ served('slow'), served('broken') }, { false, false }) end)
  M.fail = 'open'
  each(function(served) test.equal({ served('slow'), served('broken') }, { true, true }) end)
  test.equal(stats['lua.wait_failures'], 12)
  assert(test.logged('req:wait of module m failed'))
end)

test.case('a response hook can deny', function()
  inline{ response = function(req) if req.name:find('bad') then req:deny() end end }
  each(function(served) test.equal({ served('good'), served('bad'), served('bad') }, { true, false, false }) end)
end)
