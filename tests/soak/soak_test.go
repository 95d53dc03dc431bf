//go:build linux

// Package soak_test puts the server through faults and floods. The flags make it as long and as large as wanted:
//
//	go test ./tests/soak -v -parallel 5 -timeout 30m -soak 10m -cache-mb 300
package soak_test

import (
	"context"
	"errors"
	"flag"
	"fmt"
	"math/rand/v2"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/hearthcache/hearth/tests/internal/harness"
	"github.com/hearthcache/hearth/tests/internal/site"
)

var (
	soakFor = flag.Duration("soak", 6*time.Second, "how long the faults go on")
	seed    = flag.Uint64("seed", 1, "chooses the faults and the requests")
)

const (
	clientTimeout = 500 * time.Millisecond
	// requestPause leaves processor time for the origins and for other tests.
	requestPause = time.Millisecond

	// Hearth finds its idle connections to Redis closed only when it next needs one.
	keptForPrefetch = 4
	// These hold at any moment. They are several times what the clients keep busy, and far less than their requests.
	mostGoroutines, mostDescriptors = 2000, 1000
	// The documented bound: the cache, the disk's waiting writes, and 2 MB for each client that may be reading slices.
	mostMemoryMB = (memoryMB+32+2*10)*3/2 + 100
	// The cache is emptied and filled alike before both measurements. This is for what the modules have learnt.
	mostHeapGrowthMB = 24
)

// soak is one run. Every goroutine of it ends with ctx.
type soak struct {
	t       *testing.T
	ctx     context.Context
	running sync.WaitGroup
	streams uint64
}

// repeat calls step until the run ends, with a source of chance of its own.
func (s *soak) repeat(pause time.Duration, step func(*rand.Rand)) {
	s.streams++
	random := rand.New(rand.NewPCG(*seed, s.streams))
	s.running.Go(func() {
		for ; s.ctx.Err() == nil && !s.t.Failed(); time.Sleep(pause) {
			step(random)
		}
	})
}

// tally counts the right answers, and the failures that a client was told of.
type tally struct{ right, failed atomic.Int64 }

func (c *tally) judge(t *testing.T, err error) {
	switch {
	case errors.Is(err, site.ErrWrong):
		t.Error(err)
	case err != nil:
		c.failed.Add(1)
	default:
		c.right.Add(1)
	}
}

// workload is one kind of request, for keys that are numbered from 0.
type workload struct {
	name          string
	keys, clients int
	pause         time.Duration
	ask           func(n int) error
	tally
}

// TestSoak runs with and without Lua, because a hook takes a request off the fastest path of each protocol.
func TestSoak(t *testing.T) {
	t.Parallel()
	for name, hooks := range map[string]bool{"plain": false, "hooks": true} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			if harness.InNamespace(t) {
				runSoak(t, startRig(t, hooks))
			}
		})
	}
}

func runSoak(t *testing.T, r *rig) {
	r.answerEveryKey()
	r.WaitStat("snapshot.saves", 1) // the journal stays open from now on
	r.stopBackgroundWork()
	before, heapBefore := r.settle(), liveHeapMB(t, r.admin)
	r.Do("reload()")

	ctx, cancel := context.WithCancel(t.Context())
	s := &soak{t: t, ctx: ctx}
	workloads, hangUp := r.workloads(clientTimeout)
	stop := sync.OnceFunc(func() {
		cancel()
		for _, target := range r.targets {
			target(site.Healthy)
		}
		s.running.Wait()
		hangUp()
	})
	defer stop()
	for _, w := range workloads {
		for range w.clients {
			s.repeat(w.pause, func(random *rand.Rand) { w.judge(t, w.ask(random.IntN(1+random.IntN(w.keys)))) })
		}
	}
	for range 4 {
		s.repeat(requestPause, func(random *rand.Rand) { misbehave(random, r.ports) })
	}
	var commands, replaced int
	s.repeat(400*time.Millisecond, func(*rand.Rand) {
		r.Do(r.commands[commands%len(r.commands)])
		commands++
	})
	s.repeat(400*time.Millisecond, func(random *rand.Rand) {
		r.files.replace(r.Hearth, random.IntN(1+random.IntN(fileCount)))
		replaced++
	})
	// A loaded machine gets longer, until every workload has had an answer.
	began := time.Now()
	unanswered := func(w *workload) bool { return w.right.Load() == 0 }
	events := r.disturb(func() bool {
		over := time.Since(began) - *soakFor
		return over < 0 || over < harness.Patience && slices.ContainsFunc(workloads, unanswered)
	})
	stop()
	lasted := time.Since(began)
	if t.Failed() {
		return
	}
	r.expectEveryPartUsed(workloads)

	r.answerEveryKey()
	r.stopBackgroundWork()
	after := r.awaitReturnTo(before)
	peak, heapAfter := events.peak.atLeast(after), liveHeapMB(t, r.admin)
	t.Logf(`%v with %d faults, %d reloads and purges, and %d files replaced
%s
at rest:   %v before, %v after
at most:   %v (bounds %d and %d)
resident:  %d MB at most (bound %d)
live heap: %d MB before, %d MB after
disk:      %.1f MB at most (size %d), %d MB written, %d hits`,
		lasted.Round(time.Second), events.faults, commands, replaced, report(workloads), before, after, peak, mostGoroutines, mostDescriptors,
		peak.peakMB, mostMemoryMB, heapBefore, heapAfter,
		float64(events.diskBytes)/(1<<20), diskMB, r.Stat("disk_cache.written_bytes")>>20, r.Stat("disk_cache.hits"))
	if peak.goroutines > mostGoroutines || peak.descriptors > mostDescriptors || events.diskBytes > diskMB<<20 ||
		heapAfter > heapBefore+mostHeapGrowthMB || peak.peakMB > mostMemoryMB && !harness.RaceEnabled() {
		t.Error("a bound was passed")
	}
	r.crashAndRecover()
}

// events is what disturb did and saw.
type events struct {
	faults    int
	peak      usage
	diskBytes int64
}

// disturb changes one fault every tenth of a second.
func (r *rig) disturb(goOn func() bool) (e events) {
	random := rand.New(rand.NewPCG(*seed, 0))
	for step := 0; goOn() && !r.t.Failed(); step++ {
		fault := site.Healthy
		if random.IntN(4) == 0 {
			fault = 1 + site.Fault(e.faults%int(site.FaultCount-1))
			e.faults++
		}
		r.targets[random.IntN(len(r.targets))](fault)
		if step%10 == 0 {
			e.peak = e.peak.atLeast(measure(r.t, r.Hearth, r.admin))
		}
		e.diskBytes = max(e.diskBytes, r.files.diskBytes())
		time.Sleep(100 * time.Millisecond)
	}
	return e
}

func (r *rig) expectEveryPartUsed(workloads []*workload) {
	var failed int64
	for _, w := range workloads {
		if failed += w.failed.Load(); w.right.Load() == 0 {
			r.t.Errorf("%s never had an answer", w.name)
		}
	}
	if failed == 0 {
		r.t.Error("no client felt a fault")
	}
	metrics := []string{"disk_cache.hits", "http.slice_fetches", "dns.resolver.secure", "dns.resolver.insecure", "dns.resolver.bogus", "request.doq"}
	if r.hooks {
		metrics = append(metrics, "lua.waits", "lua.wait_failures")
	}
	for _, metric := range metrics {
		if r.Stat(metric) == 0 {
			r.t.Errorf("%s is 0", metric)
		}
	}
}

// keysAtRest spares a short run most of the keys. The first twelve cover every kind of name, file and wait.
func keysAtRest() int { return max(12, int(2*soakFor.Seconds())) }

// answerEveryKey empties the caches first, so that the origins must be reached.
func (r *rig) answerEveryKey() {
	r.forwarder.Do("cache.clear()")
	r.Do("cache.clear()")
	workloads, hangUp := r.workloads(harness.Patience)
	defer hangUp()
	for _, w := range workloads {
		w.keys = min(w.keys, keysAtRest())
		r.answerAll(w)
	}
}

func (r *rig) answerAll(w *workload) {
	for n := range w.keys {
		var err error
		for end := time.Now().Add(harness.Patience); time.Now().Before(end); time.Sleep(10 * time.Millisecond) {
			if err = w.ask(n); err == nil || errors.Is(err, site.ErrWrong) {
				break
			}
		}
		if err != nil {
			r.t.Fatalf("%s, key %d, with no fault in force: %v", w.name, n, err)
		}
	}
}

// settle waits for what the last requests set off, which would otherwise excuse a leak of that size.
func (r *rig) settle() (now usage) {
	harness.Eventually(r.t, "the server is at rest", func() bool {
		last := now
		now = r.atRest()
		return now == last && r.Stat("disk_cache.queued_bytes") == 0
	})
	return now
}

func (r *rig) awaitReturnTo(before usage) (after usage) {
	returned := false
	defer func() {
		if !returned {
			r.t.Logf("before, %v; after, %v", before, after)
			r.t.Log(harness.Curl(r.t, "http://"+harness.Addr(r.admin)+"/debug/pprof/goroutine?debug=1").Body)
			r.t.Log(harness.Tool(r.t, "ls", "-l", fmt.Sprintf("/proc/%d/fd", r.PID())).Stdout)
		}
	}()
	harness.Eventually(r.t, "goroutines and descriptors are given back", func() bool {
		after = r.atRest()
		returned = after.goroutines <= before.goroutines && after.descriptors <= before.descriptors+keptForPrefetch+keptForHooks
		return returned
	})
	return after
}

// crashAndRecover has the disk damaged while the server is down. What is left of it must be used, and be right.
func (r *rig) crashAndRecover() {
	readFiles := func() {
		client := site.NewClient(r.t, r.ports, harness.Patience)
		// These fit on the disk, and not in memory.
		r.answerAll(&workload{name: "files around a crash", keys: fileCount / 3, ask: func(n int) error { return r.files.whole(client, n) }})
	}
	readFiles()
	harness.Eventually(r.t, "the disk has caught up", func() bool { return r.Stat("disk_cache.queued_bytes") == 0 })
	r.Kill()
	r.files.damageDisk()
	r.Start()
	readFiles()
	if r.Stat("disk_cache.hits") == 0 {
		r.t.Error("nothing came from the disk after the crash")
	}
}

func report(workloads []*workload) string {
	const row = "%-24s %10v %10v"
	lines := []string{fmt.Sprintf(row, "requests", "right", "failed")}
	var right, failed int64
	for _, w := range workloads {
		right, failed = right+w.right.Load(), failed+w.failed.Load()
		lines = append(lines, fmt.Sprintf(row, w.name, w.right.Load(), w.failed.Load()))
	}
	return strings.Join(append(lines, fmt.Sprintf(row, "all, and none wrong", right, failed)), "\n")
}
