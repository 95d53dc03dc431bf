// Package predict_test tests prediction, and every module on every protocol, in the built binary.
package predict_test

import (
	"fmt"
	"io"
	"net/http"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/miekg/dns"
	"github.com/redis/go-redis/v9"

	"github.com/hearthcache/hearth/tests/internal/harness"
)

// rig is Hearth in front of a real origin of one protocol. Any name can be asked for.
type rig struct {
	*harness.Hearth
	t        *testing.T
	protocol string
	port     int
	// ask fails the test unless the origin's answer comes back.
	ask func(name string)
	// fetches is how often the origin was asked for the name.
	fetches func(name string) int
}

// start gives responses a lifetime of ttl seconds. With 0 they have none, though nothing forbids caching them.
func start(t *testing.T, protocol string, ttl int, modules string) *rig {
	t.Helper()
	r := &rig{t: t, protocol: protocol, port: harness.Port(t)}
	config := map[string]func(int) string{"dns": r.startDNS, "resp": r.startRESP, "http": r.startHTTP}[protocol](ttl)
	r.Hearth = harness.Start(t, fmt.Sprintf("net.listen('127.0.0.1', %d, { kind = '%s' })\n%s\nmodules = { %s }\n",
		r.port, protocol, config, strings.ReplaceAll(modules, "HERE", "protocols = { '"+protocol+"' }")))
	return r
}

func (r *rig) startDNS(ttl int) (config string) {
	origin := harness.StartNSD(r.t, map[string]string{"example.com": fmt.Sprintf("* %d A 192.0.2.1\n", ttl)})
	r.fetches = func(name string) int { return origin.Count(name + ".example.com.") }
	r.ask = func(name string) {
		client := dns.Client{Timeout: harness.Patience}
		reply, _, err := client.Exchange(new(dns.Msg).SetQuestion(name+".example.com.", dns.TypeA), harness.Addr(r.port))
		if err != nil || len(reply.Answer) != 1 || !strings.HasSuffix(reply.Answer[0].String(), "192.0.2.1") {
			r.t.Fatalf("%s: %v, %v", name, reply, err)
		}
	}
	return fmt.Sprintf("cache.min_ttl(0) policy.add(policy.all(policy.FORWARD('%s')))", origin.Target)
}

func (r *rig) startRESP(ttl int) (config string) {
	// The slow log, with no threshold, tells the keys of commands apart.
	origin := harness.StartRedis(r.t, "--slowlog-log-slower-than", "0", "--slowlog-max-len", "100000")
	direct := redis.NewClient(&redis.Options{Addr: origin.Addr, ReadTimeout: harness.Patience})
	client := redis.NewClient(&redis.Options{Addr: harness.Addr(r.port), ReadTimeout: harness.Patience, MaxRetries: -1})
	r.t.Cleanup(func() { _, _ = direct.Close(), client.Close() })
	r.fetches = func(name string) (count int) {
		entries, err := direct.SlowLogGet(r.t.Context(), -1).Result()
		if err != nil {
			r.t.Fatal(err)
		}
		for _, entry := range entries {
			if strings.EqualFold(strings.Join(entry.Args, " "), "get "+name) {
				count++
			}
		}
		return count
	}
	r.ask = func(name string) {
		direct.SetNX(r.t.Context(), name, "value of "+name, 0)
		if value, err := client.Get(r.t.Context(), name).Result(); value != "value of "+name {
			r.t.Fatalf("%s: %q, %v", name, value, err)
		}
	}
	if config = fmt.Sprintf("resp.upstream('%s')", origin.Addr); ttl > 0 {
		config += fmt.Sprintf(" modules = { query_cache = { enabled = 1, mode = 1, expire = %d } }", ttl*1000)
	}
	return config
}

func (r *rig) startHTTP(ttl int) (config string) {
	freshness := ""
	if ttl > 0 {
		freshness = fmt.Sprintf("add_header Cache-Control max-age=%d;", ttl)
	}
	origin := harness.StartNginx(r.t, "location / { "+freshness+` return 200 "page $uri"; }`)
	client := &http.Client{Transport: &http.Transport{}, Timeout: harness.Patience}
	r.t.Cleanup(client.CloseIdleConnections)
	r.fetches = func(name string) int { return origin.Count("/" + name) }
	r.ask = func(name string) {
		response, err := client.Get("http://" + harness.Addr(r.port) + "/" + name)
		if err != nil {
			r.t.Fatal(err)
		}
		defer response.Body.Close()
		if body, err := io.ReadAll(response.Body); string(body) != "page /"+name {
			r.t.Fatalf("%s: %q, %v", name, body, err)
		}
	}
	return fmt.Sprintf("remap.add('/', '%s/')", origin.URL)
}

// hits asks for the name and reports whether the cache answered. Nothing else may be asking meanwhile.
func (r *rig) hits(name string) bool {
	count := func() (hits, all float64) {
		stats := r.Stats()
		hits = stats[r.protocol+".requests.hit"]
		return hits, hits + stats[r.protocol+".requests.miss"]
	}
	hitsBefore, before := count()
	r.ask(name)
	var hits, all float64
	harness.Eventually(r.t, "the request is counted", func() bool {
		hits, all = count()
		return all > before
	})
	return hits > hitsBefore
}

func (r *rig) wantFetches(name string, want int) {
	r.t.Helper()
	if got := r.fetches(name); got != want {
		r.t.Errorf("the origin was asked for %s %d times, want %d", name, got, want)
	}
}

// onTheRealClock runs a scenario that keeps a timetable. A loaded machine can make it miss its times, so it gets several
// attempts, each under a new name, and the test fails only if all do.
func onTheRealClock(t *testing.T, scenario func(name string, at func(seconds float64)) error) {
	t.Helper()
	const attempts = 4
	for attempt := range attempts {
		began := time.Now()
		err := scenario(fmt.Sprint("job", attempt), func(seconds float64) {
			time.Sleep(time.Until(began.Add(time.Duration(seconds * float64(time.Second)))))
		})
		if err == nil {
			return
		}
		t.Logf("attempt %d: %v", attempt+1, err)
	}
	t.Errorf("all %d attempts failed", attempts)
}

// onEachProtocol runs the three at once, whatever -parallel says, because they mostly wait.
func onEachProtocol(t *testing.T, test func(t *testing.T, protocol string)) {
	t.Helper()
	var running sync.WaitGroup
	for _, protocol := range []string{"dns", "resp", "http"} {
		running.Go(func() { t.Run(protocol, func(t *testing.T) { test(t, protocol) }) })
	}
	running.Wait()
}
