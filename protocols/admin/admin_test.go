package admin

import (
	"compress/gzip"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"math"
	"net/http"
	"net/http/httptest"
	"regexp"
	"slices"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"github.com/hearthcache/hearth/engine"
)

const testToken = "correct-horse"

func newServer(t *testing.T, changes ...engine.Field) *Server {
	t.Helper()
	e := engine.New(engine.Config{Protocols: []string{"dns"}})
	t.Cleanup(e.Close)
	if err := e.LoadModule(Spec(), changes...); err != nil {
		t.Fatal(err)
	}
	s := NewServer(e)
	t.Cleanup(s.Close)
	return s
}

func text(name, value string) engine.Field {
	return engine.Field{Name: name, Value: engine.Text(value)}
}

func (s *Server) ask(method, url, authorization string) *httptest.ResponseRecorder {
	request, response := httptest.NewRequest(method, url, nil), httptest.NewRecorder()
	request.Header.Set("Authorization", authorization)
	s.handler().ServeHTTP(response, request)
	return response
}

func TestHostsAreChecked(t *testing.T) {
	s := newServer(t, text("hosts", "Cache.test."))
	for host, want := range map[string]int{
		"127.0.0.1:8453": 200, "[::1]:8453": 200, "[::1]": 200, "LOCALHOST": 200, "cache.test:1": 200, "cache.test.": 200, s.hostname: 200,
		"other.test": 403, "localhost.other.test": 403, "127.0.0.1.other.test": 403, "a.cache.test": 403,
	} {
		for _, path := range []string{"/", "/metrics", "/stats", "/overview"} {
			if got := s.ask("GET", "http://"+host+path, "").Code; got != want {
				t.Errorf("%s%s: got %d, want %d", host, path, got, want)
			}
		}
	}
	if got := newServer(t, text("hosts", "*")).ask("GET", "http://other.test/", "").Code; got != http.StatusOK {
		t.Errorf("with '*': got %d", got)
	}
}

func TestTokenGuardsAllButHealth(t *testing.T) {
	s := newServer(t, text("token", testToken))
	for authorization, want := range map[string]int{
		"Bearer " + testToken: 200, "bearer  " + testToken: 200, "Basic bWU6Y29ycmVjdC1ob3JzZQ==": 200,
		"": 401, "Bearer ": 401, "Bearer correct": 401, testToken: 401, "Basic Y29ycmVjdC1ob3JzZTo=": 401,
	} {
		for _, path := range []string{"/", "/metrics", "/stats", "/overview"} {
			response := s.ask("GET", "http://localhost"+path, authorization)
			if response.Code != want || strings.Contains(response.Body.String(), testToken) {
				t.Errorf("%s with %q: got %d, want %d and no token in %s", path, authorization, response.Code, want, response.Body)
			}
		}
	}
	if got := s.ask("GET", "http://other.test/health", ""); got.Code != http.StatusOK || got.Body.String() != "ok\n" {
		t.Errorf("/health: got %d %q", got.Code, got.Body)
	}
}

func TestOnlyReadingIsAllowed(t *testing.T) {
	s := newServer(t)
	for _, method := range []string{"POST", "PUT", "DELETE"} {
		if got := s.ask(method, "http://localhost/stats", "").Code; got != http.StatusMethodNotAllowed {
			t.Errorf("%s: got %d", method, got)
		}
	}
}

func TestBadSettingsAreNamed(t *testing.T) {
	e := newServer(t).engine
	for want, changes := range map[string][]engine.Field{
		"8 to 512":                    {text("token", "")},
		"leave out the scheme":        {text("hosts", "cache.test:8453")},
		"namespace is not valid":      {text("namespace", "a-b")},
		"would not protect the token": {text("token", testToken), text("tls", "true")},
	} {
		if err := e.LoadModule(Spec(), changes...); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("got %v, want %q", err, want)
		}
	}
}

func TestMetricNames(t *testing.T) {
	s := newServer(t, text("namespace", "x_"))
	registry := s.engine.Metrics()
	registry.Counter(engine.Metric{Name: "answer.total"}).Add(3)
	registry.Gauge(engine.Metric{Name: "cache.entries"}).Set(7)
	registry.Gauge(engine.Metric{Name: "A-b"}).Set(1)
	registry.Gauge(engine.Metric{Name: "a.b"}).Set(0.5)
	registry.Gauge(engine.Metric{Name: "user.count"}).Set(math.NaN())
	registry.Gauge(engine.Metric{Name: "odd", Help: "a\nb", Labels: []engine.Label{{Name: "id", Value: "\"\\\n"}}})
	page := s.ask("GET", "http://localhost/metrics", "").Body.String()
	for _, line := range []string{
		"# TYPE x_answer_total counter", "x_answer_total 3", "x_a_b 0.5", `x_custom{name="A-b"} 1`, "x_user_count_value NaN",
		`x_custom{name="cache.entries"} 7`, `x_cache_entries{protocol="dns"} 0`,
		`# HELP x_odd a\nb`, `x_odd{id="\"\\\n"} 0`, `x_request_duration_seconds_bucket{protocol="dns",le="+Inf"} 0`,
	} {
		if !strings.Contains(page, "\n"+line+"\n") {
			t.Errorf("no line %s in:\n%s", line, page)
		}
	}
	var stats map[string]*float64
	if err := json.Unmarshal(s.ask("GET", "http://localhost/stats", "").Body.Bytes(), &stats); err != nil || *stats["a.b"] != 0.5 {
		t.Errorf("/stats gave %v, %v", stats, err)
	}
}

func FuzzExpositionIsWellFormed(f *testing.F) {
	f.Add("a.b", "a b", "")
	f.Add("\xff", "\xfe", "\n# TYPE")
	f.Add("9", "", `\`)
	line := regexp.MustCompile(`^(# (HELP|TYPE) [a-z_]\w* .+|[a-z_]\w*(\{(\w+="([^"\\]|\\[\\"n])*",?)+\})? 0)$`)
	f.Fuzz(func(t *testing.T, first, second, help string) {
		page := exposition{}
		page.add("", []engine.Sample{sample(engine.GaugeMetric, first, help, 0), sample(engine.GaugeMetric, second, help, 0)})
		seen := map[string]bool{}
		for got := range strings.SplitSeq(strings.TrimSuffix(string(page.text()), "\n"), "\n") {
			if !line.MatchString(got) || seen[got] {
				t.Fatalf("bad or repeated line %q", got)
			}
			seen[got] = true
		}
	})
}

func TestHistoryGivesRatesAndIsBounded(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		s := newServer(t)
		s.history.start()
		cache := s.engine.Cache("dns")
		time.Sleep(readingInterval / 2)
		for second := range readingsKept + 20 {
			// Each second: one miss that takes 40 ms, then three hits.
			for range 4 {
				req := &engine.Request{Key: fmt.Append(nil, second)}
				if result := cache.Lookup(req); result.Status == engine.Lead {
					time.Sleep(40 * time.Millisecond)
					result.Fill.Complete(req, &engine.Draft{Lifetime: time.Minute})
				}
				cache.Finish(req)
			}
			time.Sleep(readingInterval - 40*time.Millisecond)
		}
		points := s.history.points("dns")
		got, _ := json.Marshal(points[0])
		want := `{"age":179,"requests":4,"origin":1,"hit_ratio":0.75,"p50":0.000006667,"p99":0.049}`
		if len(points) != readingsKept || string(got) != want {
			t.Errorf("%d points, the oldest %s; want %d and %s", len(points), got, readingsKept, want)
		}
		time.Sleep(time.Minute)
		if got, _ := json.Marshal(s.history.points("dns")[readingsKept-1]); string(got) != `{"age":0,"requests":0,"origin":0}` {
			t.Errorf("when idle: %s", got)
		}
	})
}

func TestTablesAreBoundedAndLegible(t *testing.T) {
	records := []engine.Value{engine.Record(text("key", "a\x00\u202e\xff\"é\\")), engine.Record(text("key", strings.Repeat("x", 1000)))}
	for range maxRows {
		records = append(records, engine.Record(text("more", "")))
	}
	p := tablePanel("", records, "")
	if got := p.Rows[0][0].Text(); got != `a\x00\u202e\xff"é\` {
		t.Errorf("got %s", got)
	}
	if got := p.Rows[1][0].Text(); got != strings.Repeat("x", maxTextBytes)+"…" {
		t.Errorf("got %s", got)
	}
	if len(p.Rows) != maxRows || len(p.Columns) != 2 || p.Note == "" {
		t.Errorf("%d rows, columns %v, note %q", len(p.Rows), p.Columns, p.Note)
	}
}

func TestProfilesAreOffUntilAskedFor(t *testing.T) {
	if got := newServer(t).ask("GET", "http://localhost/debug/pprof/heap", "").Code; got != http.StatusNotFound {
		t.Errorf("by default: got %d", got)
	}
	s := newServer(t, engine.Field{Name: "pprof", Value: engine.Bool(true)}, text("token", testToken))
	for path, want := range map[string]int{"heap": 200, "goroutine?debug=1": 200, "cmdline": 404, "profile?seconds=301": 400, "trace?seconds=x": 400} {
		if got := s.ask("GET", "http://localhost/debug/pprof/"+path, "Bearer "+testToken).Code; got != want {
			t.Errorf("%s: got %d, want %d", path, got, want)
		}
		if got := s.ask("GET", "http://localhost/debug/pprof/"+path, "").Code; got != http.StatusUnauthorized {
			t.Errorf("%s without the token: got %d", path, got)
		}
	}
}

func TestPushSendsThePageWithLabels(t *testing.T) {
	pages := make(chan string, 1)
	collector := httptest.NewServer(http.HandlerFunc(func(_ http.ResponseWriter, r *http.Request) {
		user, password, _ := r.BasicAuth()
		if body, err := gzip.NewReader(r.Body); err == nil && r.Method == http.MethodPost && user+":"+password == "me:secret" {
			page, _ := io.ReadAll(body)
			select {
			case pages <- string(page):
			default:
			}
		}
	}))
	defer collector.Close()
	s := newServer(t)
	s.engine.Metrics().Gauge(engine.Metric{Name: "mine.x", Family: "mine", Labels: []engine.Label{{Name: "instance", Value: "x"}}})
	settings, err := PushOptions().Apply(engine.Settings{}, []engine.Field{
		text("url", strings.Replace(collector.URL, "//", "//me:secret@", 1)), text("interval", "100ms"),
		{Name: "labels", Value: engine.Record(text("instance", "a\"b\n"))},
	})
	if err = errors.Join(err, s.SetPush(settings)); err != nil {
		t.Fatal(err)
	}
	page := <-pages
	for _, want := range []string{
		`hearth_stores_total{instance="a\"b\n",protocol="dns"} 0`, `go_memstats_sys_bytes{instance="a\"b\n"} `,
		`hearth_mine{instance="a\"b\n",exported_instance="x"} 0`,
	} {
		if !strings.Contains(page, "\n"+want) || strings.Contains(page, "secret") {
			t.Errorf("want %s and no password in:\n%s", want, page)
		}
	}
}

func TestPushRefusesWhatWouldBreakThePage(t *testing.T) {
	for want, change := range map[string]engine.Field{
		"starts with http":    text("url", "me:secret@collector"),
		"not a label's name":  {Name: "labels", Value: engine.Record(text("a-b", "x"))},
		"choose another name": {Name: "labels", Value: engine.Record(text("protocol", "x"))},
	} {
		if _, err := PushOptions().Apply(engine.Settings{}, []engine.Field{change}); err == nil || !strings.Contains(err.Error(), want) || strings.Contains(err.Error(), "secret") {
			t.Errorf("got %v, want %q", err, want)
		}
	}
}

func TestPanelsAppearOnceTheirFeatureIsUsed(t *testing.T) {
	s := newServer(t)
	for title, metric := range map[string]string{"Resolver": "dns.resolver.queries", "Waiting hooks": "lua.waits"} {
		shown := func() bool {
			return slices.ContainsFunc(s.panels(s.engine.Modules()), func(p panel) bool { return p.Name == title })
		}
		counter := s.engine.Metrics().Counter(engine.Metric{Name: metric})
		before := shown()
		if counter.Add(1); before || !shown() {
			t.Errorf("%s is shown before its use: %v, and after: %v", title, before, shown())
		}
	}
}
