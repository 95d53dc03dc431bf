package snapshot

import (
	"bytes"
	"errors"
	"fmt"
	"log/slog"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/hearthcache/hearth/engine"
)

// node is one run of a server. It is never closed unless a test says so, as after a crash.
type node struct {
	*Keeper
	t      testing.TB
	path   string
	clock  *engine.VirtualClock
	cache  *engine.Cache
	logged *strings.Builder
	memory *memory
}

// memory is a module with state.
type memory struct{ state string }

func (*memory) Configure(engine.Settings)        {}
func (*memory) Hooks(*engine.Cache) engine.Hooks { return engine.Hooks{} }
func (*memory) Close()                           {}
func (m *memory) SaveState() []byte              { return []byte(m.state) }

func (m *memory) RestoreState(state []byte) error {
	if string(state) == "from the future" {
		return errors.New("unknown version")
	}
	m.state = string(state)
	return nil
}

func prepareNode(t testing.TB, path string, now time.Time) *node {
	n := &node{t: t, path: path, clock: engine.NewVirtualClock(now), logged: &strings.Builder{}, memory: &memory{}}
	eng := engine.New(engine.Config{Protocols: []string{"kept", "unkept"}, Clock: n.clock, Log: slog.New(slog.NewTextHandler(n.logged, nil))})
	root, err := os.OpenRoot(path)
	must(t, err)
	must(t, eng.LoadModule(&engine.ModuleSpec{Name: "memory", New: func(*engine.Engine) engine.Module { return n.memory }}))
	n.Keeper, n.cache = New(eng, root, "kept"), eng.Cache("kept")
	t.Cleanup(func() {
		n.journal.close()
		_ = root.Close()
	})
	return n
}

func newNode(t testing.TB) *node {
	n := prepareNode(t, t.TempDir(), time.Date(2026, 1, 5, 12, 0, 0, 0, time.UTC))
	n.SetInterval(time.Hour)
	return n
}

func (n *node) restart(after time.Duration) *node {
	next := prepareNode(n.t, n.path, n.clock.Wall().Add(after))
	next.SetInterval(time.Hour)
	return next
}

func (n *node) restartWithoutModule(after time.Duration) *node {
	next := prepareNode(n.t, n.path, n.clock.Wall().Add(after))
	must(n.t, next.engine.EditModules(func(l *engine.Lineup) error {
		l.Unload("memory")
		return nil
	}))
	next.SetInterval(time.Hour)
	return next
}

func put(cache *engine.Cache, keys ...string) {
	for _, key := range keys {
		req := &engine.Request{Key: []byte(key)}
		cache.Lookup(req).Fill.Complete(req, &engine.Draft{Value: []byte(key), Lifetime: 300 * time.Second, Tags: []string{"tag " + key}})
	}
}

func (n *node) mustSave() {
	n.t.Helper()
	_, err := n.Save()
	must(n.t, err)
}

func (n *node) purge(kind engine.PurgeKind, text string) {
	n.t.Helper()
	_, err := n.cache.Purge(engine.Purge{Kind: kind, Text: text})
	must(n.t, err)
}

func (n *node) expectOnly(keys ...string) {
	n.t.Helper()
	for _, key := range keys {
		if len(n.cache.Peek(key)) != 1 {
			n.t.Fatalf("%s is not cached; the log:\n%s", key, n.logged)
		}
	}
	if count := n.cache.Usage().Entries; count != len(keys) {
		n.t.Fatalf("%d entries are cached, want %q", count, keys)
	}
}

func (n *node) files(pattern string) []string {
	found, _ := filepath.Glob(filepath.Join(n.path, pattern))
	return found
}

func (n *node) readFile(name string) []byte {
	data, err := n.dir.ReadFile(name)
	must(n.t, err)
	return data
}

func must(t testing.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func TestEntriesAgeWhileTheServerIsDown(t *testing.T) {
	n := newNode(t)
	put(n.cache, "old")
	n.clock.Advance(295 * time.Second)
	put(n.cache, "a")
	put(n.engine.Cache("unkept"), "b")
	n.memory.state = "habits"
	n.clock.Advance(4 * time.Second)
	n.Close()
	n = n.restart(6 * time.Second)
	n.expectOnly("a")
	if left := n.cache.Peek("a")[0].Expires().Sub(n.clock.Now()); left != 290*time.Second || n.memory.state != "habits" {
		t.Fatalf("%v are left, and the module has %q", left, n.memory.state)
	}
	if n.engine.Cache("unkept").Usage().Entries != 0 {
		t.Fatal("a protocol that is not kept came back")
	}
}

func TestEntriesOfUnknownAgeAreNotUsed(t *testing.T) {
	n := newNode(t)
	put(n.cache, "a")
	n.Close()
	n.restart(-time.Hour).expectOnly()
}

func TestSavesComeOnTimeAndLeaveTwoPrivateFiles(t *testing.T) {
	n := newNode(t)
	n.clock.Advance(3 * time.Hour)
	if n.saves.Value() != 3 || len(n.files("*")) != 2 {
		t.Fatalf("%d saves left %q", n.saves.Value(), n.files("*"))
	}
	for _, name := range n.files("*") {
		if info, _ := os.Stat(name); info.Mode().Perm() != 0o600 {
			t.Errorf("%s has mode %v", name, info.Mode())
		}
	}
}

func TestPurgesOutlastAnyNumberOfCrashes(t *testing.T) {
	n := newNode(t)
	put(n.cache, "a", "b", "c", "d")
	n.mustSave()
	n.purge(engine.PurgeKey, "a")
	n = n.restart(time.Second)
	n.expectOnly("b", "c", "d")
	n.purge(engine.PurgeTag, "tag b")
	// A crash in the middle of a record, which was never acknowledged.
	_, err := n.journal.file.Write(journaled{"kept", engine.Purge{Kind: engine.PurgeAll}}.frame()[:12])
	must(t, err)
	n = n.restart(time.Second)
	n.expectOnly("c", "d")
	n.purge(engine.PurgeKey, "c")
	n = n.restart(time.Second)
	n.expectOnly("d")
	put(n.cache, "a")
	n.mustSave()
	n.restart(time.Second).expectOnly("a", "d")
}

func TestAFailedSaveKeepsTheOldSnapshotAndItsPurges(t *testing.T) {
	n := newNode(t)
	put(n.cache, "a", "b", "c")
	n.mustSave()
	n.purge(engine.PurgeKey, "a")
	must(t, n.dir.MkdirAll("snapshot.new/in the way", 0o700))
	for range 5 {
		if _, err := n.Save(); err == nil {
			t.Fatal("the save did not fail")
		}
	}
	n.purge(engine.PurgeKey, "b")
	if journals := n.files("journal.*"); len(journals) != 2 {
		t.Fatalf("journals pile up: %q", journals)
	}
	n.restart(time.Second).expectOnly("c")
}

func TestAPurgeThatCannotBeWrittenCostsOnlyTheEntries(t *testing.T) {
	n := newNode(t)
	put(n.cache, "a", "b")
	n.memory.state = "habits"
	n.mustSave()
	must(t, n.journal.file.Close())
	n.purge(engine.PurgeKey, "a")
	crashed := n.restart(time.Second)
	if crashed.expectOnly(); crashed.memory.state != "habits" {
		t.Fatal("the module's state is lost too")
	}
	n.clock.Advance(earlySave)
	n.restart(time.Second).expectOnly("b")
}

func TestAPurgeWhileSavingIsOffIsNotUndoneLater(t *testing.T) {
	n := newNode(t)
	put(n.cache, "a")
	n.Close()
	off := prepareNode(t, n.path, n.clock.Wall())
	off.SetInterval(0)
	off.expectOnly()
	off.Close()
	n.restart(time.Second).expectOnly("a")
	off = prepareNode(t, n.path, n.clock.Wall())
	off.SetInterval(0)
	off.purge(engine.PurgeKey, "a")
	n.restart(time.Second).expectOnly()
}

func TestDamageAnywhereSetsTheFilesAside(t *testing.T) {
	n := newNode(t)
	put(n.cache, "a", "b")
	n.mustSave()
	n.purge(engine.PurgeKey, "a")
	good := map[string][]byte{"snapshot": n.readFile("snapshot"), "journal.1": n.readFile("journal.1")}
	for name, data := range good {
		for at := range data {
			damaged := bytes.Clone(data)
			damaged[at] ^= 0x40
			_, snapshotErr := read(bytes.NewReader(damaged), int64(len(data)), nil)
			_, _, journalErr := readJournal(bytes.NewReader(damaged), int64(len(data)))
			_, cutErr := read(bytes.NewReader(data), int64(at), nil)
			if snapshotErr == nil || journalErr == nil || cutErr == nil {
				t.Fatalf("damage at byte %d of %s goes unnoticed", at, name)
			}
		}
	}
	for i, c := range []struct {
		name    string
		at      int
		warning string
	}{{"snapshot", 70, "checksum"}, {"snapshot", 11, "newer Hearth"}, {"snapshot", 0, "not a file of Hearth's"}, {"journal.1", 25, "checksum"}} {
		for name, data := range good {
			must(t, n.dir.WriteFile(name, data, 0o600))
		}
		damaged := bytes.Clone(good[c.name])
		damaged[c.at] ^= 2
		must(t, n.dir.WriteFile(c.name, damaged, 0o600))
		next := n.restart(0)
		next.expectOnly()
		next.Close()
		aside := n.files(c.name + ".aside-*")
		if !strings.Contains(next.logged.String(), c.warning) || len(n.files("snapshot.aside-*")) != i+1 ||
			!bytes.Equal(n.readFile(filepath.Base(aside[len(aside)-1])), damaged) {
			t.Fatalf("%v: the files are %q, and the log:\n%s", c, n.files("*"), next.logged)
		}
	}
}

func TestModuleStateIsNeverLostUnread(t *testing.T) {
	n := newNode(t)
	n.memory.state = "habits"
	n.Close()
	n.restartWithoutModule(0).Close()
	if n = n.restart(0); n.memory.state != "habits" {
		t.Fatal("a run without the module lost its state")
	}
	n.memory.state = "from the future"
	n.Close()
	if n.restart(0); len(n.files("snapshot.aside-*")) != 1 {
		t.Fatalf("state that cannot be read was not set aside: %q", n.files("*"))
	}
}

func TestManyScansBringTheNextSaveForward(t *testing.T) {
	n := newNode(t)
	n.mustSave()
	for range maxJournalScans/4 + 1 {
		_, err := n.cache.Purge(engine.Purge{Kind: engine.PurgeAll, Cause: engine.ByPeer})
		must(t, err)
	}
	if n.clock.Advance(2 * earlySave); n.saves.Value() != 2 {
		t.Fatalf("%d saves, want 2", n.saves.Value())
	}
}

// FuzzFrames gives the readers frames with right checksums, which plain fuzzing would never reach.
func FuzzFrames(f *testing.F) {
	n := newNode(f)
	put(n.cache, "a")
	f.Add(byte(entryFrame), n.cache.Peek("a")[0].AppendHead(nil, n.clock.Now()), []byte{})
	f.Add(byte(purgeFrame), []byte("\x01\x00kept\x00a"), []byte("tail"))
	f.Fuzz(func(t *testing.T, kind byte, frame, tail []byte) {
		snapshot, journal := bytes.NewBuffer(preamble(snapshotMagic)), bytes.NewBuffer(preamble(journalMagic))
		w := frameWriter{out: snapshot}
		must(t, errors.Join(w.write(startFrame, make([]byte, 16), nil), w.write(frameKind(kind), frame, nil), w.write(endFrame, nil, nil)))
		snapshot.Write(tail)
		_, err := read(bytes.NewReader(snapshot.Bytes()), int64(snapshot.Len()), func(_ string, p *engine.Packed) { n.cache.Restore(p) })
		if err == nil && len(tail) > 0 {
			t.Fatal("bytes after the end go unnoticed")
		}
		w = frameWriter{out: journal}
		must(t, w.write(frameKind(kind), frame, nil))
		journal.Write(tail)
		if _, end, _ := readJournal(bytes.NewReader(journal.Bytes()), int64(journal.Len())); end > int64(journal.Len()) {
			t.Fatalf("the journal ends at %d of %d", end, journal.Len())
		}
	})
}

func BenchmarkAMillionEntries(b *testing.B) {
	grow := func(n *node) { n.engine.Resize(engine.Sizing{Limits: engine.Limits{Bytes: 2 << 30}}) }
	n := newNode(b)
	grow(n)
	for i := range 1_000_000 {
		req := &engine.Request{Key: fmt.Appendf(nil, "host%d.example.com", i)}
		n.cache.Lookup(req).Fill.Complete(req, &engine.Draft{Value: make([]byte, 60), Lifetime: time.Hour})
	}
	b.Run("save", func(b *testing.B) {
		for b.Loop() {
			n.mustSave()
		}
	})
	b.Run("restore", func(b *testing.B) {
		for b.Loop() {
			next := prepareNode(b, n.path, n.clock.Wall())
			grow(next)
			next.SetInterval(time.Hour)
		}
	})
}
