package lua

import (
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/hearthcache/hearth/lua/console"
)

func TestLoadOrderIsRunOrder(t *testing.T) {
	note := func(name string) string { return "function M.hooks.request() order = order .. '" + name + "' end" }
	r := newScriptRig(t, `order = '' modules = { 'a', 'b < a', 'c > b' }`, "a", note("a"), "b", note("b"), "c", note("c"))
	r.ask("x")
	r.do("modules.load('b') order = order .. ' '")
	r.ask("x")
	r.want("order", `"bca cab"`)
}

func TestModuleLifeCycle(t *testing.T) {
	const body = `
		function M.init() table.insert(calls, 'init') end
		function M.deinit() table.insert(calls, 'deinit') end
		function M.config(options) table.insert(calls, options.word) end`
	r := newScriptRig(t, `calls = {} modules = { m = { word = 'hello' } }`, "m", "M.version = 1"+body)
	r.writeModule("m", "M.version = 2"+body)
	r.want("modules.load('m') and m.version", "1")
	r.want("modules.unload('m') and m", "null")
	r.want("modules.load('m') and m.version", "2")
	r.want("calls", `["init","hello","deinit","init","deinit","init"]`)
}

func TestWhereModulesAreFound(t *testing.T) {
	r := newScriptRig(t, `package.path = package.path .. ';lib/?.lua'
		package.preload['kres_modules.inline'] = function() return { found = true } end`)
	for name, file := range map[string]string{
		"a": "kres_modules/a.lua", "b": "modules/b/init.lua", "c": "lib/c.lua", "d": "lib/kres_modules/d.lua", "inline": "unrelated.lua",
	} {
		r.write(file, "return { found = true }")
		r.want("modules.load('"+name+"') and "+name+".found", "true")
	}
}

func TestBadModuleIsNamedAndLeavesNothingBehind(t *testing.T) {
	r := newScriptRig(t, "")
	for source, cause := range map[string]string{
		"local M = {}":         "end " + r.dir + "/modules/bad.lua with 'return M'",
		"\nreturn {":           "bad.lua:2: ",
		"return { hooks = 1 }": "hooks must be a table",
		"return { hooks = { reqest = function() end } }":                                           "did you mean 'request'?",
		"return { hooks = { hit = 1 } }":                                                           "hooks.hit must be a function",
		"local M = { hooks = {} } function M.hooks:hit(req) end return M":                          "write hooks.hit with a dot",
		"return { protocols = { 'redis' } }":                                                       "protocols",
		"return { fail = 'shut' }":                                                                 "fail must be",
		"event.after(0, function() ran = true end) error('stop')":                                  "bad.lua:1: stop",
		"return { init = function() event.after(0, function() ran = true end) error('stop') end }": "bad.lua:1: stop",
	} {
		r.write("modules/bad.lua", source)
		r.wantError("modules.load('bad')", cause)
		r.clock.Advance(time.Second)
		r.want("{ bad, ran, unpack(modules.list()) }", "{}")
	}
	r.writeModule("slip", "M.protocol = 'http'")
	r.do("modules.load('slip')")
	r.wantLogged("did you mean 'protocols'?", 1)
	r.wantError("modules.load('bda')", "did you mean 'bad'?")
	r.wantError("modules.load('modules/bad.lua')", "leave out the folder")
	for _, name := range []string{"string", "log", "event", "net"} {
		r.writeModule(name, "")
		r.wantError("modules.load('"+name+"')", "would replace the global")
	}
}

func TestTimers(t *testing.T) {
	r := newScriptRig(t, `n = { once = 0, again = 0, moved = 0, failing = 0 }
		local function count(name) return function() n[name] = n[name] + 1 assert(name ~= 'failing', 'broken') end end
		once, again = event.after(1 * sec, count('once')), event.recurrent(1 * sec, count('again'))
		event.recurrent(1 * sec, count('failing'))
		event.reschedule(event.after(0, count('moved')), 1 * minute)
		event.cancel(event.after(0, count('once')))`)
	r.clock.Advance(2500 * time.Millisecond)
	r.want("n", `{"again":3,"failing":1,"moved":0,"once":1}`)
	r.want("event.cancel(once), event.cancel(again), event.reschedule(again, 1)", "[false,true,false]")
	r.clock.Advance(time.Minute)
	r.want("n", `{"again":3,"failing":1,"moved":1,"once":1}`)
	r.wantLogged("config.lua:2: broken", 1)
	r.wantError("event.after(-1, print)", "a bare number is milliseconds")
	r.wantError("for i = 1, 10001 do event.after(day, print) end", "at most 10000 timers")
}

func TestUnloadAndReloadEndTimers(t *testing.T) {
	r := newScriptRig(t, `function tick() stats.add('ticks') end modules = { 'm' }`, "m", `
		local function start() event.recurrent(1 * sec, tick) end
		start()
		M.init, M.config, M.start, M.hooks.request = start, start, start, start`)
	r.ask("a")
	r.do("m.start() event.recurrent(1 * sec, function() stats.add('others') end)")
	r.clock.Advance(0)
	r.do("modules.unload('m')")
	r.clock.Advance(time.Second)
	r.want("stats.ticks, stats.others", "[5,2]")

	r.write("config.lua", "event.recurrent(1, function() stats.add('ticks') end) error('no')")
	r.wantError("reload()", "config.lua:1: no")
	r.clock.Advance(time.Second)
	r.write("config.lua", "")
	r.do("reload()")
	r.clock.Advance(time.Second)
	r.want("stats.ticks, stats.others", "[5,3]")
}

func TestScriptsReadTheEnginesClock(t *testing.T) {
	r := newScriptRig(t, "began = now()")
	r.clock.Advance(90 * time.Second)
	r.want("now() - began, os.time(), os.date('!%F %T')", `[90,1800000090,"2027-01-15 08:01:30"]`)
}

func TestTTLTable(t *testing.T) {
	r := newScriptRig(t, `t = ttl_table({ size = 3, ttl = 10, bytes = 2000 })`)
	r.do("t:set('a', 'text') t:set(2, false, 0) t:add('n')")
	r.clock.Advance(6 * time.Second)
	r.want("t:add('n', 2), t:count(), t:get('n')", "[3,3,3,4]")
	r.clock.Advance(4 * time.Second)
	r.want("t:get('a'), t:get('2'), t:add('n'), t:count()", "[null,false,1,2]")
	r.do("for i = 1, 100 do t:set('k' .. i, i) end t:set('k99', nil)")
	r.want("t:count(), (t:get('k100'))", "[2,100]")
	r.wantError("t:set('a', {})", "holds strings, numbers and booleans")
	r.wantError("t:set('a', ('x'):rep(2000))", "larger than")
	r.wantError("t.get('a')", "with a colon")
	r.wantError("ttl_table({ sise = 1 })", "'size'")
}

func TestGetPrefetchAndExplain(t *testing.T) {
	r := newScriptRig(t, `modules = { 'm' } cache.prefetch('early')`, "m",
		`function M.hooks.admit(req) if req.name == 'shy' then return false, 'too shy' end end`)
	r.ask("shy")
	r.do("cache.prefetch('key', { protocol = 'resp' }) cache.prefetch('early')")
	r.clock.Advance(15 * time.Second)
	r.want("cache.get('early')", `{"fresh":true,"keep_stale":0,"name":"early","protocol":"dns","remaining":45,"size":5,"tags":{},"ttl":60,"type":""}`)
	r.want("cache.get('key'), cache.get({ name = 'key', protocol = 'resp' }).protocol", `[null,"resp"]`)
	r.want("cache.explain('early').summary", `"cached, fresh for 45s more of 1m0s"`)
	r.want("cache.explain('shy')", `{"cached":false,"module":"m","name":"shy","protocol":"dns","reason":"too shy","summary":"not cached: too shy (m, 15s ago)"}`)
	r.do("cache.prefetch('early', { refresh = true })")
	r.clock.Advance(0)
	if slices.Sort(r.fetches); !slices.Equal(r.fetches, []string{"early", "early", "key"}) {
		t.Errorf("the origin was asked for %v", r.fetches)
	}
	r.want("cache.explain('/path').summary:match('for a URL')", `"for a URL"`)
	r.want("cache.explain('http://host/').summary", `"not cached: there is no listener for http"`)
	r.wantError("cache.get()", "needs a name")
}

func TestMisspellingsGetSuggestions(t *testing.T) {
	r := newScriptRig(t, "", "limiter", "")
	for source, hint := range map[string]string{
		"cahce.size = 1":    "did you mean 'cache'?",
		"cache.claer()":     "did you mean 'clear'?",
		"event.afer(1)":     "did you mean 'after'?",
		"limiter.config()":  "modules.load('limiter')",
		"limitter.config()": "did you mean 'limiter'",
		"cache.sise":        "did you mean 'size'?",
		"modulse":           "did you mean 'modules'?",
	} {
		if reply := r.eval(source); !strings.Contains(reply.Text+reply.Hint, hint) {
			t.Errorf("%s gives %+v, want %q", source, reply, hint)
		}
	}
}

func TestCompletion(t *testing.T) {
	r := newScriptRig(t, "modules = { 'm' }", "m", "M.total, M.top = 0, {}")
	for path, want := range map[string]string{
		"cac": "cache", "cache.ev": "cache.eviction", "cache.ex": "cache.explain", "m.to": "m.top m.total", "m.total.": "", "nothing.x": "",
	} {
		if got := strings.Join(r.host.commands().Complete(path), " "); got != want {
			t.Errorf("%s completes to %q, want %q", path, got, want)
		}
	}
}

func TestCommandsThatStopShortAreIncomplete(t *testing.T) {
	r := newScriptRig(t, "")
	for source, incomplete := range map[string]bool{
		"1 +": true, "if x then": true, "f(1,": true, "x = [[a": true, "{": true, "x = ) 1": false, "x = 'a": false, "1 1": false,
	} {
		if reply := r.host.commands().Evaluate(source, console.Text); !reply.Failed || reply.Incomplete != incomplete {
			t.Errorf("%s gives %+v", source, reply)
		}
	}
}

func TestClearTakesNoNameForADomainWithoutDNS(t *testing.T) {
	r := newScriptRig(t, `net.listen('127.0.0.1', 8080, { kind = 'http' })`)
	r.wantError(`cache.clear('/logo.png')`, "write http://host/path in full")
	r.do(`net.listen('127.0.0.1', 6380, { kind = 'resp' })`)
	r.askOn("resp", "user:42")
	r.want(`cache.clear('user:42').count`, "1")
}
