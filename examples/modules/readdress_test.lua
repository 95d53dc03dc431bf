local test = require('hearth.test')

local list = '# the office\r\n192.0.2.1  10.0.0.1\r\n2001:DB8:0::1 fd00::1 # printer\r\n'
local server = test.service(function() return list end)
modules = { readdress = { url = server.url, every = '1m' } }
test.origin.dns = function(query)
  return { query.type == 'A' and '192.0.2.1' or '2001:db8::1', query.type == 'A' and '192.0.2.2' or nil, ttl = 3600 }
end

local function addresses(qtype)
  local found = {}
  for i, record in ipairs(test.dns('www.example.com', qtype).records) do found[i] = record.data end
  table.sort(found)
  return found
end

test.case('listed addresses are replaced, on a miss and on a hit', function()
  test.equal(addresses('A'), { '10.0.0.1', '192.0.2.2' })
  test.equal(addresses('A'), { '10.0.0.1', '192.0.2.2' })
  test.equal(addresses('AAAA'), { 'fd00::1' })
end)

test.case('a new list applies to what is cached', function()
  addresses('A')
  list = '192.0.2.2 10.0.0.2'
  test.advance('1m')
  test.equal(addresses('A'), { '10.0.0.2', '192.0.2.1' })
  test.equal(#test.fetches('dns'), 1)
end)

test.case('a failed download or a damaged list changes nothing, and the timer goes on', function()
  addresses('A')
  for _, bad in ipairs{ 503, '<html>', '192.0.2.1 fd00::1' } do
    list = bad
    test.advance('1m')
    test.equal(addresses('A'), { '10.0.0.1', '192.0.2.2' })
  end
  test.equal(#server.requests, 4)
  assert(test.logged('keeping the old list: 503'))
end)
