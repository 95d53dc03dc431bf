local test = require('hearth.test')

local service = test.service(function(req)
  return req.headers.Authorization == 'Bearer good' and 'alice\n' or 401
end)
modules = { token_auth = { service = service.url } }

local function get(token, headers)
  headers = headers or {}
  headers.Authorization = token and 'Bearer ' .. token
  return test.http('/page', { headers = headers })
end

test.case('a good token is served, as its user', function()
  test.equal(get('good', { ['X-User'] = 'mallory' }).status, 200)
  test.equal(test.fetches('http')[1].headers['X-User'], 'alice')
end)

test.case('a bad or missing token is refused', function()
  test.equal(get('bad').status, 401)
  test.equal(get(nil).status, 401)
  test.equal(#test.fetches('http'), 0)
end)

test.case('both verdicts are remembered for a minute', function()
  for _ = 1, 3 do get('good') get('bad') end
  test.equal(#service.requests, 2)
  test.advance('61s')
  get('good')
  test.equal(#service.requests, 3)
end)

test.case('a failure of the service denies, and is not remembered', function()
  local working = service.handler
  service.handler = function() return 500 end
  test.equal(get('good').status, 403)
  assert(test.logged('the service gave no verdict: 500'))
  for _, body in ipairs{ '', '<html>Welcome</html>', 'two\nlines' } do
    service.handler = function() return { body = body } end
    test.advance('5s') -- the log takes one such line in five seconds
    test.equal(get('good').status, 403)
    assert(test.logged('the service named no user'))
  end
  service.handler = working
  test.equal(get('good').status, 200)
end)

test.case('so does a slow one', function()
  token_auth.patience = '50ms'
  service.handler = function() worker.sleep(5) end
  test.equal(get('good').status, 403)
  assert(test.logged('req:wait of module token_auth failed'))
end)
