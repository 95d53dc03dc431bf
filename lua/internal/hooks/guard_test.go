package hooks

import (
	"log/slog"
	"testing"
	"time"

	"github.com/hearthcache/hearth/engine"
	"github.com/hearthcache/hearth/lua/internal/core"
)

func TestAnEndlessHookIsSuspendedEvenIfRequestsQueueForIt(t *testing.T) {
	e := engine.New(engine.Config{Log: slog.New(slog.DiscardHandler)})
	defer e.Close()
	rt := core.New(core.Host{Engine: e}, t.TempDir())
	defer rt.Close()
	g := Bind(rt).NewGuard("the hook", 10*time.Millisecond)
	endless, err := rt.VM.LoadString("while true do end", "hook")
	if err != nil {
		t.Fatal(err)
	}
	// Under steady traffic each call gets only what the wait behind the last has left.
	for range 5 * overrunLimit {
		rt.VM.Lock()
		g.call(g.deadline/5, endless, nil)
		rt.VM.Unlock()
	}
	if suspensions, _ := e.Metrics().Get("lua.hook_suspensions"); suspensions != 1 {
		t.Errorf("the hook was suspended %v times", suspensions)
	}
}
