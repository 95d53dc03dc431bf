package promote

import (
	"fmt"
	"net/http"
	"slices"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/hearthcache/hearth/tests/internal/harness"
	faults "github.com/hearthcache/hearth/tests/internal/site"
)

// A path without a file serves the same 100 bytes, with an ETag. nginx refuses POST on a file, so that gets an answer of its own.
const originDirectives = `
	location / {
		if ($request_method = POST) { return 200 "posted"; }
		add_header Cache-Control "%s";
		try_files $uri /body =404;
	}`

func body() string { return strings.Repeat("0123456789", 10) }

// site is Hearth in front of nginx.
type site struct {
	*harness.Hearth
	t      *testing.T
	origin *harness.Nginx
	url    string
}

// start runs a config and a remap.config, in both of which ORIGIN stands for nginx's URL.
func start(t *testing.T, cacheControl, config, remap string, options ...harness.Option) *site {
	t.Helper()
	t.Parallel()
	s := &site{t: t, origin: harness.StartNginx(t, fmt.Sprintf(originDirectives, cacheControl))}
	s.origin.WriteFile("body", body())
	port := harness.Port(t)
	s.url = "http://" + harness.Addr(port)
	config = fmt.Sprintf("net.listen('127.0.0.1', %d, { kind = 'http' })\n%s", port, config)
	fill := strings.NewReplacer("ORIGIN", s.origin.URL).Replace
	s.Hearth = harness.Start(t, fill(config), append(options, harness.File("remap.config", fill(remap)))...)
	return s
}

func startRemap(t *testing.T, rules ...string) *site {
	t.Helper()
	return start(t, "max-age=600", "remap.load('remap.config')", strings.Join(rules, ""))
}

func rule(path, options string) string {
	return fmt.Sprintf("map %s ORIGIN/ @plugin=cache_promote.so @pparam=%s\n", path, strings.ReplaceAll(options, " ", " @pparam="))
}

// send makes requests such as "a", "HEAD:a" or "R:a" (a range), and gives O for each that reached the origin and H for the others.
func (s *site) send(requests string) (pattern string) {
	s.t.Helper()
	for _, request := range strings.Fields(requests) {
		kind, path, found := strings.Cut(request, ":")
		if !found {
			kind, path = "GET", request
		}
		how := map[string]struct {
			args   []string
			status int
			body   string
		}{
			"GET":     {nil, 200, body()},
			"R":       {[]string{"-r", "0-9"}, 206, body()[:10]},
			"HEAD":    {[]string{"-I", "-o", "/dev/null"}, 200, ""},
			"POST":    {[]string{"-d", "x"}, 200, "posted"},
			"OPTIONS": {[]string{"-X", "OPTIONS", "-o", "/dev/null"}, 405, ""},
		}[kind]
		before := len(s.origin.Requests())
		if got := harness.Curl(s.t, append(how.args, s.url+"/"+path)...); got.Status != how.status || got.Body != how.body {
			s.t.Fatalf("%s gave %d %q", request, got.Status, got.Body)
		}
		pattern += map[int]string{0: "H", 1: "O"}[len(s.origin.Requests())-before]
	}
	return pattern
}

func (s *site) expect(requests, want string) {
	s.t.Helper()
	if got := s.send(requests); got != want {
		s.t.Errorf("%s: got %s, want %s", requests, got, want)
	}
}

// expectStats takes the values in the order of the names below. It waits, because a request is counted after its answer is sent.
func (s *site) expectStats(id string, want ...int) {
	s.t.Helper()
	prefix := "plugin.cache_promote." + id + "."
	s.WaitStat(prefix+"total_requests", want[0])
	var got []int
	stats := s.Stats()
	for _, name := range strings.Fields("total_requests cache_hits promoted lru_hit lru_miss lru_vacated lru_size freelist_size") {
		if value, exists := stats[prefix+name]; exists {
			got = append(got, int(value))
		}
	}
	if !slices.Equal(got, want) {
		s.t.Errorf("the stats of %s are %v, want %v", id, got, want)
	}
}

func TestRequestTenIsStoredAndElevenIsTheFirstHit(t *testing.T) {
	s := start(t, "max-age=600", "remap.add('/', 'ORIGIN/') modules = { cache_promote = { policy = 'lru', hits = 10, buckets = 10000 } }", "")
	for request := 1; request <= 11; request++ {
		status := harness.Curl(t, s.url+"/a").Header.Get("Cache-Status")
		if strings.Contains(status, "; stored") != (request == 10) || strings.Contains(status, "; hit") != (request == 11) {
			t.Errorf("request %d has Cache-Status %s", request, status)
		}
	}
	if got := s.origin.Count("/a"); got != 10 {
		t.Errorf("the origin was asked %d times", got)
	}
}

// The patterns and counts are Traffic Server's, except that a range can be stored, and so can promote.
func TestSequences(t *testing.T) {
	for _, c := range []struct {
		name, options, cacheControl, requests, pattern string
		stats                                          []int
	}{
		{"hits", "--policy=lru --hits=3", "max-age=600", "a a a a a", "OOOHH", []int{5, 2, 1, 2, 1, 0, 0, 1}},
		{"one hit acts as two", "--policy=lru --hits=1", "max-age=600", "a a a a", "OOHH", []int{4, 2, 1, 1, 1, 0, 0, 1}},
		{"buckets", "--policy=lru --hits=2 --buckets=10", "max-age=600", "a b c d e f g h i j k a a a", "OOOOOOOOOOOOOH", []int{14, 1, 1, 1, 12, 2, 9, 1}},
		{"bytes", "--policy=lru --hits=100 --bytes=200", "max-age=600", "a a a a a a", "OOOOHH", []int{6, 2, 1, 3, 1, 0, 0, 1}},
		{"methods", "--policy=lru --hits=3", "max-age=600", "R:a HEAD:a POST:a R:a a a R:a HEAD:a", "OOOOHHHH", []int{8, 4, 1, 3, 1, 0, 0, 1}},
		{"no-store", "--policy=lru --hits=2", "no-store", "a a a a a", "OOOOO", []int{5, 0, 2, 2, 3, 0, 1, 0}},
		{"chance", "--policy=chance --sample=100", "max-age=600", "HEAD:a POST:a R:a a a", "OOOHH", []int{5, 2, 3}},
	} {
		t.Run(c.name, func(t *testing.T) {
			s := start(t, c.cacheControl, "remap.load('remap.config')", rule("/", c.options+" --stats-enable-with-id=x"))
			s.expect(c.requests, c.pattern)
			s.expectStats("x", c.stats...)
		})
	}
}

func TestAStaleObjectNeedsNoNewPromotion(t *testing.T) {
	s := start(t, "max-age=4", "remap.load('remap.config')", rule("/", "--policy=lru --hits=2 --stats-enable-with-id=x"))
	s.expect("a a a", "OOH")
	time.Sleep(4 * time.Second) // the real binary has the real clock
	s.expect("a a", "OH")
	if last := s.origin.Requests()[2]; last.Status != http.StatusNotModified {
		t.Errorf("the stale object was not revalidated: %+v", last)
	}
	s.expectStats("x", 5, 3, 1, 1, 1, 0, 0, 1)
}

func TestOnlyAGetPromotes(t *testing.T) {
	startRemap(t, rule("/", "--policy=lru --hits=2")).expect("HEAD:a HEAD:a HEAD:a R:a a", "OOOOH")
}

func TestOptionsNeverReachesTheTracker(t *testing.T) {
	s := startRemap(t, rule("/", "--policy=lru --hits=2 --stats-enable-with-id=x"))
	s.expect("OPTIONS:a OPTIONS:a a a a", "OOOOH")
	s.expectStats("x", 5, 1, 1, 1, 1, 0, 0, 1)
}

func TestBytesCountWhatEachResponseAnnounced(t *testing.T) {
	s := startRemap(t, rule("/", "--policy=lru --hits=100 --bytes=115"))
	// A HEAD adds the whole length, and a range only its own.
	s.expect("HEAD:a R:a R:a a a", "OOOOH")
	s.expect("HEAD:b R:b b b b", "OOOOH")
}

func TestTheQueryIsPartOfTheKey(t *testing.T) {
	startRemap(t, rule("/", "--policy=lru --hits=2")).expect("a?1 a?2 a?1 a?1 a?2 a?2", "OOOHOH")
}

func TestCountingStartsAgainAfterAPurgeOrAWrite(t *testing.T) {
	s := startRemap(t, rule("/", "--policy=lru --hits=2 --stats-enable-with-id=x"))
	s.expect("a a a", "OOH")
	if got := harness.Curl(t, "-X", "PURGE", s.url+"/a"); got.Status != http.StatusOK {
		t.Fatalf("PURGE gave %d", got.Status)
	}
	s.expect("a a a POST:a a a a", "OOHOOOH")
	s.expectStats("x", 11, 5, 3, 3, 3, 0, 0, 1)
}

func TestEachVariantEarnsItsOwnPromotion(t *testing.T) {
	s := start(t, `max-age=600"; add_header Vary "Accept-Language`, "remap.load('remap.config')", rule("/", "--policy=lru --hits=2"))
	var asked []int
	for _, language := range strings.Fields("en de de en en en") {
		harness.Curl(t, "-H", "Accept-Language: "+language, s.url+"/a")
		asked = append(asked, s.origin.Count("/a"))
	}
	if want := []int{1, 2, 2, 3, 4, 4}; !slices.Equal(asked, want) {
		t.Errorf("the origin's count went %v, want %v", asked, want)
	}
}

func TestValidatorsAreDroppedOnlyOnPromotion(t *testing.T) {
	s := startRemap(t, rule("/", "--policy=lru --hits=2"))
	etag := harness.Curl(t, s.origin.URL+"/direct").Header.Get("ETag")
	for range 3 {
		if got := harness.Curl(t, "-H", "If-None-Match: "+etag, s.url+"/a"); got.Status != http.StatusNotModified {
			t.Errorf("got %d, want 304", got.Status)
		}
	}
	if got := s.origin.Requests()[1:]; len(got) != 2 || got[0].Status != http.StatusNotModified || got[1].Status != http.StatusOK {
		t.Errorf("the origin saw %+v, want a conditional request and then a plain one", got)
	}
	s.expect("a", "H")
}

func TestRequestsAfterThePromotedOneShareItsFetch(t *testing.T) {
	s := start(t, "max-age=600", "modules = { 'count' }", "",
		harness.File("modules/count.lua", "return { deadline = 5000, hooks = { request = function() stats.add('seen') end } }"))
	relay := faults.StartRelay(t, s.origin.Port)
	s.Do(fmt.Sprintf("remap.add('/', 'http://%s/', { cache_promote = { policy = 'lru', hits = 2, stats_enable_with_id = 'x' } })", harness.Addr(relay.Port)))
	s.expect("a", "O")
	relay.Set(faults.Hanging)
	var clients sync.WaitGroup
	for i := range 20 {
		clients.Go(func() {
			if response, err := http.Get(s.url + "/a"); err != nil {
				t.Error(err)
			} else {
				response.Body.Close()
			}
		})
		if i == 0 { // one that came between the promotion and the start of its fetch would be a miss of its own
			harness.Eventually(t, "the promoted request is fetching", func() bool { return s.origin.Count("/a") == 2 })
		}
	}
	s.WaitStat("seen", 21)
	relay.Set(faults.Healthy)
	clients.Wait()
	s.expectStats("x", 21, 19, 1, 1, 1, 0, 0, 1)
	if got := s.origin.Count("/a"); got != 2 {
		t.Errorf("the origin was asked %d times", got)
	}
}

func TestUnlabelledRulesShareNothing(t *testing.T) {
	s := startRemap(t, rule("/x/", "--policy=lru --hits=3 --stats-enable-with-id=x"), rule("/y/", "--policy=lru --hits=3 --stats-enable-with-id=y"))
	s.expect("x/a x/a y/a y/a", "OOOO")
	s.expectStats("x", 2, 0, 0, 1, 1, 0, 1, 0)
	s.expectStats("y", 2, 0, 0, 1, 1, 0, 1, 0)
}

func TestRulesShareByLabel(t *testing.T) {
	s := startRemap(t,
		rule("/x/", "--policy=lru --hits=3 --label=site"), rule("/y/", "--policy=lru --hits=3 --label=site"),
		rule("/z/", "--policy=lru --hits=3 --buckets=50 --label=site"))
	s.expect("x/a y/a x/a y/a", "OOOH")
	s.expect("x/b z/b x/b z/b z/b z/b", "OOOOOH")
	s.WaitLog("differ in buckets")
}

func TestARulesOwnSettingsReplaceTheModules(t *testing.T) {
	s := start(t, "max-age=600", `modules = { cache_promote = { policy = 'lru', hits = 3 } }
		remap.add('/own/', 'ORIGIN/', { cache_promote = { policy = 'chance' } })
		remap.add('/off/', 'ORIGIN/', { cache_promote = {} })
		remap.add('/', 'ORIGIN/')`, "")
	s.expect("a a a a own/b own/b off/c off/c", "OOOHOHOH")
	s.Do("cache_promote.config({ hits = 2 })")
	s.expect("d d d", "OOH")
}

func TestCountsOutliveAReload(t *testing.T) {
	s := startRemap(t, rule("/", "--policy=lru --hits=3 --stats-enable-with-id=x"))
	s.expect("a a", "OO")
	s.Do("reload()")
	s.expect("a a", "OH")
	s.expectStats("x", 4, 1, 1, 2, 1, 0, 0, 1)
}

func TestPrefetchesAreTheInternalRequests(t *testing.T) {
	s := startRemap(t,
		rule("/exempt/", "--policy=lru --hits=2 --stats-enable-with-id=exempt"),
		rule("/counted/", "--policy=lru --hits=2 --internal-enabled --stats-enable-with-id=counted"))
	prefetch := func(path string) { s.Do(fmt.Sprintf("assert(cache.prefetch('%s/%s'))", s.url, path)) }

	prefetch("exempt/a")
	s.WaitStat("http.stores", 1)
	s.expectStats("exempt", 0, 0, 0, 0, 0, 0, 0, 0)
	s.expect("exempt/a", "H")

	prefetch("counted/b")
	s.expectStats("counted", 1, 0, 0, 0, 1, 0, 1, 0)
	s.expect("counted/b counted/b", "OH")
}

func TestFrequencyKeepsALargeRareResponseFromEvictingPopularOnes(t *testing.T) {
	s := start(t, "max-age=600",
		"cache.size = 1 * MB remap.add('/', 'ORIGIN/', { cache_promote = { policy = 'frequency' } })", "")
	s.origin.WriteFile("large/1", strings.Repeat("x", 30_000))
	s.expect("a a", "OH")
	// Pages that are asked for twice each fill the cache.
	for page := 0; s.Stat("http.evictions.size") == 0; page += 500 {
		if page > 20_000 {
			t.Fatal("the cache does not fill")
		}
		pages := fmt.Sprintf("%s/page[%d-%d]", s.url, page, page+499)
		harness.Tool(t, "curl", "-s", "--noproxy", "*", pages, pages)
	}
	for range 2 {
		if got := harness.Curl(t, s.url+"/large/1"); len(got.Body) != 30_000 {
			t.Fatalf("got %d bytes", len(got.Body))
		}
	}
	if got := s.origin.Count("/large/1"); got != 2 {
		t.Errorf("the large response was fetched %d times, so it was stored", got)
	}
	if got := s.Eval("cache_promote.rules()[1].refused"); got != "2" {
		t.Errorf("the policy refused %s responses", got)
	}
}

func TestPromotionWorksOnDNS(t *testing.T) {
	t.Parallel()
	origin, port := harness.StartNSD(t, map[string]string{"example.test": "www A 192.0.2.1"}), harness.Port(t)
	harness.Start(t, fmt.Sprintf(`net.listen('127.0.0.1', %d)
		policy.add(policy.all(policy.FORWARD('%s')))
		modules = { cache_promote = { policy = 'lru', hits = 3, protocols = { 'dns' } } }`, port, origin.Target))
	for range 5 {
		if got := harness.Kdig(t, port, "+short", "www.example.test"); got != "192.0.2.1" {
			t.Fatalf("got %q", got)
		}
	}
	if got := origin.Count("www.example.test"); got != 3 {
		t.Errorf("the origin was asked %d times", got)
	}
}

func TestBadOptionsNameTheirLine(t *testing.T) {
	t.Parallel()
	for options, want := range map[string]string{
		"--hits=2":                     "policy",
		"--policy=lfu":                 "lfu",
		"--policy=chance --sample=abc": "abc",
		"--policy=chance --sample=101": "101",
		"--policy=lru --bytes=1K":      "1K",
		"--policy=lru --hits=-1":       "-1",
	} {
		remap := strings.ReplaceAll("# promotion\n"+rule("/", options), "ORIGIN", "http://127.0.0.1:9")
		result := harness.Check(t, "remap.load('remap.config')", harness.File("remap.config", remap))
		if result.Code != 1 || !strings.Contains(result.Stderr, "remap.config:2") || !strings.Contains(result.Stderr, want) {
			t.Errorf("%s: %+v", options, result)
		}
	}
}
