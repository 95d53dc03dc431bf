local test = require('hearth.test')
local crypto, base64url = require('hearth.crypto'), require('hearth.encoding').base64url

local SECRET = 'only for this test'
modules = { signed = { secret = SECRET } }

local function jwt(claims, secret, algorithm)
  local text = base64url.encode(tojson{ alg = algorithm or 'HS256' }) .. '.' .. base64url.encode(tojson(claims))
  return text .. '.' .. base64url.encode(crypto.hmac('sha256', secret or SECRET, text))
end

local function with(token) return test.http('/a.zip', { headers = { Authorization = 'Bearer ' .. token } }) end

test.case('URLs and tokens share one entry', function()
  test.equal(test.http(signed.url('example.com', '/a.zip', 10)).outcome, 'miss')
  test.equal(test.http(signed.url('example.com', '/a.zip', 20)).outcome, 'hit')
  test.equal(with(jwt{ sub = 'alice', exp = os.time() + 30 }).outcome, 'hit')
  test.equal(test.fetches('http')[1].url, '/a.zip')
end)

test.case('a URL is good for reading one target, until it expires', function()
  local url = signed.url('example.com', '/a.zip?size=1', 10)
  test.equal(test.http(url).body, '/a.zip?size=1')
  test.equal(test.http((url:gsub('a.zip', 'b.zip'))).status, 403)
  test.equal(test.http((url:gsub('size=1', 'size=2'))).status, 403)
  test.equal(test.http(url .. '&size=2').status, 403)
  test.equal(test.http('/a.zip?size=1').status, 403)
  test.equal(test.http('http://other.example' .. url).status, 403)
  test.equal(test.http(url, { method = 'DELETE' }).status, 403)
  test.advance('10s')
  test.equal(test.http(url).body, 'the URL has expired\n')
end)

test.case('a token must be signed by the secret, and in time', function()
  local token = jwt{ exp = os.time() + 30 }
  test.equal(with(token).status, 200)
  test.equal(with(jwt({ exp = os.time() + 30 }, 'another secret')).status, 401)
  test.equal(with(jwt({ exp = os.time() + 30 }, nil, 'none')).status, 401)
  test.equal(with(jwt{ sub = 'alice' }).body, 'the token never expires\n')
  test.advance('30s')
  test.equal(with(token).body, 'the token has expired\n')
end)
