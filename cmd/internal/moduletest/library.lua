-- hearth.test. The chunk is given the function that calls Go, and returns the one that Go calls.
local outward = ...

-- A test may replace globals, as one of a module that reads the time does.
local error, ipairs, pairs, pcall, tostring, type, xpcall = error, ipairs, pairs, pcall, tostring, type, xpcall
local sleep, show = worker.sleep, table_print

local OBSERVER = 'hearth_test'
-- Hooks get this long unless their module says otherwise, so that a busy machine skips none.
local DEADLINE = '2s'

local setup                    -- what Go says of this pass
local report = { cases = 0, declared = 0 }
local in_case, routed, last_rule
local finished, last_outcome = 0, nil
local blamed                   -- the first fault in a function that plays an origin
local expected = {}            -- the lines of the log that test.logged has matched
local seen = { dns = {}, redis = {}, http = {} }
local services = {}

local test = { origin = {} }

-- fail blames the nearest line outside this library.
local function fail(format, ...)
  local level = 2
  while debug.getinfo(level) and (debug.getinfo(level).short_src == 'hearth.test' or debug.getinfo(level).what == 'C') do
    level = level + 1
  end
  local frame = debug.getinfo(level)
  local where = frame and ('%s:%d: '):format(frame.short_src, frame.currentline) or setup.path .. ': '
  error(where .. format:format(...), 0)
end

local function brief(value)
  return (show(value):gsub(',\n%s*}', ' }'):gsub('\n%s*', ' '))
end

local function ask(verb, argument)
  local result, why = outward(verb, argument)
  if why then fail('test.%s: %s', verb, why) end
  return result
end

local any_case = { __index = function(headers, name) return rawget(headers, tostring(name):lower()) end }

-- The observer hears last of each request, so the test goes on only once every hook has run.
package.preload[OBSERVER] = function()
  return { deadline = '10s', hooks = { finish = function(req)
    if not req.internal then finished, last_outcome = finished + 1, req.outcome end
  end } }
end

-- prepare puts the observer and the rules for the origins after whatever the test has added.
local function prepare()
  report.checked = true
  local loaded = modules.list()
  for _, name in ipairs(loaded) do
    local module = _G[name]
    if type(module) == 'table' and rawget(module, 'hooks') and not rawget(module, 'deadline') then rawset(module, 'deadline', DEADLINE) end
  end
  if loaded[#loaded] ~= OBSERVER then modules.load(OBSERVER) end
  if policy.rules[#policy.rules] ~= last_rule then
    policy.del(last_rule.id)
    last_rule = policy.add(policy.all(policy.STUB(setup.dns)))
  end
  if not routed then routed = true remap.add('/', setup.url .. '/') end
  ask('advance', 0)
end

local function check_origins()
  local fault = blamed
  blamed = nil
  if fault then error(fault, 0) end
end

local function request(verb, argument)
  prepare()
  local before = finished
  last_outcome = nil
  local result, why = outward(verb, argument)
  -- A request that its front end refuses never reaches a hook.
  for _ = 1, 500 do
    if finished > before or why or argument.direct then break end
    sleep(0.002)
  end
  ask('advance', 0)
  check_origins()
  if why then fail('test.%s: %s', verb, why) end
  return result
end

local function read_options(what, options, known)
  if options ~= nil and type(options) ~= 'table' then fail('%s takes a table of options, not %s', what, brief(options)) end
  local copy = {}
  for name, value in pairs(options or {}) do
    if type(name) ~= 'number' and not (' ' .. known .. ','):find(' ' .. tostring(name) .. ',', 1, true) then
      fail('%s has no option %s, only %s', what, brief(name), known)
    end
    if type(name) ~= 'number' then copy[name] = value end
  end
  return copy
end

function test.http(url, options)
  if type(url) ~= 'string' then fail("test.http takes a path such as '/page', or a URL") end
  options = read_options('test.http', options, 'method, headers, body, client')
  options.url = url:find('^/') and 'http://example.com' .. url or url
  options.method = options.method or options.body and 'POST' or 'GET'
  local res = request('http', options)
  setmetatable(res.headers, any_case)
  res.outcome = last_outcome
  return res
end

function test.dns(name, qtype, options)
  if type(name) ~= 'string' then fail('test.dns takes a name') end
  options = read_options('test.dns', options, 'client')
  options.name, options.type = name, qtype or 'A'
  local res = request('dns', options)
  res.outcome = last_outcome
  return res
end

function test.redis(...)
  local command = type(...) == 'table' and ... or { ... }
  if #command == 0 then fail("test.redis takes a command, as in test.redis('GET', 'key')") end
  local options = read_options('test.redis', command, 'user, client, direct')
  options.command = { unpack(command) }
  local reply = request('redis', options)
  if type(reply) == 'table' and reply.err then return nil, reply.err end
  return reply or nil
end

function test.outcome() return last_outcome end

function test.advance(time)
  prepare()
  ask('advance', time)
  check_origins()
end

function test.fetches(protocol)
  report.checked = true
  return seen[protocol == 'resp' and 'redis' or protocol] or fail("test.fetches takes 'dns', 'redis' or 'http'")
end

function test.service(handler)
  if type(handler) ~= 'function' then fail('test.service takes a function that answers a request') end
  local service = { handler = handler, requests = {} }
  table.insert(services, service)
  service.url = ask('service', #services)
  return service
end

function test.logged(text)
  local found = false
  for i, line in ipairs(ask('log')) do
    if line:find(text, 1, true) then found, expected[i] = true, true end
  end
  return found
end

local function same(a, b, depth)
  if a == b then return true end
  if type(a) ~= 'table' or type(b) ~= 'table' or depth > 32 then return false end
  for key, value in pairs(a) do
    if not same(value, rawget(b, key), depth + 1) then return false end
  end
  for key in pairs(b) do
    if rawget(a, key) == nil then return false end
  end
  return true
end

function test.equal(got, want, what)
  report.checked = true
  if not same(got, want, 0) then fail('%sgot %s, want %s', what and what .. ': ' or '', brief(got), brief(want)) end
end

function test.match(text, pattern, what)
  report.checked = true
  if type(text) ~= 'string' or not text:find(pattern) then fail('%s%s does not match %s', what and what .. ': ' or '', brief(text), brief(pattern)) end
end

-- check_log makes an error in a hook or timer fail the test, unless test.logged has asked for it.
local function check_log()
  for i, line in ipairs(ask('log')) do
    local message = line:match('^%d%d%d%d%-%S+ error: (.-)\n?$')
    if message and not expected[i] then
      expected[i] = true
      error('an error was logged: ' .. message, 0)
    end
  end
end

-- attempt keeps the first failure, with a position in the test's file if it has none.
local function attempt(body)
  local ok, why = xpcall(body, function(why)
    why = type(why) == 'string' and why or brief(why)
    for level = 2, 50 do
      local frame = debug.getinfo(level)
      if not frame or why:find(setup.path, 1, true) then break end
      if frame.short_src == setup.path then return ('%s:%d: %s'):format(setup.path, frame.currentline, why) end
    end
    return why
  end)
  if not ok then report.failure = report.failure or why end
  return ok
end

function test.case(name, body)
  if type(name) ~= 'string' or name == '' or type(body) ~= 'function' then fail('test.case takes a name and a function') end
  if in_case then fail('a test.case cannot hold another') end
  report.declared = report.declared + 1
  if not name:find(setup.only, 1, true) then return end
  report.cases = report.cases + 1
  if report.cases ~= setup.case then return end
  report.name, in_case = name, true
  if attempt(body) then attempt(function() check_origins() check_log() end) end
  in_case = false
end

-- The origins. Each turns what the test's function returns into what Go sends.

local function serve_http(handler, req, usual)
  setmetatable(req.headers, any_case)
  local res = handler and handler(req)
  if res == false then return end
  if res == nil then res = usual end
  if type(res) ~= 'table' then res = type(res) == 'number' and { status = res } or { body = res, headers = usual.headers } end
  return { status = res.status or 200, headers = res.headers, body = res.body }
end

local function serve_dns(query)
  local res = test.origin.dns and test.origin.dns(query)
  if res == false then return end
  if res == nil then res = { ({ A = '192.0.2.1', AAAA = '2001:db8::1' })[query.type] } end
  if type(res) == 'string' then res = { res } end
  local ttl, lines = res.ttl or 60, {}
  for i, record in ipairs(res.records or res) do
    if type(record) == 'string' then record = { data = record } end
    lines[i] = ('%s %d IN %s %s'):format(record.name or query.name, record.ttl or ttl, record.type or query.type, record.data)
  end
  return { rcode = res.rcode or 'NOERROR', records = lines, ttl = ttl }
end

local function serve(origin, req)
  if services[origin] then
    table.insert(services[origin].requests, req)
    return serve_http(services[origin].handler, req, {})
  end
  table.insert(seen[origin], req)
  if origin == 'http' then return serve_http(test.origin.http, req, { body = req.url, headers = { ['Cache-Control'] = 'max-age=60' } }) end
  if origin == 'dns' then return serve_dns(req) end
  local value = test.origin.redis and test.origin.redis(req)
  return { scripted = value ~= nil, value = value }
end

local verbs = {}

function verbs.blame(origin, why)
  local handler = services[origin] and services[origin].handler or test.origin[origin]
  local frame = type(handler) == 'function' and debug.getinfo(handler)
  blamed = blamed or (frame and ('%s:%d: '):format(frame.short_src, frame.linedefined) or '') .. why
end

function verbs.serve(origin, req)
  local ok, reply = pcall(serve, origin, req)
  if ok then return reply end
  blamed = blamed or tostring(reply)
end

function verbs.run(given)
  setup, last_rule = given, policy.rules[1]
  test.origin.url, test.origin.redis_address = setup.url, setup.redis
  package.loaded['hearth.test'] = test
  package.path = ('%s;../modules/?.lua;../?.lua;%s/modules/?.lua'):format(package.path, setup.workdir)
  if attempt(function() dofile(setup.path) end) then attempt(function() check_origins() check_log() end) end
  -- A fault outside the cases would fail each of them alike.
  if report.failure and not report.name then report.cases = 0 end
  return report
end

return function(verb, ...) return verbs[verb](...) end
