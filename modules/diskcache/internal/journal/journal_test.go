package journal

import (
	"bytes"
	"crypto/sha256"
	"fmt"
	"math"
	"os"
	"path/filepath"
	"strings"
	"sync/atomic"
	"syscall"
	"testing"
	"testing/synctest"
	"time"

	"go.uber.org/goleak"

	"github.com/hearthcache/hearth/modules/diskcache/internal/folder"
)

func TestMain(m *testing.M) { goleak.VerifyTestMain(m) }

const size = 1 << 20

type rig struct {
	*Journal
	t           *testing.T
	path        string
	dir         *folder.Folder
	fail        atomic.Pointer[folder.Intercept]
	least, most atomic.Uint64
	faults      atomic.Int64
}

func newRig(t *testing.T) *rig {
	r := &rig{t: t, path: t.TempDir()}
	r.must(r.open())
	t.Cleanup(r.close)
	return r
}

func (r *rig) open() (err error) {
	r.dir, err = folder.Open(r.path, func(op folder.Op, name string) error {
		if fail := r.fail.Load(); fail != nil {
			return (*fail)(op, name)
		}
		return nil
	})
	r.must(err)
	if r.Journal, err = Open(Config{Folder: r.dir, Size: size, Fault: func(error) { r.faults.Add(1) }}); err != nil {
		r.dir.Close()
		return err
	}
	r.Start(func() (uint64, uint64) { return r.least.Load(), r.most.Load() })
	return nil
}

func (r *rig) close() {
	if r.Journal != nil {
		<-r.Close()
		r.dir.Close()
		r.Journal = nil
	}
}

func (r *rig) must(err error) {
	r.t.Helper()
	if err != nil {
		r.t.Fatal(err)
	}
}

func (r *rig) contents() []byte {
	data, _ := os.ReadFile(filepath.Join(r.path, fileName))
	return data
}

// restartWith restarts on a file with other contents.
func (r *rig) restartWith(data []byte) error {
	r.close()
	r.must(os.WriteFile(filepath.Join(r.path, fileName), data, 0o600))
	return r.open()
}

func (r *rig) intercept(f folder.Intercept) { r.fail.Store(&f) }

func TestEveryKindTakesWhatItNamesAndOutlastsACrash(t *testing.T) {
	digest := sha256.Sum256([]byte("news"))
	for _, c := range []struct {
		purge Purge
		takes bool
	}{
		{Purge{Kind: All}, true},
		{Purge{Kind: Key, Text: "/secret/page"}, true}, {Purge{Kind: Key, Text: "/secret"}, false}, {Purge{Kind: Key, Text: "news"}, false},
		{Purge{Kind: Tag, Text: "news"}, true}, {Purge{Kind: Tag, Text: "/secret/page"}, false},
		{Purge{Kind: Prefix, Text: "/secret/"}, true}, {Purge{Kind: Prefix, Text: "/secret/page"}, true}, {Purge{Kind: Prefix}, true},
		{Purge{Kind: Prefix, Text: "/secret/page/"}, false}, {Purge{Kind: Prefix, Text: "/secrex"}, false},
		{Purge{Kind: Digest, Text: string(digest[:DigestSize])}, true}, {Purge{Kind: Digest, Text: "12345678"}, false},
	} {
		for _, c.purge.Soft = range []bool{false, true} {
			r := newRig(t)
			c.purge.At = time.Unix(1000, 0)
			before := r.Stamp()
			r.must(r.Add(false, c.purge))
			after, saved := r.Stamp(), r.contents()
			want := Verdict{Removed: c.takes && !c.purge.Soft}
			if c.takes && c.purge.Soft {
				want.Expired = c.purge.At
			}
			for range 3 {
				tags := []string{"sport", "news"}
				if got := r.Check(before, "/secret/page", tags); got != want || r.Check(after, "/secret/page", tags) != (Verdict{}) {
					t.Errorf("%+v gives %+v", c.purge, got)
				}
				r.must(r.restartWith(saved))
				saved = r.contents()
			}
			if bytes.Contains(saved, []byte("secret")) || bytes.Contains(saved, digest[:DigestSize]) {
				t.Errorf("%+v is legible on the disk", c.purge)
			}
			r.close()
		}
	}
}

func TestDamageNeverBringsBackWhatWasPurged(t *testing.T) {
	r := newRig(t)
	r.must(r.Add(true, Purge{Kind: Key, Text: "a"}, Purge{Kind: Tag, Text: "b"}))
	sound, hash := r.contents(), r.Hash(16, nil)
	for at := range sound {
		flipped := bytes.Clone(sound)
		flipped[at] ^= 4
		for _, damaged := range [][]byte{flipped, sound[:at]} {
			if _, _, err := parse(damaged); err == nil {
				t.Fatalf("damage at byte %d of %d went unnoticed", at, len(damaged))
			}
		}
	}
	r.must(r.restartWith(append(bytes.Clone(sound), "a torn record"...)))
	if r.Hash(16, nil) != hash || !r.Check(0, "a", nil).Removed || r.faults.Load() != 0 {
		t.Error("a torn record, which was never acknowledged, cost the contents")
	}
	r.must(r.restartWith(sound[:len(sound)-recordSize]))
	if r.Hash(16, nil) == hash || r.faults.Load() != 1 {
		t.Error("the secret has outlasted a cut")
	}
}

func TestALaterFormatIsLeftAlone(t *testing.T) {
	r := newRig(t)
	later := r.contents()[:headerSize-4]
	later[len(magic)]++
	later = appendChecksum(later, 0)
	if err := r.restartWith(later); err == nil || !strings.Contains(err.Error(), "format 2") || !bytes.Equal(r.contents(), later) {
		t.Errorf("got %v", err)
	}
}

func TestNumbersLostInAPowerCutAreNotUsedAgain(t *testing.T) {
	r := newRig(t)
	r.most.Store(5)
	r.must(r.restartWith(r.contents()))
	if r.must(r.Add(false, Purge{Kind: Key, Text: "a"})); !r.Check(5, "a", nil).Removed {
		t.Error("the purge has missed an object from before it")
	}
}

func TestTheJournalIsBoundedAndThenPurgesTooMuch(t *testing.T) {
	r := newRig(t)
	for i := range 3 * capacityFor(size) {
		r.must(r.Add(false, Purge{Kind: Tag, Text: fmt.Sprint(i)}))
		if saved := len(r.contents()); int64(saved) > Room(size)/2 || r.Len() > capacityFor(size) || !r.Check(0, "", []string{"0"}).Removed {
			t.Fatalf("after %d purges: %d bytes, %d remembered", i+1, saved, r.Len())
		}
	}
	if r.Check(r.Stamp()-10, "", []string{"0"}).Removed {
		t.Error("a recent object is gone")
	}
	r.least.Store(math.MaxUint64) // no object is left
	if r.must(r.restartWith(r.contents())); r.Len() != 0 || r.Check(r.Stamp(), "", nil).Removed {
		t.Errorf("%d purges are kept for no object", r.Len())
	}
}

func TestAPurgeThatCannotBeWritten(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		r := newRig(t)
		r.intercept(func(op folder.Op, _ string) error {
			if op == folder.Write {
				return syscall.ENOSPC
			}
			return nil
		})
		if err := r.Add(true, Purge{Kind: Key, Text: "full"}); err != nil || r.contents() != nil {
			t.Errorf("on a full disk the journal must go, so that a restart finds nothing: %v", err)
		}
		r.intercept(func(folder.Op, string) error { return syscall.EROFS })
		if r.Add(true, Purge{Kind: Key, Text: "read-only"}) == nil {
			t.Error("a read-only disk gave no error")
		}
		release := make(chan struct{})
		r.intercept(func(folder.Op, string) error {
			<-release
			return syscall.EIO
		})
		began := time.Now()
		if r.Add(true, Purge{Kind: Key, Text: "hung"}) == nil || r.Add(true, Purge{Kind: Key, Text: "still"}) == nil || time.Since(began) != patience {
			t.Errorf("two purges on a hung disk took %v, or gave no error", time.Since(began))
		}
		close(release)
		synctest.Wait()
		r.fail.Store(nil)
		time.Sleep(2 * retryDelay)
		r.must(r.restartWith(r.contents()))
		for _, key := range []string{"full", "read-only", "hung", "still"} {
			if !r.Check(0, key, nil).Removed {
				t.Errorf("the purge of %q was not saved once the disk was back", key)
			}
		}
	})
}

func TestOnlyAnOperatorWaitsForTheSync(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		r := newRig(t)
		var syncs atomic.Int64
		r.intercept(func(op folder.Op, _ string) error {
			if op == folder.Sync {
				syncs.Add(1)
			}
			return nil
		})
		r.must(r.Add(false, Purge{Kind: Key}))
		unsynced := syncs.Load()
		time.Sleep(2 * syncDelay)
		later := syncs.Load()
		if r.must(r.Add(true, Purge{Kind: Key})); unsynced != 0 || later != 1 || syncs.Load() != 2 {
			t.Errorf("syncs: %d, %d, %d", unsynced, later, syncs.Load())
		}
	})
}

func FuzzParse(f *testing.F) {
	f.Add(appendRecords((&header{synced: 1}).bytes(), []record{{subject{kind: Prefix, length: 3}, event{1, 2}}}))
	f.Fuzz(func(t *testing.T, data []byte) {
		if h, records, err := parse(data); err == nil && len(appendRecords(h.bytes(), records)) > len(data) {
			t.Error("more was read than there is")
		}
	})
}
