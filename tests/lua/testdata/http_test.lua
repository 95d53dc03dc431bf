local test, inline = require('hearth.test'), require('inline')

local function outcomes(...)
  local all = {}
  for i, path in ipairs{ ... } do all[i] = test.http(path).outcome end
  return table.concat(all, ' ')
end

test.case('what response does is never stored', function()
  local n = 0
  inline{ response = function(_, res)
    n = n + 1
    test.equal({ res.status, res:header('X-Mine') }, { 200 })
    res:set_header('X-Mine', n)
    res:set_header('Cache-Control', 'no-store')
    res.status = 203
  end }
  for i = 1, 3 do
    local res = test.http('/a')
    test.equal({ res.status, res.headers['X-Mine'], res.body }, { 203, tostring(i), '/a' })
  end
  modules.unload('m')
  local res = test.http('/a')
  test.equal({ res.outcome, res.status, res.headers['Cache-Control'], res.headers['X-Mine'] }, { 'hit', 200, 'max-age=60' })
end)

test.case('what fetched does is stored, and decides the lifetime', function()
  local calls = 0
  test.origin.http = function() return { body = 'quiet', headers = { ['Set-Cookie'] = 'a=1' } } end
  inline{ fetched = function(_, res)
    calls = calls + 1
    res:set_body(res:body():upper())
    res:set_header('Set-Cookie', nil)
    res:set_header('Cache-Control', 'max-age=10')
  end }
  test.equal(outcomes('/a', '/a'), 'miss hit')
  test.equal({ test.http('/a').body, calls }, { 'QUIET', 1 })
  test.advance('11s')
  test.equal(outcomes('/a'), 'miss')
end)

test.case('a response that a fetched hook failed on is not stored', function()
  local M = inline{ fetched = function() error('broken') end }
  test.equal(outcomes('/a', '/a'), 'miss miss')
  M.fail = 'closed'
  test.equal(test.http('/a').status, 403)
  assert(test.logged('broken'))
end)

test.case('a body that is too large to read still reaches the client', function()
  local why
  test.origin.http = function() return ('x'):rep(9 * MB) end
  inline{ fetched = function(_, res) why = select(2, res:body()) end }
  test.equal(#test.http('/a').body, 9 * MB)
  test.match(why, 'larger than')
end)

test.case('a rewritten path and query are the key', function()
  inline{ request = function(req)
    if req:cookie('lang') then req.path, req.query = '/' .. req:cookie('lang') .. req.path, 'v=2' end
  end }
  local function get(lang) return test.http('/a', { headers = { Cookie = lang and 'lang=' .. lang } }).body end
  for _ = 1, 2 do test.equal({ get('de'), get(nil), get('fr') }, { '/de/a?v=2', '/a', '/fr/a?v=2' }) end
  test.equal(#test.fetches('http'), 3)
end)

test.case('a prefetch repeats the rewritten request or is not made', function()
  local other = test.service(function() return { body = 'other', headers = { ['Cache-Control'] = 'max-age=60' } } end)
  inline{
    request = function(req)
      if req:header('X-Other') then req:origin(other.url) end
      if req.path == '/b' or req.path:find('^/v2') then req.path = '/v2' .. req.path end
    end,
    hit = function(_, entry) entry:refresh() end,
  }
  for _ = 1, 3 do
    test.equal(test.http('/b').body, '/v2/b')
    test.equal(test.http('/a', { headers = { ['X-Other'] = 1 } }).body, 'other')
    test.equal(test.http('/a').body, '/a')
  end
  for _, req in ipairs(test.fetches('http')) do assert(req.url == '/v2/b' or req.url == '/a', req.url) end
end)

test.case('Vary sees the changed fields', function()
  test.origin.http = function(req) return { body = req.headers['X-Device'], headers = { Vary = 'X-Device', ['Cache-Control'] = 'max-age=60' } } end
  inline{ request = function(req) req:set_header('X-Device', req:header('User-Agent'):find('Mobile') and 'phone' or 'desk') end }
  local function get(agent) return test.http('/', { headers = { ['User-Agent'] = agent, ['X-Device'] = 'forged' } }).body end
  test.equal({ get('Mobile 1'), get('Big 1'), get('Mobile 2'), get('Big 2') }, { 'phone', 'desk', 'phone', 'desk' })
  test.equal(#test.fetches('http'), 2)
end)

test.case('a line break cannot become a second header', function()
  local refused = 0
  local function try(f) if not pcall(f) then refused = refused + 1 end end
  local function attack(view)
    for _, text in ipairs{ 'a\r\nX-Evil: 1', 'a\nX-Evil: 1', 'a\rX-Evil: 1', 'a\0' } do
      try(function() view:set_header('X-A', text) end)
      try(function() view:set_header('X-A', { 'fine', text }) end)
      try(function() view:set_header(text, 'a') end)
    end
    try(function() view:set_header('Content-Length', 1) end)
    try(function() view:set_header('Transfer-Encoding', 'chunked') end)
  end
  inline{
    request = function(req)
      attack(req)
      try(function() req.path = '/a HTTP/1.1\r\nX-Evil: 1' end)
      try(function() req.query = 'a\r\nX-Evil: 1' end)
      pcall(req.origin, req, test.origin.url .. '/ HTTP/1.1\r\nX-Evil: 1\r\nX-Rest: ') -- refused or escaped
    end,
    fetched = function(_, res) attack(res) end,
    response = function(_, res) attack(res) end,
  }
  local res = test.http('/a')
  test.equal({ refused, res.status, res.headers['X-Evil'], test.fetches('http')[1].headers['X-Evil'] }, { 3 * 14 + 2, 200 })
end)

test.case('repeated fields are joined by their own syntax', function()
  local seen
  inline{ request = function(req)
    seen = { req:header('cookie'), req:header('Accept'), req:cookie('b'), req:param('q'), req.clean_path, req:headers().ACCEPT }
  end }
  test.http('/x/../a%20b//c?q=a+b%21', { headers = { Cookie = { 'a=1', 'b=2' }, Accept = { 'x', 'y' } } })
  test.equal(seen, { 'a=1; b=2', 'x, y', '2', 'a b!', '/a b/c', 'x, y' })
end)

test.case('the body can be read while waiting, and still reaches the origin', function()
  local early
  inline{ request = function(req)
    early = select(2, pcall(req.body, req))
    req:wait(function() req:set_header('X-Length', #req:body()) end, '10s')
  end }
  test.http('/a', { body = 'hello' })
  local got = test.fetches('http')[1]
  test.equal({ got.body, got.headers['X-Length'] }, { 'hello', '5' })
  test.match(early, 'inside req:wait')
end)

test.case('members that cannot be set say so', function()
  local errors = {}
  local function try(f) table.insert(errors, (select(2, pcall(f)):gsub('^.-:%d+: ', ''))) end
  inline{
    request = function(req) try(function() req.method = 'PUT' end) try(function() req.user_id = 1 end) try(function() req.client = '' end) end,
    miss = function(req) try(function() req.path = '/b' end) try(function() req:set_header('A', 'b') end) end,
    response = function(req, res) try(function() res.reason = 'x' end) try(function() res:set_body('x') end) try(function() req:answer('x') end) end,
  }
  test.http('/a')
  for i, want in ipairs{ '^req.method.* cannot be set', 'req.ctx', '^req.client cannot be set$', 'only in the request hook', 'only in the request hook',
    '^res.reason cannot be set', 'only in the fetched hook', 'too late' } do
    test.match(errors[i], want)
  end
end)

test.case('the URL of an origin has no control characters', function()
  local refused = 0
  inline{ request = function(req)
    for _, tail in ipairs{ '/a\r\nX-Evil: 1', '\n', '/\0', '/#\t', '/\127' } do
      local ok, why = pcall(req.origin, req, test.origin.url .. tail)
      if not ok and why:find('control character') then refused = refused + 1 end
    end
  end }
  test.equal({ test.http('/a').body, refused }, { '/a', 5 })
end)
