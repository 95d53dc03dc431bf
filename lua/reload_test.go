package lua

import (
	"testing"
	"time"

	glua "github.com/yuin/gopher-lua"

	"github.com/hearthcache/hearth/engine"
)

func TestAReplacedConfigCanStillPurgeAndQuit(t *testing.T) {
	r := newScriptRig(t, `modules = { 'm' }`, "m", `function M.deinit() if M.tidy then cache.clear() end end`)
	for _, command := range []string{`reload() cache.clear()`, `m.tidy = true reload()`} {
		r.wantOutcomes("a", "miss", "hit")
		r.do(command)
		r.want(`cache.count()`, "0")
	}
	var quit bool
	r.host.Quit = func() { quit = true }
	if r.do(`reload() quit()`); !quit {
		t.Error("quit() after reload() did nothing")
	}
}

func TestARejectedConfigLeavesTheCacheAlone(t *testing.T) {
	r := newScriptRig(t, `stats.set('mine', 1)`, "m", `function M.deinit() cache.clear() cache.prefetch('b') stats.add('mine') end`)
	r.ask("a")
	r.write("config.lua", `modules = { 'm' } error('no good')`)
	r.wantError(`reload()`, "no good")
	r.clock.Advance(time.Second)
	r.want(`{ cache.count(), stats.mine }`, "[1,1]")
}

func TestAModuleThatSplitKeysStillProtectsThemAfterAReload(t *testing.T) {
	r := newScriptRig(t, `modules = { 'm' }`, "m", `function M.hooks.request(req) assert(req.name ~= 'bad') req:vary('tenant') end`)
	r.ask("a")
	r.do(`reload()`)
	r.wantOutcomes("bad", "bypass")
}

func TestAModuleThatRefusesLetsNothingInWhenItFails(t *testing.T) {
	for _, hook := range []string{"admit", "store"} {
		for fail, want := range map[string]string{"nil": "0", "'open'": "1"} {
			r := newScriptRig(t, `modules = { 'm' }`, "m", `M.fail = `+fail+` function M.hooks.`+hook+`(req) assert(req.name ~= 'bad') return false end`)
			r.ask("a")
			r.do(`reload()`)
			r.ask("bad")
			r.want(`cache.count()`, want)
		}
	}
}

func TestASlowSwapDeniesNoRequest(t *testing.T) {
	r := newScriptRig(t, `cache.clear() modules = { 'm' }`, "m", `M.deadline, M.fail = 200, 'closed' function M.hooks.request() end`)
	outcome := make(chan engine.Outcome, 1)
	r.engine.Cache("dns").SetJournal(func(engine.Purge) error { // a slow disk
		go func() { outcome <- r.ask("a") }()
		time.Sleep(300 * time.Millisecond) // deadlines follow real time
		return nil
	})
	r.do(`reload()`)
	if got := <-outcome; got != engine.OutcomeMiss {
		t.Errorf("a request during the swap ended as %s", got)
	}
}

func TestARequestUnderWayDoesNotDependOnTheReplacedConfig(t *testing.T) {
	r := newScriptRig(t, `modules = { 'm' }`, "m", `M.deadline, M.fail = 5, 'closed' function M.hooks.finish() seen = true end`)
	c, req, old := r.engine.Cache("dns"), &engine.Request{Key: []byte("a")}, r.host.current.Load()
	c.Lookup(req).Fill.Abandon()
	r.writeModule("m", `function M.hooks.finish() seen = true end`)
	r.do(`reload()`)
	old.VM.Lock() // as a slow deinit would
	c.Finish(req)
	old.VM.Unlock()
	r.want(`seen`, "true")
}

func TestARequestUnderWayReachesTheNewConfigsLayers(t *testing.T) {
	r := newScriptRig(t, ``, "m", ``)
	load := func(value string) {
		rt := r.host.lockCurrent()
		rt.scripts.Extend("dns", func(_ *glua.LState, _ *glua.LTable, run func(string, *engine.Request, func(*glua.LState))) engine.Hooks {
			return engine.Hooks{Finish: func(req *engine.Request) {
				run("layer.finish", req, func(L *glua.LState) { L.SetGlobal("seen", glua.LString(value)) })
			}}
		})
		rt.VM.Unlock()
		r.do(`modules.load('m')`)
	}
	load("old")
	c, req := r.engine.Cache("dns"), &engine.Request{Key: []byte("a")}
	c.Lookup(req).Fill.Abandon()
	r.do(`reload()`)
	load("new")
	c.Finish(req)
	r.want(`seen`, `"new"`)
}

func TestAConfigsPurgeComesBeforeItsListeners(t *testing.T) {
	r := newScriptRig(t, ``)
	r.ask("a")
	next, err := r.host.stage(Source{Text: `cache.clear()`})
	if err != nil {
		t.Fatal(err)
	}
	defer r.host.current.Load().Close()
	next.SwapIn(func() { r.host.current.Store(next) }, func() {
		if entries := r.engine.Cache("dns").Usage().Entries; entries != 0 {
			t.Errorf("listeners start with %d entries", entries)
		}
	})
}
