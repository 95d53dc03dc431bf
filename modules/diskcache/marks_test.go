package diskcache

import (
	"os"
	"syscall"
	"testing"
	"testing/synctest"
	"time"

	"github.com/hearthcache/hearth/engine"
	"github.com/hearthcache/hearth/modules/diskcache/internal/folder"
	"github.com/hearthcache/hearth/modules/diskcache/internal/segments"
)

// rigWithMarks also returns a function that starts a run of the server, each with the same RUNDIR.
func rigWithMarks(t *testing.T) (r *rig, start func()) {
	runDir, err := os.OpenRoot(t.TempDir())
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { _ = runDir.Close() })
	r = unstartedRig(t)
	return r, func() {
		marks := NewMarks(runDir)
		r.spec = newSpec(r.beforeCall, marks)
		r.start().cache.SetJournal(func(engine.Purge) error { return marks.NotePurge("http") })
	}
}

func TestPurgesMadeWhileTheFolderCannotBeOpenedOutlastTheRun(t *testing.T) {
	for opensLate, want := range map[bool]string{true: "a=origin b=disk", false: "a=origin b=origin"} {
		synctest.Test(t, func(t *testing.T) {
			r, start := rigWithMarks(t)
			start()
			r.expect("a=origin b=origin")
			r.engine.Close()

			r.intercept(func(folder.Op, string) error { return syscall.EROFS })
			start()
			_, _ = r.cache.Purge(engine.Purge{Kind: engine.PurgeKey, Text: "a"}) // it says that the disk is not open
			if r.fail.Store(nil); opensLate {
				time.Sleep(2 * segments.Rest)
			}
			r.engine.Close()

			start()
			r.expect(want)
		})
	}
}

// duringEdit is a module that acts while the engine is part of the way through a change of modules.
type duringEdit struct{ link, close func() }

func (duringEdit) Configure(engine.Settings) {}
func (m duringEdit) Close()                  { m.close() }

func (m duringEdit) Hooks(*engine.Cache) engine.Hooks {
	m.link()
	return engine.Hooks{}
}

// The module is handed purges only from some time after Hooks, and until some time before Close.
func TestAPurgeMadeWhileTheModuleComesOrGoesIsNotLost(t *testing.T) {
	for _, when := range []string{"comes", "goes", "goes for the rest of the run"} {
		t.Run(when, func(t *testing.T) {
			r, start := rigWithMarks(t)
			purge := func() { r.purge(engine.Purge{Kind: engine.PurgeKey, Text: "a"}) }
			other := duringEdit{link: func() {}, close: purge}
			if when == "comes" {
				other = duringEdit{link: purge, close: func() {}}
			}
			otherSpec := &engine.ModuleSpec{Name: "other", New: func(*engine.Engine) engine.Module { return other }}

			start()
			r.expect("a=origin")
			r.forgetMemory()
			if when != "comes" {
				r.must(r.engine.LoadModule(otherSpec))
			}
			r.must(r.engine.EditModules(func(l *engine.Lineup) error {
				l.Unload(moduleName)
				l.Unload(otherSpec.Name)
				return nil
			}))
			if when == "goes for the rest of the run" {
				r.engine.Close()
				start()
			} else {
				r.must(r.engine.EditModules(func(l *engine.Lineup) error {
					if l.Load(r.spec); when == "comes" {
						l.Load(otherSpec)
					}
					return l.Configure(moduleName, []engine.Field{{Name: "path", Value: engine.Text(r.path)}, {Name: "size", Value: engine.Number(16 << 20)}})
				}))
			}
			r.expect("a=origin")
		})
	}
}
