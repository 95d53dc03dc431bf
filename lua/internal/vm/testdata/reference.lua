-- Each case must print the same under lua5.1 and under this package.
local cases = {}
local function case(name, body) cases[#cases + 1] = { name, body } end
local function three() return 1, 2, 3 end
local function fails(...) return (pcall(...)) end
local function cause(...) return (tostring(select(2, pcall(...))):gsub('^.-:(%d+): ', '%1: ')) end

case('swap', function() local a, b = 1, 2; a, b = b, a; return a, b end)
case('rotate', function() local a, b, c = 1, 2, 3; a, b, c = b, c, a; return a, b, c end)
case('fibonacci', function() local a, b = 0, 1; for _ = 1, 10 do a, b = b, a + b end; return a, b end)
case('index and variable', function() local t, i = {}, 1; i, t[i] = i + 1, 20; return i, t[1], t[2] end)
case('object and field', function() local t = {}; local old = t; t.x, t = 1, 5; return old.x, t end)
case('too few and too many', function() local a, b, c = 0, 0, 0; a, b, c = 1; local d; d = three(), 9; return a, b, c, d end)
case('and keeps nothing', function() local t, r = {}, 5; r = t.x and 1; return r end)
case('or reads its target', function() local t, r = {}, 5; r = t.x or r + 1; r = r > 9 and r or -r; return r end)
case('call into a parameter', function() return (function(a, b) b = tostring(a); a = tostring(b + 1); return a, b end)(1, 2) end)
case('vararg into a local', function() return (function(...) local a, b = 1, 2; a = ...; return a, b end)(7, 8) end)
case('local function value', function()
  local function f() return 'outer' end
  local f = function() return f() .. '!' end
  return f()
end)
case('pcall keeps closures', function()
  local n = 0
  local function bump() n = n + 1 end
  pcall(error, 'x'); pcall(require, 'absent'); xpcall(function() pcall(error) error() end, bump); bump()
  return n
end)
case('closure outlives an error', function()
  local get
  xpcall(function() local x = 'kept'; get = function() return x end; error() end, function() end)
  pcall(function() local a, b, c = 1, 2, 3 end)
  return get()
end)
case('break closes', function()
  local f
  for i = 1, 3 do if i == 2 then local x = i; f = function() return x end; break end end
  local a, b, c, d, e, g = 7, 7, 7, 7, 7, 7
  return f()
end)
case('loop closures', function()
  local t, i = {}, 0
  repeat local j = i; t[#t + 1] = function() return j end; i = i + 1 until j >= 2
  return t[1](), t[2](), t[3]()
end)
case('iterator values', function()
  do local a, b, c = 1, 2, 3 end
  local seen
  local function iterate(state, control) seen = tostring(state) .. tostring(control) end
  for _ in iterate do end
  for k in next, (function() return { x = 1 } end)() do seen = seen .. k end
  return seen
end)
case('keyed call last', function() return #{ 1, 2, x = three() }, #{ three(), three() }, #{ (three()) } end)
case('long constructors', function()
  local function build(count, tail) return loadstring('local function f() return 1, 2 end return {' .. ('7,'):rep(count) .. tail .. '}')() end
  local keyed, called, long = build(50, 'x = f(), y = {}'), build(50, 'f()'), build(25600, '8')
  local sum = 0
  for i, item in ipairs(long) do sum = sum + i * item end
  return #keyed, keyed[1], keyed[2], #called, called[1], called[52], #long, long[25601], sum, #build(25550, '8'), #build(25549, '8')
end)
case('numerals', function() return 010, 0010 + 1, 0xff, 1e3, .5, 3., 1e400, 0xffffffffffffffffff end)
case('number text', function() return 1 / 3, 0.1 + 0.2, 1234567.5, 1e100, 1e-5, -1 / 0, math.huge, 10 / 2, 'n' .. 1234567.5 .. 1 / 3 end)
case('coercion', function() return '010' + 0, '1e2' * 1, ' 0x10 ' - 1, -'010', '7' % '-3', fails(function() return 'a' + 1 end), fails(function() return '1_0' + 1 end) end)
case('tonumber', function() return tonumber('1e3'), tonumber('5\r'), tonumber(''), tonumber('0x'), tonumber('1 2'), tonumber('ff', 16), tonumber('9', 8), tonumber('1_0'), tonumber('-0x10'), tonumber('1.5', 10) end)
case('concat metamethod', function()
  local t = setmetatable({}, { __concat = function(a, b) return type(a) .. type(b) end })
  return 'a' .. 'b' .. t, t .. 'a' .. 'b', 1 .. 2, 'x' .. three(), fails(function() return 'a' .. nil end)
end)
case('concat without globals', function() return setfenv(function() return 'a' .. 1 end, {})() end)
case('format', function() return ('%d %5d %-5d| %05d %+d %i %u %x %X %#x %o %c'):format(3.7, 1, 2, -3, 4, '5', 6, 255, 255, 255, 8, 200) end)
case('format floats', function() return ('%f %.2f %10.3e %g %g %g %G %.3g %#g %5.1f%% %f'):format(1.5, 2.675, 12345.678, 1e5, 1e6, 0.1 + 0.2, 1e-10, 1234.5, 1, 99.95, 1 / 0) end)
case('format strings', function() return ('%s %5s|%-5s|%.2s %s %q'):format('a', 'é', 'b', 'héllo', 1.5, 'a"\\\n\r\0z') end)
case('format errors', function() return fails(string.format, '%d', 'abc'), fails(string.format, '%d'), fails(string.format, '%y', 1), fails(string.format, '%', 1) end)
case('case', function() return ('aB\200\255é'):upper(), ('Ab\200É'):lower() end)
case('sub and byte', function() return ('hello'):sub(-3), ('hello'):sub(0), ('hello'):sub(2, -100), ('hello'):sub('2', 3), ('hello'):byte(), ('hello'):byte(-2, 10) end)
case('rep and char', function() return ('ab'):rep(3), ('x'):rep(-1), string.char(65, 200), fails(string.char, 256), ('abc'):reverse() end)
case('sets', function() return ('a-b_c.d'):match('[%w-_]+'), ('a-b.c'):match('[%w-.]+'), ('a]b'):match('[]]'), ('a^b'):match('[b^]+') end)
case('frontier', function() return ('THE (quick) fox'):gsub('%f[%a]%a+', '<%0>') end)
case('no match', function() return select('#', ('a'):match('b')), ('a'):find('b'), ('abc'):find('', 10) end)
case('large subject', function() return #(('x'):rep(3e6) .. 'y'):match('^(.*)y$') end)
case('gsub', function() return ('abc'):gsub('', '-'), ('a b'):gsub('%w', { a = 1.5, b = false }), ('ab'):gsub('(a)(b)', '%2%%%1'), ('aaa'):gsub('^a', 'b') end)
case('table ends', function()
  local t = { 3, 1, 2, 9 }; t[#t] = nil; table.sort(t); table.sort(t, nil)
  return table.remove(t), table.remove(t, 7), table.remove({}), table.remove(t, 0), #t, table.maxn({ [1e9] = 1 }), unpack({ [0] = 'z', 1 }, 0, 1)
end)
case('table.concat', function()
  local t = {}; for i = 1, 30000 do t[i] = i / 3 end
  return #table.concat(t, ','), table.concat({ 1, 2, 3 }, '', 2), fails(table.concat, { 1 }, '', 1, 2)
end)
case('math', function() return math.fmod(-7, 3), -7 % 3, 7 % -3, math.floor('3.5'), math.modf(1 / 0), fails(math.random, 0) end)
case('seed', function() math.randomseed(4); local a = math.random(1e6); math.randomseed(4); return a == math.random(1e6) end)
case('date', function() return os.date('!%a %A %b %B %c %C %d %D %e %F %g %G %H %I %j %k %l %m %M %p %r %R %S %T %u %U %V %w %W %x %X %y %Y %z %Z %%', 1704164645) end)
case('date table', function() local t = os.date('!*t', 1e9); return t.yday, t.wday, t.hour, t.isdst end)
case('error levels', function()
  local function inner(level) error('x', level) end
  local function outer(level)
    inner(level)
  end
  return cause(outer, 0), cause(outer, 1), cause(outer, 2), cause(error, '100%d'), cause(error), type(select(2, pcall(error, {})))
end)
case('assert', function() return type(select(2, pcall(assert, false, 'x'))), cause(assert, nil, '5%s'), assert(1, 2) end)
case('messages', function()
  local t, n = {}, nil
  return cause(function() qqqq() end), cause(function() return qqqq.x end), cause(function() t.a.b = 1 end),
    cause(function() local v; v() end), cause(function() t:qqqq() end), cause(function() return n.x end)
end)
case('deep recursion', function()
  local function depth(n) if n == 0 then return 0 end return 1 + depth(n - 1) end
  local function endless() return 1 + endless() end
  return depth(900), fails(endless)
end)
case('coroutines', function()
  local co = coroutine.create(function(a)
    local b, c = coroutine.yield(a + 1)
    local d = coroutine.yield(b, c)
    return d, pcall(error, 'caught')
  end)
  local _, first = coroutine.resume(co, 1)
  local _, b, c = coroutine.resume(co, 'b')
  local _, d, ok, why = coroutine.resume(co)
  return first, b, c, d, ok, why, coroutine.status(co), coroutine.resume(co)
end)
case('coroutine arguments', function()
  local f = coroutine.wrap(function() local a = coroutine.yield(); local b = 2; return a, b, select('#', coroutine.yield()) end)
  f(); f(1, 9, 9)
  return f(nil, nil)
end)
case('coroutine failure', function()
  local f = coroutine.wrap(function() error({}) end)
  local n = 0
  local function bump() n = n + 1 end
  local first, second = fails(f), fails(f)
  bump()
  return first, second, n, coroutine.running(), coroutine.wrap(function() return (pcall(coroutine.yield)), coroutine.status(coroutine.running()) end)()
end)
case('yield as a tail call', function()
  local f = coroutine.wrap(function(...) return coroutine.yield(...) end)
  local inside = setmetatable({}, { __index = function() return coroutine.yield() end })
  return f(1), f(2), fails(coroutine.wrap(function() return inside.x end))
end)
case('generator', function()
  local out = {}
  for v in coroutine.wrap(function() for i = 1, 3 do coroutine.yield(i) end end) do out[#out + 1] = v end
  return table.concat(out)
end)
case('loaders', function()
  local source, name = 'local a, b = 1, 2; a, b = b, a; return a .. b', os.tmpname()
  local file = io.open(name, 'w'); file:write('#!/usr/bin/lua\n', source); file:close()
  local piece, path = source, package.path
  package.path = name
  local results = { loadstring(source)(), load(function() local p = piece; piece = nil; return p end)(), dofile(name), loadfile(name)(), require('swap') }
  package.path = path
  os.remove(name)
  return table.concat(results, ' '), (loadstring('x =')), (loadfile(name))
end)
case('files', function()
  local name = os.tmpname()
  local file = io.open(name, 'w'); file:write(('x'):rep(9000), '\n', 1234567.5); file:close()
  local sizes = {}
  for line in io.lines(name) do sizes[#sizes + 1] = #line end
  os.remove(name)
  return table.concat(sizes, ' '), fails(io.lines, name), io.popen('echo hi'):read('*l')
end)

local function show(name, ...)
  local parts = {}
  for i = 1, select('#', ...) do parts[i] = tostring((select(i, ...))) end
  print(name .. ': ' .. table.concat(parts, ' | '))
end
for _, c in ipairs(cases) do show(c[1], pcall(c[2])) end
