-- io, os, debug and number coercions. Each case must print the same under lua5.1 and under this package.
local function show(...)
  local texts = {}
  for i = 1, select('#', ...) do texts[i] = tostring((select(i, ...))) end
  return (table.concat(texts, ' '):gsub('\n', '\\n'))
end
local function case(name, body) print(name, show(pcall(body))) end
local function fails(...) return not pcall(...) end
local path = os.tmpname()
local function holding(text, mode)
  local f = assert(io.open(path, 'wb'))
  f:write(text)
  f:close()
  return assert(io.open(path, mode))
end

case('open a missing file', function() return io.open('/nonexistent/x') end)
case('open a folder to write', function() return io.open('/', 'w') end)
case('open with a bad mode', function() return io.open('/', 'z') end)
case('read a folder', function() return io.open('/'):read(1) end)
case('lines', function() local f = holding('a\n\nb'); return f:read(), f:read('*l'), f:read('*line'), f:read() end)
case('all', function() local f = holding('a\nb\n'); return f:read('*all'), f:read('*a'), f:read(0), f:read(1) end)
case('counts', function() return holding('abcde'):read(0, 2, 10, 1, 1) end)
case('numbers', function() return holding(' 12\n-3.5e1 0x1F 010 .5x'):read('*n', '*n', '*n', '*n', '*n', 1, '*n') end)
case('not a number', function() local f = holding('x1'); return f:read('*n'), f:read('*a') end)
case('bad format', function() return fails(io.read, '*x') end)
case('long line', function() return #holding(('x'):rep(10000) .. '\ny'):read() end)
case('zero bytes', function() return #holding('a\0b'):read('*a') end)
case('seek', function() local f = holding('abcdef'); f:read(2); return f:seek(), f:seek('cur', 1), f:read(1), f:seek('end'), f:seek('set'), f:read(1) end)
case('seek too far back', function() return holding('a'):seek('set', -1) end)
case('update', function() local f = holding('abcdef', 'r+'); f:read(2); f:seek('cur'); f:write('X', 1); f:seek('set'); return f:read('*a') end)
case('append', function() local f = holding('a', 'a+b'); f:write('b', 1.5); f:seek('set'); return f:read('*a') end)
case('write to a reader', function() return holding('a'):write('b') end)
case('read from a writer', function() return holding('a', 'w'):read(1) end)
case('write a table', function() local f = holding('', 'w'); return fails(f.write, f, {}) end)
case('closed', function() local f = holding(''); return f:close(), io.type(f), tostring(f), fails(f.read, f), fails(f.close, f) end)
case('type', function() return io.type(io.stdout), io.type(1), type(io.stdin), tostring(io.stdout):match('^file %(0x%x+%)$') ~= nil end)
case('io.lines', function() holding('a\nb\n'):close(); local all, it = '', io.lines(path); for l in it do all = all .. l end return all, fails(it) end)
case('io.lines of a missing file', function() return fails(io.lines, '/nonexistent/x') end)
case('file:lines', function() local f = holding('a\nb'); for _ in f:lines() do end return io.type(f) end)
case('default files', function()
  holding('longer than what follows'):close()
  io.output(path); io.write('one\n', 2); io.close(); io.output(io.stdout)
  io.input(path)
  local first, rest = io.read(), ''
  for line in io.lines() do rest = rest .. line end
  return first, rest, io.input() ~= io.stdin, io.input(io.stdin) == io.stdin
end)
case('buffering', function() local f = holding('', 'w'); return f:setvbuf('line'), f:write('a'), f:flush(), io.flush(), io.open(path):read('*a') end)
case('standard files stay open', function() return io.stdout:close() end)
case('tmpfile', function() local f = io.tmpfile(); f:write('abc'); f:seek('set', 1); return f:read('*a'), f:close() end)
case('popen', function() local f = io.popen('echo a; echo b; exit 3'); return f:read(), f:read('*a'), f:close() end)
case('popen to write', function() local f = io.popen('cat > ' .. path, 'w'); f:write('piped'); return f:close(), io.open(path):read('*a') end)

case('execute', function() return os.execute('true'), os.execute('false') ~= 0, os.execute() end)
case('getenv', function() return os.getenv('NO_SUCH_VARIABLE'), type(os.getenv('PATH')) end)
case('remove a missing file', function() return os.remove('/nonexistent/x') end)
case('rename a missing file', function() return os.rename('/nonexistent/x', '/nonexistent/y') end)
case('rename', function() return os.rename(path, path .. '2'), io.open(path) == nil, os.remove(path .. '2') end)
case('time', function() return os.time{ year = 2024, month = 2, day = 29 }, os.time{ year = '2024', month = '010', day = 0, hour = 25, sec = -1 } end)
case('time lacks a field', function() return select(2, pcall(os.time, { year = 2024, month = 1 })):match('field.*') end)
case('time and date agree', function() return os.time(os.date('*t', 1700000000)) end)
case('date', function() return os.date('!%Y-%m-%d %T %j %a %b %e %p %%', 86400 * 40), os.date('!%c', '0'), os.date('!*t', 0).yday end)
case('difftime', function() return os.difftime(10, 4), os.difftime(3), os.difftime('5', 7) end)
case('setlocale', function() return os.setlocale(), os.setlocale('C'), os.setlocale('no_SUCH') end)
case('clock', function() return type(os.clock()) end)

case('hooks', function() debug.sethook(); debug.sethook(debug.gethook()); return debug.gethook() end)
case('registry', function() return debug.getregistry()._LOADED == package.loaded end)
case('hidden metatable', function() local t = setmetatable({}, { __metatable = 1 }); return getmetatable(t), type(debug.getmetatable(t)), debug.getmetatable({}) end)
case('metatable of strings', function()
  local old = getmetatable('')
  debug.setmetatable('', nil)
  local failed = fails(function() return ('a'):upper() end)
  debug.setmetatable('', old)
  return failed, ('a'):upper()
end)
case('upvalues', function()
  local x = 1
  local function f() return x end
  return debug.setupvalue(f, 1, 2), f(), (debug.getupvalue(f, 2)), debug.getupvalue(f, 1)
end)
case('locals', function() local a, b = 1, 2; local name = debug.setlocal(1, 2, 5); local n, v = debug.getlocal(1, 1); return name, n, v, a, b end)
case('environment', function() local env = { x = 1 }; local f = function() return x end; debug.setfenv(f, env); return f(), debug.getfenv(f) == env end)
case('getinfo', function() local i = debug.getinfo(1); return i.currentline, i.what, i.short_src, debug.getinfo(print).what, debug.getinfo(100) end)
case('traceback', function() return debug.traceback('m'):match('^m\nstack traceback:\n') ~= nil, type(debug.traceback({})), debug.traceback(1):sub(1, 2) end)

for _, text in ipairs{ '10', '010', '08', '0x10', '0X1f', '-0x10', '1e2', '1E+2', '.5', '5.', ' 7 ', '7\r\n', '\t7', '+1', '- 1', '1 2', '', ' ',
  '1_0', '0b11', '0o7', '1e', '0x', 'e1', '1f', '1,5', '1e999' } do
  case('coerce ' .. ('%q'):format(text):gsub('[\r\n]', '~'), function()
    local function try(f) local ok, value = pcall(f); if ok then return value end return 'fails' end
    return tonumber(text), try(function() return text + 0 end), try(function() return 2 * text end), try(function() return -text end),
      try(function() return math.floor(text) end), try(function() return math.max(text, 1) end), try(function() return ('%5.1f'):format(text) end)
  end)
end
case('operators on strings', function() return '7' - '2', '7' / '2', '-7' % '2', '2' ^ '3', 1 .. 2, '1' == 1, fails(function() return '1' < 2 end) end)
case('a string and an object', function() local o = setmetatable({}, { __add = function(a, b) return type(a) .. type(b) end }); return '1' + o, o + '1', 'x' + o end)
case('strings as counts', function() return ('ab'):rep('2'), ('abc'):sub('2'), select('2', 'a', 'b'), ('a'):byte('1'), table.concat({ 1, 2 }, 0) end)
case('numbers as strings', function() return string.len(100), string.rep(1, 2), string.upper(1.5), string.find(123, 2), 1e100, 2^31, -1 / 3 end)
case('bases', function() return tonumber('ff', 16), tonumber('8', 8), tonumber('z', 36), tonumber('11', 2), tonumber(11, 2), tonumber(nil), tonumber({}) end)
case('modulo', function() return -7 % 2, 7 % -2, 5.5 % 2, math.fmod(-7, 2) end)
case('length', function() return #'abc', #{ 1, 2, nil }, fails(function() return #nil end), fails(function() return #1 end), #(('a b'):gsub(' ', '')) end)
