package diskcache

import (
	"bytes"
	"flag"
	"fmt"
	"math"
	"math/rand/v2"
	"os"
	"path/filepath"
	"runtime"
	"strings"
	"sync"
	"sync/atomic"
	"syscall"
	"testing"
	"testing/synctest"
	"time"

	"github.com/hearthcache/hearth/engine"
	"github.com/hearthcache/hearth/modules/diskcache/internal/folder"
	"github.com/hearthcache/hearth/modules/diskcache/internal/segments"
)

func TestTheDiskAnswersWhatMemoryLacksAndHotObjectsMoveUp(t *testing.T) {
	for name, r := range map[string]*rig{"cached": newRig(t), "paused": newFaultyRig(t).start()} {
		t.Log(name)
		r.expect("a=origin a=memory")
		r.crash()
		r.expect("a=disk a=disk a=memory b=origin")
		equal(t, "hits", r.metric("hits"), 2)
		equal(t, "misses", r.metric("misses"), 1)
		r.forgetMemory()
		equal(t, "objects", r.metric("objects"), 2)
		r.clock.Suspend(time.Minute)
		r.expect("a=stale a=memory")
		r.crash()
		r.expect("a=disk")
		r.clock.Suspend(time.Hour)
		r.expect("b=origin")
	}
}

func TestAReadThatWaitsPausesTheRequestAndRepeatsNoHook(t *testing.T) {
	r := newFaultyRig(t).start()
	var requests, misses int
	r.hook(engine.Hooks{Request: func(*engine.Request) { requests++ }, Miss: func(*engine.Request) { misses++ }})
	r.expect("a=origin")
	r.forgetMemory()
	r.intercept(func(folder.Op, string) error {
		t.Error("Lookup has touched the disk")
		return nil
	})
	req := &engine.Request{Key: []byte("a")}
	equal(t, "status", r.cache.Lookup(req).Status, engine.Paused)
	r.fail.Store(nil)
	equal(t, "status", r.cache.Resume(t.Context(), req).Status, engine.Hit)
	r.cache.Finish(req)
	equal(t, "request hooks", requests, 2)
	equal(t, "miss hooks", misses, 1)
}

func TestVariantsAndSplitKeys(t *testing.T) {
	r := newRig(t)
	r.answer = func(string) engine.Draft { return engine.Draft{Lifetime: time.Minute, Vary: "Language", Length: 100} }
	r.expect("a@en=origin a@de=origin")
	r.crash()
	r.expect("a@de=disk a@en=disk a@fr=origin")
	r.settle()
	equal(t, "the variant written last", r.cache.PeekTier(t.Context(), "a").Variant(), "fr")
	equal(t, "purged", r.purge(engine.Purge{Kind: engine.PurgeKey, Text: "a"}), 1)
	r.expect("a@fr=origin")
	r.crash()
	r.expect("a@en=origin a@fr=disk")

	split := engine.Hooks{Request: func(req *engine.Request) { req.Split("member") }}
	r.hook(split)
	r.expect("b=origin")
	r.crash()
	r.hook(split)
	r.expect("b=disk")
	r.purge(engine.Purge{Kind: engine.PurgeKey, Text: "b"})
	r.expect("b=origin")
}

func TestEveryPurgeCoversTheDiskAndOutlastsACrash(t *testing.T) {
	for _, purge := range []engine.Purge{
		{Kind: engine.PurgeAll}, {Kind: engine.PurgeKey, Text: "/news/1"}, {Kind: engine.PurgeKey, Text: "/news/1", Cause: engine.ByWrite},
		{Kind: engine.PurgeTag, Text: "news"}, {Kind: engine.PurgePattern, Text: "/news/"}, engine.Purge{Kind: engine.PurgeTag, Text: "news"}.Anonymous(),
	} {
		for _, c := range []struct{ soft, crash bool }{{false, false}, {false, true}, {true, false}, {true, true}} {
			r := newRig(t)
			r.answer = func(key string) engine.Draft {
				return engine.Draft{Lifetime: time.Minute, Stale: time.Hour, Tags: strings.Split(key, "/")[1:2]}
			}
			r.expect("/news/1=origin /sport/1=origin")
			r.forgetMemory()
			purge.Soft = c.soft
			if r.purge(purge); c.crash {
				r.crash()
			}
			purged, other := map[bool]string{false: "origin", true: "stale"}[c.soft], "disk"
			if purge.Kind == engine.PurgeAll {
				other = purged
			}
			t.Logf("%+v, %+v", purge, c)
			r.expect("/news/1=" + purged + " /sport/1=" + other)
			r.crash()
			r.expect("/news/1=disk")
			r.engine.Close()
		}
	}
}

func TestAURLThatWasNotStoredNeverReachesTheDisk(t *testing.T) {
	r := newRig(t)
	r.answer = func(string) engine.Draft { return engine.Draft{Lifetime: time.Minute, Local: true} }
	r.expect("/failing-secret=origin")
	r.purge(engine.Purge{Kind: engine.PurgeKey, Text: "/posted-secret", Cause: engine.ByWrite})
	equal(t, "purges of keys that the disk never had", r.metric("purges"), 0)
	r.purge(engine.Purge{Kind: engine.PurgeTag, Text: "secret"})
	r.purge(engine.Purge{Kind: engine.PurgePattern, Text: "/secret"})
	r.engine.Close()
	files, _ := filepath.Glob(filepath.Join(r.path, "*"))
	for _, file := range files {
		if data, _ := os.ReadFile(file); bytes.Contains(data, []byte("secret")) {
			t.Errorf("%s has the secret", file)
		}
	}
}

// Clients race with purges and with eviction. None may get a version older than a purge that had returned.
func TestNoAnswerIsOlderThanAnAcknowledgedPurge(t *testing.T) {
	for _, r := range []*rig{newRig(t), newFaultyRig(t).start()} {
		r.answer = func(string) engine.Draft {
			return engine.Draft{Lifetime: time.Hour, Tags: []string{"all"}, Length: 20_000}
		}
		r.engine.Resize(engine.Sizing{Limits: engine.Limits{Bytes: 50_000}})
		var purged, asked atomic.Int64
		var clients sync.WaitGroup
		const last = 100
		for client := range 4 {
			clients.Go(func() {
				for i := client; purged.Load() < last; i++ {
					least := purged.Load()
					if source, version := r.get(fmt.Sprint("/", i%4)); int64(version) < least {
						t.Errorf("version %d came from %s after the purge for %d", version, source, least)
					}
					asked.Add(1)
					time.Sleep(time.Microsecond)
				}
			})
		}
		for version := int64(1); version <= last; version++ {
			for seen := asked.Load(); asked.Load() < seen+12; {
				time.Sleep(time.Microsecond)
			}
			r.version.Store(version)
			for _, purge := range [][]engine.Purge{
				{{Kind: engine.PurgeTag, Text: "all"}}, {{Kind: engine.PurgePattern, Text: "/"}},
				{{Kind: engine.PurgeKey, Text: "/0"}, {Kind: engine.PurgeKey, Text: "/1"}, {Kind: engine.PurgeKey, Text: "/2"}, {Kind: engine.PurgeKey, Text: "/3"}},
			}[version%3] {
				purge.Cause = engine.ByWrite
				r.purge(purge)
			}
			purged.Store(version)
		}
		if clients.Wait(); r.metric("hits") == 0 {
			t.Error("the disk was never read")
		}
	}
}

func TestARevalidationDuringAPurgeDoesNotBringTheBodyBack(t *testing.T) {
	for _, purge := range []engine.Purge{{Kind: engine.PurgeKey, Text: "a"}, {Kind: engine.PurgePattern, Text: "a"}} {
		r := newFaultyRig(t).start()
		r.expect("a=origin")
		r.settle()
		r.clock.Suspend(2 * time.Minute)
		// This hook runs when memory has been purged, and the disk has not.
		r.hook(engine.Hooks{Purge: func(engine.Purge) error {
			req := &engine.Request{Key: []byte("a")}
			r.cache.Lookup(req)
			stale := r.cache.Resume(t.Context(), req)
			r.intercept(func(op folder.Op, _ string) error {
				if op == folder.Sync {
					r.fail.Store(nil)
					stale.Fill.Complete(req, &engine.Draft{Value: stale.Entry.Value(), Body: stale.Entry.Body(), Lifetime: time.Minute})
				}
				return nil
			})
			return nil
		}})
		r.purge(purge)
		r.expect("a=origin")
		r.engine.Close()
	}
}

func TestAnUncacheableAnswerTakesTheDisksCopy(t *testing.T) {
	r := newRig(t)
	r.expect("a=origin")
	r.forgetMemory()
	r.clock.Suspend(time.Minute)
	r.answer = func(string) engine.Draft { return engine.Draft{} }
	r.expect("a=stale")
	r.crash()
	r.expect("a=origin")
}

func TestAdmissionNeverHidesTheDiskAndPersistGuardsIt(t *testing.T) {
	r := newRig(t)
	r.expect("old=origin")
	r.forgetMemory()
	r.hook(engine.Hooks{Admit: func(*engine.Request) engine.Vote { return engine.Reject("no") }})
	r.expect("old=disk new=origin new=origin")
	uses := map[string]int{}
	r.hook(engine.Hooks{Persist: func(req *engine.Request, _ *engine.Entry) bool {
		uses[string(req.Key)]++
		return uses[string(req.Key)] == 3
	}})
	r.expect("twice=origin twice=memory thrice=origin thrice=memory thrice=memory thrice=memory")
	r.clock.Suspend(time.Minute)
	r.expect("thrice=stale old=stale")
	equal(t, "uses counted", uses["thrice"]+uses["old"], 3)
	r.crash()
	r.expect("twice=origin thrice=disk old=disk")
}

func TestAnEntryTooLargeForMemoryGoesToTheDisk(t *testing.T) {
	r := newRig(t)
	r.engine.Resize(engine.Sizing{Limits: engine.Limits{Bytes: 1000}})
	r.expect("a=origin a=disk a=disk a=disk")
	r.clock.Suspend(time.Minute)
	r.expect("a=stale a=disk")
}

func TestWhatIsHotInMemoryStaysOnTheDisk(t *testing.T) {
	r := newRig(t)
	r.answer = func(string) engine.Draft { return engine.Draft{Lifetime: 24 * time.Hour, Length: 100_000} }
	r.expect("hot=origin cold=origin")
	for i := range 400 {
		r.expect(fmt.Sprint(i, "=origin hot=memory"))
		r.clock.Suspend(time.Second)
		r.settle()
	}
	equal(t, "writes", r.metric("writes"), 402)
	r.crash()
	r.expect("hot=disk cold=origin")
}

func TestAHitInMemoryAllocatesNothing(t *testing.T) {
	r := newRig(t)
	r.expect("a=origin")
	r.settle()
	req := &engine.Request{Key: []byte("a")}
	equal(t, "allocations", testing.AllocsPerRun(4, func() {
		r.clock.Suspend(11 * time.Second) // so that the disk hears of each
		r.cache.Lookup(req)
		r.cache.Finish(req)
	}), 0)
	equal(t, "outcome", req.Outcome, engine.OutcomeHit)
}

func TestDemandHooksHearOfDiskHitsButHoldNoBody(t *testing.T) {
	for _, r := range []*rig{newRig(t), newFaultyRig(t).start()} {
		r.expect("a=origin")
		r.forgetMemory()
		var heard []string
		r.hook(engine.Hooks{Demand: func(entry *engine.Entry, _ engine.Instant) {
			heard = append(heard, fmt.Sprint(string(entry.Key()), len(entry.Body()), entry.Lifetime()))
		}})
		r.expect("a=disk")
		equal(t, "heard", strings.Join(heard, ","), "a0 1m0s")
	}
}

func TestAnAgeThatIsUnknownIsAMiss(t *testing.T) {
	r := newRig(t)
	r.expect("a=origin")
	r.clock = engine.NewVirtualClock(epoch().Add(-time.Hour))
	r.crash()
	r.expect("a=origin")
}

func TestAFailingDiskIsLoggedOnceAndServedAround(t *testing.T) {
	for _, name := range []string{"full", "read-only", "hung"} {
		t.Run(name, func(t *testing.T) {
			synctest.Test(t, func(t *testing.T) {
				r := newFaultyRig(t).start()
				r.expect("old=origin purged=origin")
				r.forgetMemory()
				release := make(chan struct{})
				r.intercept(func(op folder.Op, _ string) error {
					switch {
					case name == "hung":
						<-release
					case name == "full" && op == folder.Write:
						return syscall.ENOSPC
					case name == "read-only" && op != folder.Read:
						return syscall.EROFS
					}
					return nil
				})
				for i := range 5 {
					r.expect(fmt.Sprintf("%d=origin %[1]d=memory", i))
					time.Sleep(segments.Rest)
				}
				r.expect(map[bool]string{false: "old=disk", true: "old=origin"}[name == "hung"])
				_, err := r.cache.Purge(engine.Purge{Kind: engine.PurgePattern, Text: "purged"})
				equal(t, "the purge may not last", err != nil, name != "full")
				equal(t, "errors logged", r.errorsLogged(), 1)
				equal(t, "up", r.metric("up"), 0)

				r.fail.Store(nil)
				close(release)
				time.Sleep(2 * segments.Rest)
				r.clock.Suspend(downPeriod)
				r.expect("new=origin")
				equal(t, "up", r.metric("up"), 1)
				r.crash()
				r.expect("new=disk purged=origin")
			})
		})
	}
}

func TestADiskThatOpensLateCatchesUpWithPurges(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		r := newFaultyRig(t).start()
		r.expect("a=origin b=origin")
		r.engine.Close()
		r.intercept(func(folder.Op, string) error { return syscall.EROFS })
		r.start().expect("c=origin c=memory")
		if _, err := r.cache.Purge(engine.Purge{Kind: engine.PurgeKey, Text: "a"}); err == nil {
			t.Error("the purge claims to last")
		}
		time.Sleep(3 * segments.Rest)
		r.fail.Store(nil)
		time.Sleep(2 * segments.Rest)
		r.expect("a=origin b=disk")
		equal(t, "errors logged", r.errorsLogged(), 1)
	})
}

func TestAFolderThatMissedAPurgeStartsEmpty(t *testing.T) {
	for name, away := range map[string]func(*rig) error{
		"unloaded": func(r *rig) error {
			return r.engine.EditModules(func(l *engine.Lineup) error {
				l.Unload(moduleName)
				return nil
			})
		},
		"another path": func(r *rig) error {
			return r.engine.LoadModule(r.spec, engine.Field{Name: "path", Value: engine.Text(t.TempDir())})
		},
		"no path": func(r *rig) error {
			return r.engine.LoadModule(r.spec, engine.Field{Name: "path", Value: engine.Text("")})
		},
	} {
		t.Log(name)
		r := newRig(t)
		comeBack := func() {
			r.must(r.engine.LoadModule(r.spec, engine.Field{Name: "path", Value: engine.Text(r.path)}))
		}
		r.expect("a=origin")
		r.forgetMemory()
		r.must(away(r))
		comeBack()
		r.expect("a=disk")
		r.must(away(r))
		r.purge(engine.Purge{Kind: engine.PurgeKey, Text: "a"})
		comeBack()
		r.crash()
		r.expect("a=origin")
		r.crash()
		r.expect("a=disk")
		r.engine.Close()
	}
}

func TestTheModelWritesWhatTheDiskDoes(t *testing.T) {
	var hits, written [2]float64
	for i, spec := range []*engine.ModuleSpec{Spec(), ModelSpec()} {
		r := unstartedRig(t)
		r.spec = spec
		r.start().engine.Resize(engine.Sizing{Limits: engine.Limits{Bytes: 2 << 20}})
		r.answer = func(key string) engine.Draft {
			return engine.Draft{Lifetime: time.Hour, Length: 10_000 * int64(len(key))}
		}
		keys := rand.NewZipf(rand.New(rand.NewPCG(1, 2)), 1.01, 20, 3000)
		for range 4000 {
			r.get(fmt.Sprint(keys.Uint64()))
			r.clock.Suspend(100 * time.Millisecond)
			r.settle()
		}
		hits[i], written[i] = float64(r.metric("hits")), float64(r.metric("written_bytes"))
	}
	if t.Log(hits, written); math.Abs(hits[1]/hits[0]-1) > 0.05 || math.Abs(written[1]/written[0]-1) > 0.03 {
		t.Error("they differ")
	}
}

var newFixture = flag.String("new-fixture", "", "write a folder of the present format here")

// The fixture was written by the first version with a disk cache. It must never change.
func TestVersion1StillOpens(t *testing.T) {
	r := unstartedRig(t)
	r.answer = func(key string) engine.Draft {
		draft := engine.Draft{Lifetime: time.Minute, Stale: time.Hour, Length: 64, Tags: []string{"tag-" + key}}
		if key == "varied" {
			draft.Vary = "Language"
		}
		return draft
	}
	if *newFixture != "" {
		r.start().expect("plain=origin varied@en=origin varied@de=origin key=origin tagged=origin prefix/a=origin soft=origin")
		r.cache.StorePart(t.Context(), r.cache.Peek("plain")[0], "0", []byte("a part"))
		r.engine.Close()
		r.start().expect("unsealed=origin")
		for _, purge := range []engine.Purge{
			{Kind: engine.PurgeKey, Text: "key"}, {Kind: engine.PurgeTag, Text: "tag-tagged"}, {Kind: engine.PurgePattern, Text: "prefix/"},
			{Kind: engine.PurgeKey, Text: "soft", Soft: true},
		} {
			r.purge(purge)
		}
		r.settle()
		r.must(os.CopyFS(*newFixture, os.DirFS(r.path)))
		return
	}
	r.must(os.CopyFS(r.path, os.DirFS("testdata/version1")))
	r.clock.Suspend(30 * time.Second)
	r.start().expect("plain=disk varied@en=disk varied@de=disk unsealed=disk key=origin tagged=origin prefix/a=origin soft=stale")
	part, _ := r.cache.Part(t.Context(), r.cache.PeekTier(t.Context(), "plain"), "0")
	equal(t, "the part", string(part), "a part")
	r.clock.Suspend(30 * time.Second)
	r.expect("plain=stale")
	equal(t, "errors logged", r.errorsLogged(), 0)
}

func BenchmarkOpenAMillionObjects(b *testing.B) {
	const objects = 1_000_000
	heap := func() float64 {
		var stats runtime.MemStats
		runtime.GC()
		runtime.ReadMemStats(&stats)
		return float64(stats.HeapAlloc)
	}
	m := newRig(b).cache.Tier().(*module)
	path, head := b.TempDir(), make([]byte, 300)
	open := func() *disk {
		d, err := m.open(path, 8<<30)
		if err != nil {
			b.Fatal(err)
		}
		return d
	}
	d := open()
	for range objects {
		d.log.Await(b.Context(), segments.MostQueued/2)
		d.log.Put(segments.Record{ID: rand.Uint64(), Head: head})
	}
	<-d.close()
	for b.Loop() {
		d = open()
		<-d.close()
	}
	equal(b, "objects", d.log.Usage().Objects, objects)
	with := heap()
	runtime.KeepAlive(d)
	b.ReportMetric((with-heap())/objects, "B/object")
}
