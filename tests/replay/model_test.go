package replay_test

import (
	"fmt"
	"math/rand/v2"
	"net/http"
	"net/http/httptest"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"
	_ "time/tzdata"

	"github.com/hearthcache/hearth/tests/internal/harness"
)

// visitsTrace has 60 visits at uneven times, in which an image follows a page after gap seconds. In each, 20 other
// clients ask for something else between the two.
func visitsTrace(gap float64, withClients bool) string {
	random := rand.New(rand.NewPCG(3, 3))
	var log strings.Builder
	line := func(at float64, key string, client int) {
		if fmt.Fprintf(&log, "%g %s -", at, key); withClients {
			fmt.Fprintf(&log, " c%d", client)
		}
		log.WriteString("\n")
	}
	for visit, at := 0, 0.0; visit < 60; visit++ {
		at += float64(100 + random.IntN(2000))
		line(at, "page", visit)
		for other := range 20 {
			line(at, fmt.Sprint("once", visit, "-", other), 100+other)
		}
		line(at+gap, "image", visit)
	}
	return log.String()
}

func TestFollowsNeedsClientsAndTimeToLand(t *testing.T) {
	t.Parallel()
	for _, c := range []struct {
		gap         float64
		withClients bool
		latency     string
		saves       bool
	}{
		{1, true, "30", true},
		{1, false, "30", false},
		{0, true, "30", false}, // the same second
		{0, true, "0", true},
		{0.125, true, "30", true},
		{0.125, true, "0.2s", false},
	} {
		r := replayJSON(t, "modules = { 'predict' }", visitsTrace(c.gap, c.withClients), "--ttl", "10", "--latency", c.latency)
		if saved := r.Plain.Misses - r.Misses; c.saves && saved < 50 || !c.saves && saved > 5 || r.Fetches != r.Misses+r.Prefetches {
			t.Errorf("%+v: %v misses saved; %+v", c, saved, r.figures)
		}
	}
}

func TestRequestBeforeItsPrefetchHasLandedIsOneMiss(t *testing.T) {
	t.Parallel()
	r := replayJSON(t, "event.after(1000, function() cache.prefetch('b') end)", "0 a -\n1.01 b -\n1.02 b -\n", "--sweep", "latency=5")
	if r.Misses != 2 || r.Late != 1 || r.Used != 0 || r.Fetches != 2 || r.Sweep[0].Misses != 1 || r.Sweep[0].Used != 1 {
		t.Errorf("%+v", r)
	}
}

func TestOwnAccessLogKeepsItsHosts(t *testing.T) {
	t.Parallel()
	origin := httptest.NewServer(http.NotFoundHandler())
	defer origin.Close()
	port, path := harness.Port(t), filepath.Join(harness.TempDir(t), "access.log")
	h := harness.Start(t, fmt.Sprintf("net.listen('127.0.0.1', %d, { kind = 'http' }) remap.config{ access_log = '%s' } remap.add('/', '%s/')", port, path, origin.URL))
	for _, host := range []string{"a.example", "intranet", "10.0.0.1", "A.example"} {
		harness.Curl(t, "-H", "Host: "+host, "http://"+harness.Addr(port)+"/index.html")
	}
	h.Stop()
	log, err := os.ReadFile(path)
	if r := replayJSON(t, "", string(log)); err != nil || r.Misses != 3 || r.Hits != 1 {
		t.Errorf("%v, %+v from\n%s", err, r.figures, log)
	}
}

func TestOwnDNSLog(t *testing.T) {
	t.Parallel()
	nsd := harness.StartNSD(t, map[string]string{"example.com": "* A 192.0.2.1"})
	port, path := harness.Port(t), filepath.Join(harness.TempDir(t), "queries.log")
	h := harness.Start(t, fmt.Sprintf(`net.listen('127.0.0.1', %d) net.dns_log = '%s'
		policy.add(policy.suffix(policy.DENY, { todname('ads.example.com') }))
		policy.add(policy.all(policy.FORWARD('%s')))`, port, path, nsd.Target))
	for _, name := range []string{"a", "b", "ads", "A"} {
		harness.Kdig(t, port, name+".example.com")
	}
	h.Stop()
	log, err := os.ReadFile(path)
	if r := replayJSON(t, "", string(log)); err != nil || r.Protocol != "dns" || r.Misses != 2 || r.Hits != 1 {
		t.Errorf("%v, %+v from\n%s", err, r.figures, log)
	}
}

func accessLine(at time.Time, path string, status, size int) string {
	return fmt.Sprintf("192.0.2.1 - - [%s] \"GET %s HTTP/1.1\" %d %d\n", at.Format("02/Jan/2006:15:04:05 -0700"), path, status, size)
}

func TestNotModifiedTakesTheSizeOfItsObject(t *testing.T) {
	t.Parallel()
	const config = "cache.size = 20 * MB cache.eviction = 'lru'"
	for name, isWhole := range map[string]func(round, object int) bool{
		"from a later line":    func(round, _ int) bool { return round > 0 },
		"from an earlier line": func(round, _ int) bool { return round == 0 },
		"from other objects":   func(_, object int) bool { return object == 50 },
	} {
		var log strings.Builder
		for i := range 2000 {
			status, size := http.StatusNotModified, 0
			if isWhole(i/100, i%100) {
				status, size = http.StatusOK, 5<<20
			}
			log.WriteString(accessLine(time.Unix(1700000000+int64(i), 0).UTC(), fmt.Sprint("/", i%100), status, size))
		}
		if r := replayJSON(t, config, log.String()); r.Hits != 0 || r.Stores != 2000 || r.Plain.HitRatio > 0.04 {
			t.Errorf("%s: %+v; plain %+v", name, r.figures, r.Plain)
		}
	}
}

func TestDailyJobsFollowTheLogsOffset(t *testing.T) {
	t.Parallel()
	for zone, changes := range map[string][]string{"Europe/Berlin": {"2024-03-31", "2024-10-27"}, "America/New_York": {"2024-03-10"}} {
		place, err := time.LoadLocation(zone)
		if err != nil {
			t.Fatal(err)
		}
		for _, change := range changes {
			morning, _ := time.ParseInLocation(time.DateTime, change+" 09:00:00", place)
			var log strings.Builder
			for day := -2; day <= 1; day++ {
				log.WriteString(accessLine(morning.AddDate(0, 0, day), "/job", http.StatusOK, 1))
			}
			if r := replayJSON(t, "modules = { predict = { period = 96, protocols = 'http' } }", log.String(), "--ttl", "300"); r.Misses != 1 {
				t.Errorf("%s, %s: %+v", zone, change, r.figures)
			}
		}
	}
}

func TestPageStatesItsConfigAndTTL(t *testing.T) {
	t.Parallel()
	path := filepath.Join(harness.TempDir(t), "report.html")
	const config = "modules = { predict = { period = 96 }, shared_cache = { address = '127.0.0.1:1', password = 'hush' } }"
	result := replay(t, config, "0 a -\n1 a -\n", "--ttl", "90", "--html", path)
	page, err := os.ReadFile(path)
	for _, want := range []string{"config.lua", "predict = { period = 96 }", "<dd>90 s, assumed", "<dd>30 ms"} {
		if !strings.Contains(string(page), want) || strings.Contains(string(page), "hush") {
			t.Fatalf("no %q, or the password (%v, %s) in\n%s", want, err, result.Output(), page)
		}
	}
}
