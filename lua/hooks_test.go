package lua

import (
	"fmt"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	glua "github.com/yuin/gopher-lua"

	"github.com/hearthcache/hearth/engine"
)

// The limits that the docs state for hooks.
const (
	overrunLimit, failureLimit = 5, 20
	suspension, complaintPause = 30 * time.Second, 5 * time.Second
)

func TestHooksRunInOrderAndSeeTheirSubject(t *testing.T) {
	r := newScriptRig(t, `modules = { 'm' } seen = {}`, "m", `
		for _, name in ipairs{ 'request', 'miss', 'admit', 'finish' } do
			M.hooks[name] = function(req) table.insert(seen, name .. ' ' .. tostring(req.outcome)) end
		end
		function M.hooks.store(req, entry)
			table.insert(seen, table.concat({ 'store', req.protocol, req.client, entry.name, entry.ttl, entry.size }, ' '))
			entry.ttl = 10
			entry:tag('group')
		end
		function M.hooks.hit(req, entry) table.insert(seen, table.concat({ 'hit', entry.ttl, entry.remaining, entry.tags[1] }, ' ')) end
		function M.hooks.evict(entry, reason) table.insert(seen, 'evict ' .. entry.name .. ' ' .. reason) end`)
	r.ask("a")
	r.clock.Advance(4 * time.Second)
	r.ask("a")
	r.clock.Advance(8 * time.Second)
	r.want("seen", `["request nil","miss nil","admit nil","store dns 192.0.2.9 a 60 5","finish miss",`+
		`"request nil","hit 10 6 group","finish hit","evict a expired"]`)
}

func TestHookDecisions(t *testing.T) {
	for hooks, outcomes := range map[string]string{
		`function M.hooks.request(req) req:deny() end`:                                      "denied denied",
		`function M.hooks.request(req) req:bypass() end`:                                    "bypass bypass",
		`function M.hooks.hit(req) req:deny() end`:                                          "miss denied",
		`function M.hooks.miss(req) req:bypass() end`:                                       "bypass bypass",
		`function M.hooks.admit() return false end`:                                         "miss miss",
		`function M.hooks.admit() end`:                                                      "miss hit",
		`function M.hooks.store() return false end`:                                         "miss miss",
		`function M.hooks.store(_, entry) entry.ttl = 0 end`:                                "miss miss",
		`function M.hooks.store(_, entry) entry.ttl = math.huge end`:                        "miss hit",
		`local n = 0 function M.hooks.request(req) n = n + 1 req:vary(n % 2) end`:           "miss miss hit hit",
		`M.protocols = 'HTTP' function M.hooks.request(req) req:deny() end`:                 "miss hit",
		`function M.hooks.request() error('x') end`:                                         "miss hit",
		`M.fail = 'Closed' function M.hooks.request() error('x') end`:                       "denied",
		`M.fail = 'closed' function M.hooks.admit() error('x') end`:                         "denied",
		`M.fail = 'closed' function M.hooks.store() error('x') end`:                         "miss miss",
		`M.fail = 'closed' function M.hooks.finish() error('x') end`:                        "miss hit",
		`function M.hooks.request(req) assert(not M.used) M.used = true req:vary('me') end`: "miss bypass",
		`function M.config() M.hooks.request = function(req) req:deny() end end`:            "denied",
	} {
		t.Run(hooks, func(t *testing.T) {
			newScriptRig(t, `modules = { 'm' }`, "m", hooks).wantOutcomes("a", strings.Fields(outcomes)...)
		})
	}
}

func TestMisuseInAHookIsLoggedWithItsPosition(t *testing.T) {
	for hook, cause := range map[string]string{
		`request(req) req.deny()`:           "call this with a colon",
		`request(req) req.name = 'x'`:       "req.name cannot be set",
		`request(req) req:vary({})`:         "req:vary takes a string",
		`request(req) os.exit(1)`:           "os.exit is not available",
		`request(req) reload()`:             "reload() cannot run in a hook",
		`request(req) error({})`:            "error raised with a table value",
		`request(req) M.hooks.request(req)`: "stack overflow",
		`miss(req) req:vary('x')`:           "req:vary works only in the request hook",
		`finish(req) req:deny()`:            "req:deny comes too late",
		`hit(req, e) e.ttl = 1`:             "setting entry.ttl works only in the store hook",
		`store(req, e) e.ttl = 'soon'`:      "entry.ttl must be a duration",
		`store(req, e) e.size = 1`:          "entry.size cannot be set",
		`store(req, e) e:tag('')`:           "an entry takes up to 64 tags",
	} {
		t.Run(hook, func(t *testing.T) {
			r := newScriptRig(t, `modules = { 'm' }`, "m", "\nfunction M.hooks."+hook+" end")
			r.ask("a")
			r.ask("a")
			r.wantLogged("m.lua:2: "+cause, 1)
		})
	}
}

func TestKeptViewsNeverShowAnotherRequest(t *testing.T) {
	r := newScriptRig(t, `modules = { 'm' }`, "m", `
		function M.hooks.store(req, entry)
			if M.req then M.leak = { pcall(function() return M.req.name end) } else M.req, M.entry, M.deny = req, entry, req.deny end
		end`)
	r.ask("first")
	r.ask("second")
	r.want("m.leak[1]", "false")
	for _, use := range []string{"m.req.name", "m.req:deny()", "m.deny(m.req)", "m.entry.ttl", "m.entry.ttl = 1"} {
		r.wantError(use, "belongs to a hook that has ended")
	}
}

func TestEndlessHookIsStoppedThenSuspended(t *testing.T) {
	for _, loop := range []string{
		`while true do end`,
		`while true do pcall(function() while true do end end) end`,
		`coroutine.wrap(function() while true do end end)()`,
		`local function f() return f() end f()`,
		`string.find(('a'):rep(200), ('a-'):rep(30) .. 'b')`,
	} {
		t.Run(loop, func(t *testing.T) {
			r := newScriptRig(t, `modules = { 'm' }`, "m", `M.deadline = 5 function M.hooks.request() `+loop+` end`)
			for range overrunLimit + 3 {
				r.ask("a")
			}
			r.want(`{ stats['lua.hook_timeouts'], stats['lua.hook_skips'], stats['lua.hook_suspensions'] }`, "[5,3,1]")
			r.wantLogged("hook request of module m is suspended for 30s", 1)
			r.clock.Advance(suspension)
			r.wantOutcomes("a", "hit")
			r.want(`stats['lua.hook_timeouts']`, "6")
		})
	}
}

func TestHookThatEndsLateTakesEffectUntilItIsAHabit(t *testing.T) {
	r := newScriptRig(t, `modules = { 'm' }`, "m", `M.deadline = 100 function M.hooks.request(req) req:deny() stall() end`)
	rt := r.host.lockCurrent()
	rt.Function("stall", "()", "", func(*glua.LState) int {
		time.Sleep(120 * time.Millisecond) // deadlines follow real time
		return 0
	})
	rt.VM.Unlock()
	for range 2 * overrunLimit {
		if r.ask("a") != engine.OutcomeDenied {
			break
		}
	}
	r.wantLogged("is suspended", 1)
	r.wantOutcomes("b", "miss")
}

func TestOnlyErrorsInARowSuspendAndTheLogIsLimited(t *testing.T) {
	r := newScriptRig(t, `modules = { 'm' }`, "m", `function M.hooks.request(req) assert(req.name == 'good', 'no good') end`)
	for range 2 * failureLimit {
		r.ask("bad")
		r.ask("good")
	}
	r.want(`stats['lua.hook_suspensions']`, "0")
	r.wantLogged("no good", 1)
	r.clock.Advance(complaintPause)
	for range 2 * failureLimit {
		r.ask("bad")
	}
	r.wantLogged("and 39 more times", 1)
	r.want(`{ stats['lua.hook_errors'], stats['lua.hook_suspensions'] }`, "[60,1]")

	r.do(`m.hooks.request = function(req) req:deny() end`) // a mended hook runs at once
	r.wantOutcomes("bad", "denied")
}

func TestBusyLuaSkipsHooksInsteadOfStallingRequests(t *testing.T) {
	r := newScriptRig(t, `modules = { 'open', 'closed' }`,
		"open", `M.deadline, M.protocols = 5, 'dns' function M.hooks.request(req) req:deny() end`,
		"closed", `M.deadline, M.protocols, M.fail = 5, 'http', 'closed' function M.hooks.request() end`)
	rt := r.host.lockCurrent()
	r.wantOutcomes("a", "miss", "hit")
	if outcome := r.askOn("http", "a"); outcome != engine.OutcomeDenied {
		t.Errorf("a module that fails closed lets a request end as %s", outcome)
	}
	rt.VM.Unlock()
	r.want(`{ stats['lua.hook_skips'], stats['lua.hook_suspensions'] }`, "[3,0]")
}

func TestNoRequestSlipsPastAModuleDuringReloads(t *testing.T) {
	r := newScriptRig(t, `modules = { 'm' }`, "m", `
		function M.init() M.ready = true end
		function M.deinit() M.ready = false end
		function M.hooks.request(req) if M.ready then req:deny() end end`)
	var clients sync.WaitGroup
	var done atomic.Bool
	for range 4 {
		clients.Go(func() {
			for !done.Load() {
				if outcome := r.ask("a"); outcome != engine.OutcomeDenied {
					t.Errorf("a request ended as %s", outcome)
					return
				}
			}
		})
	}
	for range 15 {
		r.do("reload()")
		r.do("modules.load('m')")
	}
	done.Store(true)
	clients.Wait()
}

func TestRefreshFromAHitHook(t *testing.T) {
	r := newScriptRig(t, `modules = { 'm' }`, "m", `
		function M.hooks.hit(req, entry) if entry.remaining < 30 then entry:refresh() end end
		function M.hooks.store(req) M.internal = req.internal end`)
	r.wantOutcomes("a", "miss", "hit")
	r.clock.Advance(40 * time.Second)
	r.wantOutcomes("a", "hit", "hit")
	r.clock.Advance(40 * time.Second)
	r.want("{ m.internal, cache.get('a').remaining }", "[true,20]")
	if len(r.fetches) != 2 {
		t.Errorf("the origin was asked for %v", r.fetches)
	}
}

// BenchmarkHook measures a whole hit; a hook's cost is its difference from "none".
func BenchmarkHook(b *testing.B) {
	for _, hook := range []struct{ name, source string }{
		{"none", ""},
		{"empty", "function M.hooks.request(req) end"},
		{"counting", "M.n = 0 function M.hooks.request(req) if req.protocol == 'dns' then M.n = M.n + 1 end end"},
	} {
		b.Run(hook.name, func(b *testing.B) {
			r := newScriptRig(b, `modules = { 'm' }`, "m", fmt.Sprintf("M.deadline = nil %s", hook.source))
			c, req := r.engine.Cache("dns"), &engine.Request{Key: []byte("a")}
			b.ReportAllocs()
			for b.Loop() {
				r.serve(c, req)
			}
		})
	}
}

func BenchmarkContendedHook(b *testing.B) {
	r := newScriptRig(b, `modules = { 'm' }`, "m", "function M.hooks.request(req) end")
	b.SetParallelism(8)
	b.RunParallel(func(pb *testing.PB) {
		c, req := r.engine.Cache("dns"), &engine.Request{Key: []byte("a")}
		for pb.Next() {
			r.serve(c, req)
		}
	})
}
