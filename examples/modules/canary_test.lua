local test = require('hearth.test')

local function page(text)
  return function() return { body = text, headers = { ['Cache-Control'] = 'max-age=60' } } end
end

test.origin.http = page('stable')
local new = test.service(page('canary'))
modules = { canary = { origin = new.url } }

local function as(side) return test.http('/', { headers = { Cookie = side and 'theme=dark; canary=' .. side } }) end

test.case("neither side gets the other's entry", function()
  for _ = 1, 3 do test.equal({ as(1).body, as(0).body }, { 'canary', 'stable' }) end
  test.equal({ #new.requests, #test.fetches('http') }, { 1, 1 })
  test.equal(stats['canary.requests{side="canary"}'], 3)
end)

test.case('a new client is given a side, and only that client gets the cookie', function()
  canary.percent = 100
  local first = as(nil)
  test.equal(first.body, 'canary')
  test.match(first.headers['Set-Cookie'][1], '^canary=1;')
  local second = as(1)
  test.equal({ second.outcome, second.headers['Cache-Control'] }, { 'hit', 'max-age=60' })
  test.equal(second.headers['Set-Cookie'], nil)
end)

test.case('a purge reaches both sides', function()
  as(1) as(0)
  cache.clear('http://example.com/')
  test.equal({ as(1).outcome, as(0).outcome }, { 'miss', 'miss' })
end)
