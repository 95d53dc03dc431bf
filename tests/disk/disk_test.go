// Package disk tests disk_cache and ranges in the real binary, in front of nginx.
package disk

import (
	"encoding/json"
	"fmt"
	"io"
	"math/rand/v2"
	"net/http"
	"os"
	"path/filepath"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/hearthcache/hearth/tests/internal/harness"
)

type site struct {
	*harness.Hearth
	t      *testing.T
	origin *harness.Nginx
	port   int
	url    string
	path   string
	client *http.Client
}

const withDisk = "modules = { disk_cache = { path = 'PATH', size = '64 MB' } }"

// start takes the part of the config that names modules. Memory is small, and is not saved.
func start(t *testing.T, modules string) *site {
	t.Parallel()
	s := newSite(t)
	s.Hearth = harness.Start(t, s.config(modules))
	return s
}

func newSite(t *testing.T) *site {
	s := &site{t: t, port: harness.Port(t), path: filepath.Join(harness.TempDir(t), "disk")}
	s.origin = harness.StartNginx(t, `add_header Cache-Control max-age=3600; add_header Surrogate-Key $arg_tag;`)
	s.url, s.client = "http://"+harness.Addr(s.port), &http.Client{Timeout: harness.Patience, Transport: &http.Transport{}}
	t.Cleanup(s.client.CloseIdleConnections)
	return s
}

func (s *site) config(modules string) string {
	return fmt.Sprintf("net.listen('127.0.0.1', %d, { kind = 'http' }) remap.add('/', '%s/') cache.size = 8 * MB cache.persist = false %s",
		s.port, s.origin.URL, strings.ReplaceAll(modules, "PATH", s.path))
}

// publish puts a file of random bytes on the origin.
func (s *site) publish(name string, size int) string {
	data := make([]byte, size)
	_, _ = rand.NewChaCha8([32]byte([]byte(fmt.Sprintf("%32s", name)))).Read(data)
	s.origin.WriteFile(name, string(data))
	return string(data)
}

func (s *site) try(method, target string, fields ...string) (body, status string, err error) {
	request, _ := http.NewRequest(method, s.url+target, nil)
	for _, line := range fields {
		name, value, _ := strings.Cut(line, ": ")
		request.Header.Set(name, value)
	}
	response, err := s.client.Do(request)
	if err != nil {
		return "", "", err
	}
	defer response.Body.Close()
	data, err := io.ReadAll(response.Body)
	return string(data), response.Header.Get("Cache-Status"), err
}

func (s *site) expect(target, want, inStatus string) {
	s.t.Helper()
	if body, status, err := s.try("GET", target); err != nil || body != want || !strings.Contains(status, inStatus) {
		s.t.Errorf("%s: %d bytes (right: %t), Cache-Status %q, error %v; want %q", target, len(body), body == want, status, err, inStatus)
	}
}

func (s *site) settle() {
	harness.Eventually(s.t, "all is written", func() bool { return s.Stat("disk_cache.queued_bytes") == 0 })
}

func (s *site) crash() {
	s.Kill()
	s.client.CloseIdleConnections()
	s.Start()
}

func (s *site) bytesOnDisk() (total int64) {
	// Newest first: a segment that is dropped meanwhile is not counted beside the one that took its room.
	files, _ := os.ReadDir(s.path)
	for i := range files {
		if info, err := files[len(files)-1-i].Info(); err == nil {
			total += info.Size()
		}
	}
	return total
}

func TestPurgesAndResponsesOutlastACrash(t *testing.T) {
	s := start(t, withDisk)
	page := s.publish("page", 100_000)
	targets := []string{"/page?kept", "/page?url", "/page?tag=news", "/page?below/a", "/page?console", "/page?soft"}
	for _, target := range targets {
		s.expect(target, page, "stored")
	}
	s.settle()
	if got := s.Eval("cache.explain('" + s.url + "/page?kept').summary"); !strings.Contains(got, "in memory and on the disk") {
		t.Errorf("cache.explain says %s", got)
	}
	s.crash()
	if got := s.Eval("cache.explain('" + s.url + "/page?kept').summary"); !strings.Contains(got, "cached, fresh for") || !strings.Contains(got, "; on the disk") {
		t.Errorf("cache.explain says %s", got)
	}
	for _, purge := range [][]string{{"/page?url"}, {"/", "Surrogate-Key: news"}, {"/page?below/*"}, {"/page?soft", "Soft-Purge: 1"}} {
		if body, _, err := s.try("PURGE", purge[0], purge[1:]...); err != nil || !strings.HasPrefix(body, "200") {
			t.Errorf("PURGE %v: %s, %v", purge, body, err)
		}
	}
	s.Do("cache.clear('" + s.url + "/page?console')")
	s.crash()
	s.expect("/page?kept", page, "detail=disk")
	s.expect("/page?soft", page, "fwd=stale; fwd-status=304")
	for _, target := range targets[1:5] {
		s.expect(target, page, "fwd=uri-miss")
	}
	if asked := s.origin.Count("/page?kept"); asked != 1 {
		t.Errorf("the origin was asked %d times", asked)
	}
}

func TestKilledAtAnyMomentAndNeverOverItsSize(t *testing.T) {
	s := start(t, strings.Replace(withDisk, "64 MB", "16 MB", 1))
	var bodies []string
	for i, size := range []int{100, 20_000, 100_000, 300_000, 3_000_000} {
		bodies = append(bodies, s.publish(fmt.Sprint(i), size))
	}
	var fromDisk, peak atomic.Int64
	for round := range uint64(6) {
		var clients sync.WaitGroup
		var answered atomic.Int64
		for client := range uint64(6) {
			clients.Go(func() {
				for random := rand.New(rand.NewPCG(round, client)); ; answered.Add(1) {
					file := random.IntN(len(bodies))
					body, status, err := s.try("GET", fmt.Sprintf("/%d?%d", file, random.IntN(12)))
					if !strings.HasPrefix(bodies[file], body) || err == nil && body != bodies[file] {
						t.Errorf("file %d has wrong bytes, with the Cache-Status %s", file, status)
					}
					if strings.Contains(status, "disk") {
						fromDisk.Add(1)
					}
					if err != nil {
						return
					}
				}
			})
		}
		for deadline := time.Now().Add(harness.Patience); answered.Load() < int64(25+11*round) && time.Now().Before(deadline); time.Sleep(time.Millisecond) {
			peak.Store(max(peak.Load(), s.bytesOnDisk()))
		}
		s.Kill()
		clients.Wait()
		if s.Start(); s.Stat("disk_cache.faults") != 0 {
			t.Errorf("a crash has caused a fault:\n%s", s.Log())
		}
	}
	if fromDisk.Load() == 0 || peak.Load() > 16<<20 || peak.Load() < 12<<20 {
		t.Errorf("%d answers came from the disk, whose files took up to %d bytes", fromDisk.Load(), peak.Load())
	}
}

func TestDamageIsAMissAndIsLoggedOnce(t *testing.T) {
	s := start(t, withDisk)
	page := s.publish("page", 500_000)
	for i := range 20 {
		s.expect(fmt.Sprint("/page?", i), page, "stored")
	}
	s.Stop()
	files, _ := filepath.Glob(filepath.Join(s.path, "*.seg"))
	data, err := os.ReadFile(files[0])
	if err != nil {
		t.Fatal(err)
	}
	data[100_000]++
	data[600_000]++
	if os.WriteFile(files[0], data, 0o600) != nil || os.Truncate(files[1], 700_000) != nil || os.Remove(files[2]) != nil {
		t.Fatal("the files could not be damaged")
	}
	s.Start()
	for i := range 20 {
		s.expect(fmt.Sprint("/page?", i), page, "")
	}
	// A segment has five of them.
	if hits, logged := s.Stat("disk_cache.hits"), strings.Count(s.Log(), "disk_cache has a fault"); hits != 20-2-4-5 || logged != 1 || s.Stat("disk_cache.damaged") != 2 {
		t.Errorf("%d hits, and the log:\n%s", hits, s.Log())
	}
}

func TestASecondServerOnTheSamePathIsRefused(t *testing.T) {
	s := start(t, withDisk)
	second := newSite(t)
	second.path = s.path
	dir := harness.TempDir(t)
	harness.WriteFiles(t, dir, map[string]string{"config.lua": second.config(withDisk)})
	config := filepath.Join(dir, "config.lua")
	if got := harness.Run(t, "-n", "-c", config, filepath.Join(dir, "run")); got.Code == 0 || !strings.Contains(got.Stderr, s.path+": another Hearth is using it") {
		t.Errorf("the second server: %+v", got)
	}
	if got := harness.Run(t, "check", "-c", config); got.Code != 0 {
		t.Errorf("check: %+v", got)
	}
}

func TestAReloadLowersTheSize(t *testing.T) {
	s := start(t, withDisk)
	page := s.publish("page", 1_000_000)
	for i := range 30 {
		s.expect(fmt.Sprint("/page?", i), page, "stored")
	}
	s.settle()
	before := s.bytesOnDisk()
	s.WriteConfig(s.config(strings.Replace(withDisk, "64 MB", "16 MB", 1)))
	if s.Do("reload()"); before < 30_000_000 {
		t.Errorf("the files took only %d bytes", before)
	}
	s.WaitLog("config reloaded")
	if s.settle(); s.bytesOnDisk() > 16<<20 {
		t.Errorf("the files take %d bytes", s.bytesOnDisk())
	}
	s.Restart()
	s.expect("/page?29", page, "detail=disk")
	s.expect("/page?0", page, "fwd=uri-miss")
}

func TestPromotionDecidesWhatIsWritten(t *testing.T) {
	for guards, statuses := range map[string][]string{"all": {"fwd", "fwd", "stored"}, "disk": {"stored", "hit", "hit"}} {
		t.Run(guards, func(t *testing.T) {
			s := start(t, withDisk+" modules = { cache_promote = { policy = 'lru', hits = 3, guards = '"+guards+"' } }")
			page := s.publish("page", 1000)
			for i, status := range statuses {
				if s.expect("/page?thrice", page, status); i < 2 {
					s.expect("/page?twice", page, status)
				}
			}
			s.Restart()
			s.expect("/page?thrice", page, "detail=disk")
			s.expect("/page?twice", page, "fwd=uri-miss")
		})
	}
}

func TestRangesCountTowardPromotionAndCauseIt(t *testing.T) {
	for guards, wantAsked := range map[string]int{"all": 3, "disk": 1} {
		t.Run(guards, func(t *testing.T) {
			s := start(t, withDisk+" modules = { cache_promote = { policy = 'lru', hits = 3, guards = '"+guards+"' } }")
			film := s.publish("film", 3_000_000)
			for i := range 4 {
				if i == 3 {
					s.Restart()
				}
				body, status, err := s.try("GET", "/film", "Range: bytes=2000000-2000099")
				if err != nil || body != film[2_000_000:2_000_100] || i == 3 && !strings.Contains(status, "detail=disk") {
					t.Errorf("request %d: %d bytes, Cache-Status %q, error %v", i, len(body), status, err)
				}
			}
			if asked := s.origin.Count("/film"); asked != wantAsked {
				t.Errorf("the origin was asked %d times", asked)
			}
		})
	}
}

func TestASnapshotAndTheDiskWorkTogether(t *testing.T) {
	s := start(t, "cache.persist = true")
	page := s.publish("page", 1000)
	s.expect("/page", page, "stored")
	s.WriteConfig(s.config("cache.persist = true " + withDisk))
	s.Restart()
	s.expect("/page", page, "hit") // which writes it
	s.WriteConfig(s.config(withDisk))
	s.Restart()
	s.expect("/page", page, "detail=disk")
}

func TestTheDashboardAndMetricsShowTheDisk(t *testing.T) {
	port := harness.Port(t)
	s := start(t, fmt.Sprintf("%s net.listen('127.0.0.1', %d, { kind = 'webmgmt' })", withDisk, port))
	s.expect("/page", s.publish("page", 1000), "stored")
	s.settle()
	for page, want := range map[string]string{"/metrics": "hearth_disk_cache_writes_total 1", "/overview": `"name":"Disk","figures":[{"label":"objects","value":1}`} {
		if body := harness.Curl(t, "http://"+harness.Addr(port)+page).Body; !strings.Contains(body, want) {
			t.Errorf("%s lacks %s:\n%s", page, want, body)
		}
	}
}

func TestTrafficServersRangePluginsLoadAndSayWhatHappens(t *testing.T) {
	t.Parallel()
	s := newSite(t)
	s.Hearth = harness.Start(t, s.config("remap.load('remap.config')"), harness.File("remap.config",
		"map http://video.example/ "+s.origin.URL+"/ @plugin=slice.so @pparam=--blockbytes=2m @plugin=cache_range_requests.so @plugin=background_fetch.so"))
	for _, want := range []string{"slice.so is not needed", "no effect: --blockbytes=2m", "cache_range_requests.so is not needed", "background_fetch.so is not needed"} {
		s.WaitLog(want)
	}
}

func TestReplayReportsBytesWrittenAndTouchesNoFile(t *testing.T) {
	t.Parallel()
	dir := harness.TempDir(t)
	var trace strings.Builder
	for i := range 300 { // 100 keys once, and 50 keys four times
		fmt.Fprintf(&trace, "%d %d 100000\n", i, min(i, 100+i%50))
	}
	harness.WriteFiles(t, dir, map[string]string{"trace": trace.String(), "config.lua": `cache.size = 1 * MB
		modules = { disk_cache = { path = 'disk', size = 1 * GB }, cache_promote = { policy = 'lru', guards = 'disk' } }`})
	got := harness.Run(t, "replay", "-c", filepath.Join(dir, "config.lua"), "--json", "--sweep", "cache_promote.hits=2,5", filepath.Join(dir, "trace"))
	var report struct {
		Sweep []struct {
			Hits    int `json:"disk_hits"`
			Written int `json:"disk_bytes_written"`
		}
	}
	if err := json.Unmarshal([]byte(got.Stdout), &report); err != nil {
		t.Fatal(err, got)
	}
	if two, five := report.Sweep[0], report.Sweep[1]; two.Written/100_000 != 50 || two.Hits < 50 || five.Written != 0 {
		t.Errorf("got %+v", report)
	}
	if _, err := os.Stat(filepath.Join(dir, "disk")); err == nil {
		t.Error("the replay has made the folder")
	}
}

func TestBadSettingsNameTheCause(t *testing.T) {
	t.Parallel()
	for config, want := range map[string]string{
		"disk_cache = { path = 'disk', size = 200 }":                   "size must be a size of at least '16 MB'",
		"disk_cache = { path = 'disk', protocols = { 'dns' } }":        "only HTTP responses",
		"cache_promote = { policy = 'frequency', guards = 'disk' }":    "cannot guard the disk",
		"cache_promote = { policy = 'lru', guards = 'only the disk' }": "one of 'all', 'disk'",
	} {
		dir := harness.TempDir(t)
		harness.WriteFiles(t, dir, map[string]string{"config.lua": "modules = { " + config + " }"})
		if got := harness.Run(t, "check", "-c", filepath.Join(dir, "config.lua")); got.Code == 0 || !strings.Contains(got.Stderr, want) {
			t.Errorf("%s: %+v", config, got)
		}
	}
}
