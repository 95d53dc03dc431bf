local test = require('hearth.test')

modules = { web_headers = { origins = { 'https://a.example', 'https://b.example' } } }

local function from(site) return test.http('/page', { headers = { Origin = site } }) end

test.case('each site gets its own name, on a miss and on a hit', function()
  local first, second, third = from('https://a.example'), from('https://b.example'), from('https://evil.example')
  test.equal({ first.outcome, second.outcome, third.outcome }, { 'miss', 'hit', 'hit' })
  test.equal(first.headers['Access-Control-Allow-Origin'], 'https://a.example')
  test.equal(second.headers['Access-Control-Allow-Origin'], 'https://b.example')
  test.equal(third.headers['Access-Control-Allow-Origin'], nil)
  for _, res in ipairs{ first, second, third } do
    test.equal(res.headers.Vary, 'Origin')
    test.equal(res.headers['X-Content-Type-Options'], 'nosniff')
  end
end)

test.case('a preflight is answered without the origin', function()
  local function preflight(site)
    return test.http('/page', { method = 'OPTIONS', headers = { Origin = site, ['Access-Control-Request-Method'] = 'POST' } })
  end
  local res = preflight('https://a.example')
  test.equal({ res.status, res.headers['Access-Control-Allow-Origin'] }, { 204, 'https://a.example' })
  test.equal(preflight('https://evil.example').status, 403)
  test.equal(#test.fetches('http'), 0)
end)

test.case("the origin's own policy and Vary stay", function()
  test.origin.http = function() return { headers = { ['Content-Security-Policy'] = 'sandbox', Vary = 'Accept' } } end
  local res = from(nil)
  test.equal({ res.headers['Content-Security-Policy'], res.headers.Vary }, { 'sandbox', 'Accept, Origin' })
end)
