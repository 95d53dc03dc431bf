// Package restart_test covers what survives the end of the process.
package restart_test

import (
	"fmt"
	"math/rand/v2"
	"net/http"
	"os"
	"path/filepath"
	"strconv"
	"strings"
	"testing"
	"time"

	"github.com/hearthcache/hearth/tests/internal/harness"
	"github.com/hearthcache/hearth/tests/internal/site"
)

type setup struct {
	*site.Site
	hearth *harness.Hearth
	ports  site.Ports
	t      *testing.T
}

func start(t *testing.T, config string) *setup {
	s := &setup{Site: site.Start(t), ports: site.NewPorts(t), t: t}
	s.hearth = harness.Start(t, site.Config(s.ports, s.Ports())+config)
	return s
}

// client is new each time, since a restart ends connections.
func (s *setup) client() *site.Client { return site.NewClient(s.t, s.ports, harness.Patience) }

func (s *setup) crash() {
	s.hearth.Kill()
	s.hearth.Start()
}

func (s *setup) files(pattern string) []string {
	found, _ := filepath.Glob(filepath.Join(s.hearth.RunDir, pattern))
	return found
}

func TestEntriesComeBackWithTheTimeTheyHaveLeft(t *testing.T) {
	t.Parallel()
	s := start(t, "")
	began, client := time.Now(), s.client()
	client.Must(t, 2, 10)
	harness.Eventually(t, "a RESP reply is cached", func() bool { return client.RESP(2) == nil && s.hearth.Stat("resp.cache_entries") > 0 })
	s.hearth.Stop()
	backdate(t, filepath.Join(s.hearth.RunDir, "snapshot"), 10*time.Second)
	s.hearth.Start()
	if entries := s.hearth.Stat("resp.cache_entries"); entries != 0 {
		t.Errorf("%d RESP entries came back", entries)
	}
	client = s.client()
	client.Must(t, 2, 10)
	ttl, _ := client.TTL(2)
	response, _, _ := client.Fetch("GET", site.Path(2))
	age, _ := strconv.Atoi(response.Header.Get("Age"))
	if slack := int(time.Since(began).Seconds()) + 2; ttl > 290 || ttl < 290-slack || age < 10 || age > 10+slack {
		t.Errorf("the TTL is %d and the Age %d, want about 290 and 10", ttl, age)
	}
	s.ExpectFetches(t, 2, 1)
	s.ExpectFetches(t, 10, 1)
}

func TestNothingPurgedComesBackAfterACrash(t *testing.T) {
	t.Parallel()
	s := start(t, "")
	client := s.client()
	client.Must(t, 2, 4, 6, 8, 10)
	s.hearth.Do("cache.save()")
	site.Purge(s.hearth, 2)
	s.hearth.Do("cache.clear{ tag = 'large' } cache.clear('h10.test', true) cache.clear('h4.test') cache.clear('h6.test', true, 'A')")
	for method, n := range map[string]int{"PURGE": 4, "POST": 6} {
		if response, _, err := client.Fetch(method, site.Path(n)); err != nil || response.StatusCode != http.StatusOK {
			t.Fatalf("%s: %v, %v", method, response, err)
		}
	}
	s.crash()
	if entries := s.hearth.Stat("snapshot.restored_entries"); entries != 2 {
		t.Errorf("%d entries came back, want 2", entries)
	}
	s.client().Must(t, 2, 4, 8, 10)
	for n, fetches := range map[int]int{2: 2, 4: 2, 8: 1, 10: 2} {
		s.ExpectFetches(t, n, fetches)
	}
}

func TestACrashAtAnyMomentLeavesASnapshotThatLoads(t *testing.T) {
	t.Parallel()
	const crashes = 12
	s := start(t, "cache.save_interval = 0.01")
	client := s.client()
	for i := range crashes + 1 {
		client.Must(t, 10*i)
	}
	s.hearth.Do("cache.save()")
	random := rand.New(rand.NewPCG(1, 2))
	for i := range crashes {
		site.Purge(s.hearth, 10*i)
		time.Sleep(time.Duration(random.IntN(15000)) * time.Microsecond) // any moment of a save
		s.crash()
		if got, want := s.hearth.Stat("snapshot.restored_entries"), 2*(crashes-i); got != want {
			t.Fatalf("after crash %d, %d entries came back, want %d", i+1, got, want)
		}
	}
	if aside := s.files("*aside*"); len(aside) > 0 {
		t.Fatalf("set aside: %q", aside)
	}
}

func TestEntriesOfAnotherUpstreamAreNotServed(t *testing.T) {
	t.Parallel()
	s, other := start(t, ""), site.Start(t)
	s.client().Must(t, 2)
	s.hearth.WriteConfig(site.Config(s.ports, other.Ports()))
	s.hearth.Restart()
	s.client().Must(t, 2)
	other.ExpectFetches(t, 2, 1)
}

func TestADamagedSnapshotIsSetAside(t *testing.T) {
	t.Parallel()
	s := start(t, "")
	s.client().Must(t, 10)
	s.hearth.Stop()
	if err := os.Truncate(s.files("snapshot")[0], 5000); err != nil {
		t.Fatal(err)
	}
	s.hearth.Start()
	s.hearth.WaitLog("set aside")
	s.client().Must(t, 10)
	s.ExpectFetches(t, 10, 2)
	s.hearth.Stop()
	if info, err := os.Stat(strings.Join(s.files("snapshot.aside-*"), "")); err != nil || info.Size() != 5000 {
		t.Fatalf("the damaged file: %v, %v", info, err)
	}
}

func TestWithoutPersistNothingIsSaved(t *testing.T) {
	t.Parallel()
	s := start(t, "cache.persist = false")
	s.client().Must(t, 2)
	if reply := s.hearth.Eval("cache.save()"); !strings.Contains(reply, "cache.persist is off") {
		t.Errorf("cache.save() gave %s", reply)
	}
	s.hearth.Stop()
	if files := s.files("*"); len(files) != 1 {
		t.Fatalf("RUNDIR holds %q, want only the lock", files)
	}
}

func TestAFullDiskKeepsTheOldSnapshot(t *testing.T) {
	t.Parallel()
	if !harness.InNamespace(t) { // its mounts are private
		return
	}
	s := start(t, "")
	s.hearth.Stop()
	if result := harness.Tool(t, "mount", "-t", "tmpfs", "-o", "size=256k", "tmpfs", s.hearth.RunDir); result.Code != 0 {
		harness.Unavailable(t, "cannot mount a small disk: "+result.Output())
	}
	t.Cleanup(func() { harness.Tool(t, "umount", "--lazy", s.hearth.RunDir) })
	s.hearth.Start()
	client := s.client()
	client.Must(t, 2, 4)
	s.hearth.Do("cache.save()")
	client.Must(t, 10, 20, 30)
	if reply := s.hearth.Eval("cache.save()"); !strings.Contains(reply, "no space") {
		t.Fatalf("cache.save() gave %s", reply)
	}
	site.Purge(s.hearth, 4)
	s.hearth.Restart()
	s.client().Must(t, 2, 4)
	s.ExpectFetches(t, 2, 1)
	s.ExpectFetches(t, 4, 2)
}

func TestSavingGoesOnAfterPrivilegesAreDropped(t *testing.T) {
	t.Parallel()
	if os.Geteuid() != 0 {
		harness.Unavailable(t, "only root can change its user")
	}
	s := start(t, "user('nobody')")
	if status, _ := os.ReadFile(fmt.Sprintf("/proc/%d/status", s.hearth.PID())); strings.Contains(string(status), "Uid:\t0") {
		t.Fatal("the server is still root")
	}
	for range 2 {
		s.client().Must(t, 2, 4)
		s.hearth.Do("cache.save()")
		site.Purge(s.hearth, 4)
		s.crash()
	}
	s.ExpectFetches(t, 2, 1)
	s.ExpectFetches(t, 4, 2)
}
