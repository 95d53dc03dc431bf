package segments

import (
	"bytes"
	"context"
	"encoding/binary"
	"errors"
	"math/rand/v2"
	"os"
	"path/filepath"
	"runtime"
	"sync"
	"sync/atomic"
	"syscall"
	"testing"
	"testing/synctest"
	"time"

	"go.uber.org/goleak"

	"github.com/hearthcache/hearth/modules/diskcache/internal/folder"
)

func TestMain(m *testing.M) { goleak.VerifyTestMain(m) }

// rig is a log whose objects say by their bytes which ID and version they are.
type rig struct {
	*Log
	t        testing.TB
	path     string
	limit    int64
	dir      *folder.Folder
	counters Counters
	fail     atomic.Pointer[folder.Intercept]

	mu     sync.Mutex
	faults []error
}

func newRig(t testing.TB, limit int64) *rig {
	r := &rig{t: t, path: t.TempDir(), limit: limit}
	r.open()
	t.Cleanup(r.close)
	return r
}

func (r *rig) open() {
	var err error
	r.dir, err = folder.Open(r.path, func(op folder.Op, name string) error {
		if fail := r.fail.Load(); fail != nil {
			return (*fail)(op, name)
		}
		return nil
	})
	r.must(err)
	r.Log, err = Open(Config{
		Folder: r.dir, Limit: r.limit, Seed: 7, Counters: &r.counters, Renew: func(record Record) (Record, bool) { return record, true },
		Fault: func(err error) {
			r.mu.Lock()
			defer r.mu.Unlock()
			r.faults = append(r.faults, err)
		},
	})
	r.must(err)
}

func (r *rig) close() {
	if r.Log != nil {
		<-r.Close()
		r.dir.Close()
		r.Log = nil
	}
}

func (r *rig) must(err error) {
	r.t.Helper()
	if err != nil {
		r.t.Fatal(err)
	}
}

func (r *rig) intercept(f folder.Intercept) { r.fail.Store(&f) }

func (r *rig) faulted(want error) bool {
	r.mu.Lock()
	defer r.mu.Unlock()
	return errors.Is(errors.Join(r.faults...), want)
}

func object(id, version uint64, size int) Record {
	head := binary.BigEndian.AppendUint64(binary.BigEndian.AppendUint64(nil, id), version)
	return Record{ID: id, Stamp: version, Head: head, Body: bytes.Repeat(head, size/len(head))}
}

func (r *rig) settle() {
	for !r.Await(context.Background(), 0) && r.Usage().Queued > 0 {
		time.Sleep(time.Millisecond)
	}
}

func (r *rig) put(id, version uint64, size int) {
	r.Put(object(id, version, size))
	r.settle()
}

// version returns 0 for a miss, and fails the test for wrong bytes.
func (r *rig) version(id uint64) uint64 {
	r.t.Helper()
	got, found := r.Read(context.Background(), id)
	if !found {
		return 0
	}
	if want := object(id, got.Stamp, len(got.Body)); !bytes.Equal(got.Head, want.Head) || !bytes.Equal(got.Body, want.Body) {
		r.t.Fatalf("object %d has wrong bytes", id)
	}
	return got.Stamp
}

func (r *rig) expect(id, want uint64) {
	r.t.Helper()
	if got := r.version(id); got != want {
		r.t.Fatalf("object %d has version %d, want %d", id, got, want)
	}
}

func (r *rig) files() []string {
	files, _ := filepath.Glob(filepath.Join(r.path, "*"+nameSuffix))
	return files
}

func (r *rig) bytesOnDisk() (total int64) {
	for _, file := range r.files() {
		if info, err := os.Stat(file); err == nil {
			total += (info.Size() + blockSize - 1) / blockSize * blockSize
		}
	}
	return total
}

// crash returns a log on a copy of the files as they are now.
func (r *rig) crash() *rig {
	twin := &rig{t: r.t, path: r.t.TempDir(), limit: r.limit}
	r.must(os.CopyFS(twin.path, os.DirFS(r.path)))
	r.t.Cleanup(twin.close)
	return twin
}

func TestRecordsOutlastARestartAndACrash(t *testing.T) {
	r := newRig(t, 1<<20)
	for id := uint64(1); id <= 40; id++ {
		r.put(id, 1, 5000)
	}
	r.put(1, 2, 40_000)
	r.Delete(2)
	varied := object(50, 3, 100)
	varied.Markers = []Marker{{ID: 51}, {ID: 52, Text: "Accept"}}
	r.Put(varied)
	r.settle()
	crashed := r.crash()
	r.close()
	for _, r := range []*rig{r, crashed, crashed} {
		r.open()
		r.expect(1, 2)
		r.expect(2, 0)
		r.expect(40, 1)
		state, text := r.Find(52)
		marked, _ := r.Marked(51)
		least, most := r.Stamps()
		if state != Marked || text != "Accept" || marked != 50 || !r.Knows(2) || r.Knows(99) || r.Usage().Objects != 40 || least != 1 || most != 3 {
			t.Errorf("marker %v %q for %d, stamps %d to %d, %+v", state, text, marked, least, most, r.Usage())
		}
		r.close()
	}
}

func TestDamageIsAMissAndNeverWrongBytes(t *testing.T) {
	const objects = 24
	r := newRig(t, 256<<10)
	for id := uint64(1); id <= objects; id++ {
		r.put(id, 1, 1500)
	}
	random := rand.New(rand.NewPCG(1, 2))
	for round := range 120 {
		twin := r.crash()
		files := twin.files()
		file := files[random.IntN(len(files))]
		data, err := os.ReadFile(file)
		r.must(err)
		// Half of the damage falls on the footer, which is small.
		at := max(random.IntN(len(data)), round%2*(len(data)-1-random.IntN(150)))
		whileOpen := round%5 == 0
		if whileOpen {
			twin.open()
		}
		switch round % 3 {
		case 0:
			data[at] ^= 1 << random.IntN(8)
			r.must(os.WriteFile(file, data, 0o600))
		case 1:
			r.must(os.Truncate(file, int64(at)))
		default:
			r.must(os.Remove(file))
		}
		if !whileOpen {
			twin.open()
		}
		var found uint64
		for id := uint64(1); id <= objects; id++ {
			found += twin.version(id)
		}
		if found < objects-6 {
			t.Fatalf("round %d: damage to one segment of 6 objects left %d of %d", round, found, objects)
		}
		twin.put(100, 1, 1500)
		twin.expect(100, 1)
		twin.close()
	}
}

func TestTheLimitHoldsBeforeEveryWrite(t *testing.T) {
	r := newRig(t, 2<<20)
	var peak atomic.Int64
	r.intercept(func(op folder.Op, _ string) error {
		if op == folder.Change { // what is on disk only grows between two of these
			peak.Store(max(peak.Load(), r.bytesOnDisk()))
		}
		return nil
	})
	var burst sync.WaitGroup
	for worker := range uint64(4) {
		burst.Go(func() {
			random := rand.New(rand.NewPCG(worker, 0))
			for range 150 {
				r.Put(object(random.Uint64N(200), 1, random.IntN(1+random.IntN(250_000))))
				r.Touch(random.Uint64N(200))
			}
		})
	}
	burst.Wait()
	r.settle()
	if peak.Load() > r.limit || peak.Load() < r.limit*3/4 {
		t.Errorf("the files took %d bytes of %d", peak.Load(), r.limit)
	}
	r.put(1000, 1, 1000)
	r.Resize(r.limit / 2)
	if r.settle(); r.bytesOnDisk() > r.limit/2 {
		t.Errorf("after halving the limit, the files take %d bytes", r.bytesOnDisk())
	}
	r.expect(1000, 1)
	r.close()
	r.limit /= 4
	if r.open(); r.bytesOnDisk() > r.limit {
		t.Errorf("after opening with a quarter of the limit, the files take %d bytes", r.bytesOnDisk())
	}
	r.Clear()
	if r.settle(); len(r.files()) > 0 || r.Usage() != (Usage{}) {
		t.Errorf("after clearing: %v, %+v", r.files(), r.Usage())
	}
}

func TestWhatIsReadGetsASecondChance(t *testing.T) {
	r := newRig(t, 4<<20)
	r.put(1, 1, 10_000)
	r.put(2, 1, 10_000)
	for id := uint64(10); id < 1500; id++ {
		r.put(id, 1, 10_000)
		r.Touch(id) // everything is read once, which must not double the writes
		if id%50 == 0 {
			r.expect(1, 1)
		}
	}
	r.expect(2, 0)
	if ratio := float64(r.counters.Written.Load()) / float64(r.counters.Stored.Load()); ratio > 1.1 || r.counters.Copied.Load() == 0 {
		t.Errorf("%.3f bytes were written for each stored, and %d copied", ratio, r.counters.Copied.Load())
	}
	var slots int
	for _, shard := range r.index.shards {
		slots += shard.count
	}
	if objects := r.Usage().Objects; slots > objects*11/10 {
		t.Errorf("the index has %d slots for %d objects", slots, objects)
	}
}

func TestAFailedWriteLeavesNoOlderVersion(t *testing.T) {
	for name, failure := range map[string]error{"full": syscall.ENOSPC, "read-only": syscall.EROFS} {
		t.Run(name, func(t *testing.T) {
			synctest.Test(t, func(t *testing.T) {
				r := newRig(t, 1<<20)
				for id := uint64(1); id <= 20; id++ {
					r.put(id, 1, 10_000)
				}
				r.intercept(func(op folder.Op, _ string) error {
					if op == folder.Write || op == folder.Change && name == "read-only" {
						return failure
					}
					return nil
				})
				r.put(20, 2, 10_000)
				r.put(19, 2, 10_000)
				r.expect(20, 0)
				r.expect(19, 0)
				r.expect(18, 1)
				if gaveWay := r.version(1) == 0; !r.faulted(failure) || gaveWay != (name == "full") {
					t.Errorf("faults %v; the oldest segment gave way: %t", r.faults, gaveWay)
				}
				r.fail.Store(nil)
				time.Sleep(Rest)
				r.put(20, 3, 10_000)
				r.close()
				r.open()
				r.expect(20, 3)
				r.expect(18, 1)
			})
		})
	}
}

func TestAHungDiskHoldsUpNobodyForLong(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		r := newRig(t, 64<<20)
		for id := uint64(1); id <= 2*mostReaders; id++ {
			r.put(id, 1, 100)
		}
		release, waiting := make(chan struct{}), atomic.Int64{}
		r.intercept(func(folder.Op, string) error {
			waiting.Add(1)
			<-release
			return nil
		})
		began := time.Now()
		var readers sync.WaitGroup
		for id := uint64(1); id <= 2*mostReaders; id++ {
			readers.Go(func() { r.expect(id, 0) })
		}
		readers.Wait()
		r.expect(1, 0)
		big := object(0, 1, 1<<20)
		for big.ID = 1000; big.ID < 1100; big.ID++ {
			r.Put(big)
		}
		if took := time.Since(began); took != Patience || !r.faulted(ErrHung) || waiting.Load() > mostReaders+1 || r.Usage().Queued > MostQueued+2<<20 {
			t.Errorf("took %v, with %d calls waiting, %+v and faults %v", took, waiting.Load(), r.Usage(), len(r.faults))
		}
		if r.Await(t.Context(), 0) {
			t.Error("the queue has emptied")
		}
		time.Sleep(10 * Rest)
		if began = time.Now(); r.Await(t.Context(), 0) || time.Since(began) > 0 {
			t.Errorf("waited %v for a disk that has long hung", time.Since(began))
		}
		close(release)
		time.Sleep(Rest)
		r.expect(1, 1)
	})
}

func TestAQueuedRecordCanBeRead(t *testing.T) {
	r := newRig(t, 1<<20)
	release := make(chan struct{})
	r.intercept(func(folder.Op, string) error {
		<-release
		return nil
	})
	r.Put(object(1, 1, 100))
	r.Put(object(1, 2, 100))
	r.Put(object(2, 1, 100))
	r.Delete(2)
	for range 2 {
		r.expect(1, 2)
		r.expect(2, 0)
		r.fail.Store(nil)
		select {
		case <-release:
		default:
			close(release)
		}
		r.settle()
	}
}

func TestIndexMemory(t *testing.T) {
	heap := func() int64 {
		var stats runtime.MemStats
		runtime.GC()
		runtime.ReadMemStats(&stats)
		return int64(stats.HeapAlloc)
	}
	// The log is gone through three times.
	for _, objects := range []int{58_000, 110_000} {
		before, x, random := heap(), newIndex(), rand.New(rand.NewPCG(1, 1))
		for segment := range uint32(3 * 32) {
			if segment >= 32 {
				x.drop(segment - 32)
				for range indexShards {
					x.sweep()
				}
			}
			for range objects / 32 {
				x.add(segment, listing{id: random.Uint64(), kind: kindObject})
			}
		}
		each := float64(heap()-before) / float64(objects)
		if t.Logf("%d objects: %.1f bytes each", objects, each); each > 40 {
			t.Error("that is over 40")
		}
		runtime.KeepAlive(x)
	}
}

func FuzzSegment(f *testing.F) {
	sums, record := newChecksummer(7), object(1, 1, 32)
	unsealed := append(sums.appendRecord([]byte(magic), kindObject, &record), record.Body...)
	listings := appendListing(nil, listing{id: 1, kind: kindObject, size: uint32(len(unsealed) - len(magic))})
	f.Add(unsealed, listings)
	f.Add(sums.appendFooter(unsealed, int64(len(unsealed)), stamps{1, 1}, listings), []byte{})
	f.Fuzz(func(t *testing.T, data, listings []byte) {
		eachListing(listings, func(listing) {})
		r := &rig{t: t, path: t.TempDir(), limit: 1 << 20}
		r.must(os.WriteFile(filepath.Join(r.path, fileName(0)), data, 0o600))
		r.open()
		defer r.close()
		r.version(1)
	})
}
