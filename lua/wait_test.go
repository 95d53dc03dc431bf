package lua

import (
	"fmt"
	"strings"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"github.com/hearthcache/hearth/engine"
)

func TestWaitersAreCapped(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		const most = 1024
		r := newScriptRig(t, `modules = { 'm' }`, "m", `function M.hooks.request(req) req:wait(function() worker.sleep(5) end, '10s') end`)
		var requests sync.WaitGroup
		for i := range most {
			requests.Go(func() { r.wantOutcomes(fmt.Sprint(i), "miss") })
		}
		synctest.Wait()
		r.wantOutcomes("one more", "denied")
		r.do(`m.fail = 'open'`)
		r.wantOutcomes("one more", "miss")
		r.wantLogged("1024 requests are waiting already", 2)
		requests.Wait()
		r.want(`{ stats['lua.waiting'], stats['lua.waits'], stats['lua.wait_failures'] }`, "[0,1026,2]")
	})
}

func TestWaitEndsAtItsTimeoutWhoeverHasTheLock(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		r := newScriptRig(t, `modules = { 'm' }`, "m", `
			function M.hooks.request(req) kept = req req:wait(function() worker.sleep(0.5) late = true end) end`)
		outcome, start := make(chan engine.Outcome), time.Now()
		go func() { outcome <- r.ask("a") }()
		synctest.Wait()
		r.want(`kept.name`, `"a"`)
		state := r.host.current.Load().VM
		state.Lock()
		if got := <-outcome; got != engine.OutcomeDenied || time.Since(start) != time.Second {
			t.Errorf("%s after %v", got, time.Since(start))
		}
		state.Unlock()
		synctest.Wait()
		r.want(`late`, "null")
		r.wantError(`kept.name`, "belongs to a hook that has ended")
		r.wantLogged("m.lua:2: stopped at the timeout of req:wait, 1s", 1)
	})
}

func TestModuleThatWaitsIsNotSlippedPast(t *testing.T) {
	const body = `function M.hooks.request(req) assert(req.name ~= 'broken') req:wait(function() end, '1m') end`
	for fail, outcome := range map[string]string{"nil": "denied", "'open'": "miss"} {
		r := newScriptRig(t, `modules = { 'm' }`, "m", "M.fail = "+fail+" "+body)
		r.wantOutcomes("broken", outcome) // before any request has waited
		r.wantOutcomes("a", "miss")
	}
}

func TestWaitInAHelperIsKnownBeforeItRuns(t *testing.T) {
	const ask = `function(req) req:wait(function() end, '1m') end `
	var constants strings.Builder
	for i := range 1200 {
		fmt.Fprintf(&constants, "_ = 'c%d' ", i)
	}
	for _, c := range []struct{ helpers, call, outcome string }{
		{`local ask = ` + ask, `ask(req)`, "denied"},
		{`local inner = ` + ask + `local function ask(req) return pcall(inner, req) end`, `ask(req)`, "denied"},
		{`ask = ` + ask, `ask(req)`, "denied"},
		{`function M.init() M.ask = ` + ask + ` end`, `M.ask(req)`, "denied"},
		{`local by = { dns = ` + ask + `}`, `by[req.protocol](req)`, "denied"},
		{`local lib = require('lib')`, `lib.ask(req)`, "denied"},
		{`local o = setmetatable({}, { __index = require('lib') })`, `o:check(req)`, "denied"},
		{``, `later(req)`, "denied"},
		{``, `local function ask() req:wait(type) end ask()`, "denied"},
		{`local lib = require('lib')`, `local _ ` + constants.String() + `lib.ask(req)`, "denied"},
		{``, `local _ ` + constants.String() + `req:wait(type)`, "denied"},
		{`local lib = require('lib')`, `lib.other(req)`, "miss"},
		{`local queue = { wait = type }`, `queue:wait(1)`, "miss"},
		{``, `req.ctx.job:wait()`, "miss"},
		{``, `_G[req.name](req)`, "miss"},
	} {
		r := newScriptRig(t, `package.preload.lib = function()
				local lib = { other = type, ask = `+ask+` } function lib:check(req) self.ask(req) end return lib
			end
			modules = { 'm' } later = `+ask, "m", c.helpers+` function M.hooks.request(req) assert(req.name ~= 'broken') `+c.call+` end`)
		if got := r.ask("broken").String(); got != c.outcome {
			t.Errorf("%s %.60s: a failed hook ends as %s", c.helpers, c.call, got)
		}
	}
	r := newScriptRig(t, `modules = { 'm' }`, "m", `function M.hooks.request(req) assert(req.name ~= 'broken') req['wa' .. 'it'](req, type, '1m') end`)
	r.wantOutcomes("a", "miss")
	r.wantOutcomes("broken", "denied")
}

func TestEndlessWaitFunctionIsSuspended(t *testing.T) {
	r := newScriptRig(t, `modules = { 'm' }`, "m", `M.deadline = '20ms'
		function M.hooks.request(req) req:wait(function() while true do end end, '1m') end`)
	for r.logged("req:wait of module m is suspended") == 0 && r.logged("hook request of module m is suspended") == 0 && !t.Failed() {
		r.wantOutcomes("a", "denied")
	}
	r.wantOutcomes("a", "denied")
}

func TestMisuseOfWait(t *testing.T) {
	for body, want := range map[string]string{
		`req:wait(1)`:                              "req:wait takes a function",
		`req:wait(print, '2h')`:                    "the timeout must be a duration from",
		`req:wait(function() req:wait(print) end)`: "may wait already",
		`for _ = 1, 17 do req:wait(tostring) end`:  "at most 16 times",
		`req.wait(print)`:                          "call this with a colon",
		`os.execute('true')`:                       "os.execute holds up every other hook",
		`worker.sleep(1)`:                          "inside req:wait",
	} {
		r := newScriptRig(t, `modules = { 'm' }`, "m", "function M.hooks.request(req) "+body+" end")
		r.ask("a")
		r.wantLogged(want, 1)
	}
}

func TestTimerMayWaitLongerThanItsDeadline(t *testing.T) {
	r := newScriptRig(t, `rounds = 0 event.recurrent('1m', function() worker.sleep(20) rounds = rounds + 1 end)`)
	r.clock.Advance(150 * time.Second)
	r.want("rounds", "3")
	r.wantLogged("failed", 0)
}
