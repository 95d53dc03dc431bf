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

func TestPurgesMadeWhileTheFolderCannotBeOpenedOutlastTheRun(t *testing.T) {
	for opensLate, want := range map[bool]string{true: "a=origin b=disk", false: "a=origin b=origin"} {
		synctest.Test(t, func(t *testing.T) {
			runDir, err := os.OpenRoot(t.TempDir())
			r := unstartedRig(t)
			r.must(err)
			defer runDir.Close()
			start := func() {
				marks := NewMarks(runDir)
				r.spec = newSpec(r.beforeCall, marks)
				r.start().cache.SetJournal(func(engine.Purge) error { return marks.NotePurge("http") })
			}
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
