local test = require('hearth.test')

modules = { 'key_prefix', query_cache = { enabled = 1, mode = 1, expire = '1m' } }

local function as(user) return function(...) return test.redis{ user = user, ... } end end
local alice, bob = as('alice'), as('bob')

test.case('users have keys of their own, also in the cache', function()
  alice('SET', 'cart', 'apples')
  bob('SET', 'cart', 'beans')
  for _ = 1, 3 do test.equal({ alice('GET', 'cart'), (bob('GET', 'cart')) }, { 'apples', 'beans' }) end
  test.equal(test.outcome(), 'hit')
  test.equal(test.redis{ 'KEYS', '*', direct = true }, { 'alice:cart', 'bob:cart' })
end)

test.case('every key of a command gets the prefix, and no value does', function()
  alice('MSET', 'a', 'b', 'b', 'a')
  test.equal(test.fetches('redis'), { { 'MSET', 'alice:a', 'b', 'alice:b', 'a' } })
end)

test.case('a reply names the key as the user does', function()
  alice('RPUSH', 'jobs', 'one')
  test.equal(alice('BLPOP', 'idle', 'jobs', 1), { 'jobs', 'one' })
end)

test.case("commands that could reach others' keys are refused", function()
  for _, command in ipairs{ { 'KEYS', '*' }, { 'FLUSHALL' }, { 'EVAL', 'return 1', 1, 'a' } } do
    test.match(select(2, alice(unpack(command))), '^NOPERM')
  end
  test.equal(#test.fetches('redis'), 0)
  test.equal(as('admin')('KEYS', '*'), {})
end)
