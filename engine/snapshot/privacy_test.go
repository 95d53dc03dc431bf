package snapshot

import (
	"bytes"
	"os"
	"path/filepath"
	"testing"
	"time"

	"github.com/hearthcache/hearth/engine"
)

func (n *node) expectOnDisk(text string, want bool) {
	n.t.Helper()
	paths, err := filepath.Glob(filepath.Join(n.path, "*"))
	must(n.t, err)
	found := false
	for _, path := range paths {
		data, err := os.ReadFile(path)
		must(n.t, err)
		found = found || bytes.Contains(data, []byte(text))
	}
	if found != want {
		n.t.Fatalf("%q is on the disk: %v", text, found)
	}
}

func TestTheJournalNamesNoKeyOrTag(t *testing.T) {
	n := newNode(t)
	put(n.cache, "by key", "by tag", "kept")
	n.mustSave()
	n.purge(engine.PurgeKey, "/reset?token=abc")
	n.purge(engine.PurgeTag, "/reset?token=def")
	n.purge(engine.PurgeKey, "by key")
	n.purge(engine.PurgeTag, "tag by tag")
	n.expectOnDisk("token", false)
	n.restart(0).expectOnly("kept")
}

func TestLocalEntriesAreNotSaved(t *testing.T) {
	n := newNode(t)
	put(n.cache, "kept")
	req := &engine.Request{Key: []byte("a failure")}
	n.cache.Lookup(req).Fill.Complete(req, &engine.Draft{Lifetime: time.Minute, Local: true})
	n.expectOnly("kept", "a failure")
	n.mustSave()
	n.restart(0).expectOnly("kept")
}

func TestClearingTheCacheDropsUnclaimedState(t *testing.T) {
	for _, crash := range []bool{false, true} {
		n := newNode(t)
		n.memory.state = "private.example"
		n.Close()
		n = n.restartWithoutModule(0)
		n.purge(engine.PurgeKey, "something")
		n.mustSave()
		n.expectOnDisk("private.example", true)
		if n.purge(engine.PurgeAll, ""); crash {
			n = n.restartWithoutModule(0)
		}
		n.mustSave()
		n.expectOnDisk("private.example", false)
	}
}

func TestUnclaimedStateLastsAWeekAcrossRestarts(t *testing.T) {
	const day = 24 * time.Hour
	n := newNode(t)
	n.memory.state = "private.example"
	n.Close()
	for _, down := range []time.Duration{30 * day, 3 * day, 3 * day} {
		n = n.restartWithoutModule(down)
		n.Close()
		n.expectOnDisk("private.example", true)
	}
	n.restartWithoutModule(day).Close()
	n.expectOnDisk("private.example", false)
}

func TestUnloadingAModuleDoesNotBringBackWhatItForgot(t *testing.T) {
	n := newNode(t)
	n.memory.state = "private.example"
	n.Close()
	n = n.restart(0)
	n.memory.state = ""
	must(t, n.engine.EditModules(func(l *engine.Lineup) error {
		l.Unload("memory")
		return nil
	}))
	n.mustSave()
	n.expectOnDisk("private.example", false)
}
