// Package fleet_test runs several nodes that share a cache through Redis.
package fleet_test

import (
	"context"
	"crypto/rand"
	"fmt"
	"net"
	"net/http"
	"net/http/httptest"
	"strings"
	"sync"
	"testing"

	"github.com/redis/go-redis/v9"

	"github.com/hearthcache/hearth/tests/internal/harness"
	"github.com/hearthcache/hearth/tests/internal/rediscluster"
	"github.com/hearthcache/hearth/tests/internal/site"
)

type node struct {
	*harness.Hearth
	client *site.Client
	ports  site.Ports
}

// startNode's options come after generous defaults, since the machine may be busy.
func startNode(t *testing.T, origins site.Ports, options string) *node {
	ports := site.NewPorts(t)
	config := site.Config(ports, origins) + "modules = { shared_cache = { timeout = 10000, wait = 20000, " + options + " } }"
	n := &node{harness.Start(t, config), site.NewClient(t, ports, harness.Patience), ports}
	n.WaitStat("shared_cache.up", 1)
	return n
}

func at(port int) string { return fmt.Sprintf("address = %q", harness.Addr(port)) }

// share fetches the numbered name and URL, and waits until the tier has them.
func (n *node) share(t *testing.T, number int) {
	t.Helper()
	writes := n.Stat("shared_cache.writes")
	n.client.Must(t, number)
	n.WaitStat("shared_cache.writes", writes+2)
}

func (n *node) waitDown(t *testing.T) {
	t.Helper()
	harness.Eventually(t, "the node notices that the tier is gone", func() bool { return n.Stat("shared_cache.up") == 0 })
}

func total(nodes []*node, metric string) (sum int) {
	for _, n := range nodes {
		sum += n.Stat(metric)
	}
	return sum
}

func TestThreeNodesOnACluster(t *testing.T) {
	t.Parallel()
	s, cluster := site.Start(t), rediscluster.Start(t, rediscluster.Options{Password: "secret"})
	nginx := site.StartRelay(t, s.Nginx.Port)
	var nodes []*node
	for range 3 {
		nodes = append(nodes, startNode(t, site.Ports{DNS: s.NSD.Port, RESP: s.Redis.Port, HTTP: nginx.Port}, "password = 'secret', cluster = "+cluster.Lua()))
	}
	a, b := nodes[0], nodes[1]
	// together holds the HTTP origin back until the other two nodes wait for the one that fetches.
	together := func(t *testing.T, ask func(*node)) {
		waits := total(nodes, "shared_cache.waits")
		nginx.Set(site.Hanging)
		var asking sync.WaitGroup
		for _, n := range nodes {
			asking.Go(func() { ask(n) })
		}
		harness.Eventually(t, "two nodes wait", func() bool { return total(nodes, "shared_cache.waits") >= waits+2 })
		nginx.Set(site.Healthy)
		asking.Wait()
	}

	t.Run("the others get what one fetched, with the time it has left", func(t *testing.T) {
		a.share(t, 10)
		harness.Eventually(t, "the TTL counts down", func() bool { ttl, _ := a.client.TTL(10); return ttl < 299 })
		for _, n := range nodes {
			n.client.Must(t, 10)
			response, _, _ := n.client.Fetch("GET", site.Path(10))
			if ttl, _ := n.client.TTL(10); ttl > 298 || response.Header.Get("Age") == "0" {
				t.Errorf("the TTL is %d and the Age %s", ttl, response.Header.Get("Age"))
			}
		}
		s.ExpectFetches(t, 10, 1)
	})
	t.Run("a cold key asked of all reaches the origin once", func(t *testing.T) {
		together(t, func(n *node) {
			if err := n.client.HTTP(2); err != nil {
				t.Error(err)
			}
		})
		var asking sync.WaitGroup
		for i := range 30 {
			asking.Go(func() {
				if err := nodes[i%3].client.DNS(2); err != nil {
					t.Error(err)
				}
			})
		}
		asking.Wait()
		s.ExpectFetches(t, 2, 1)
	})
	t.Run("so does a refresh that all make", func(t *testing.T) {
		stores := total(nodes, "http.stores")
		for _, n := range nodes {
			n.Do("package.preload['kres_modules.eager'] = function() return { hooks = { hit = function(_, entry) entry:refresh() end } } end modules.load('eager')")
		}
		together(t, func(n *node) { _ = n.client.HTTP(10) })
		harness.Eventually(t, "all have the new response", func() bool { return total(nodes, "http.stores") == stores+3 })
		for _, n := range nodes {
			n.Do("modules.unload('eager')")
		}
		if fetches := s.Nginx.Count(site.Path(10)); fetches != 2 {
			t.Fatalf("nginx was asked %d times, want 2", fetches)
		}
	})
	t.Run("variants are shared apart, and private responses not at all", func(t *testing.T) {
		bodies := map[string]bool{}
		for _, n := range nodes {
			writes := a.Stat("shared_cache.writes")
			for _, language := range []string{"en", "fr"} {
				if _, body, _ := n.client.Fetch("GET", "/varied/", "Accept-Language: "+language); body != "in "+language {
					t.Errorf("asked for %s and got %q", language, body)
				}
			}
			if n == a {
				a.WaitStat("shared_cache.writes", writes+2)
			}
			_, body, _ := n.client.Fetch("GET", "/private/")
			bodies[body] = true
		}
		if fetches := s.Nginx.Count("/varied/"); fetches != 2 || len(bodies) != 3 {
			t.Fatalf("%d fetches of two variants, and %d different private responses", fetches, len(bodies))
		}
	})
	for i, purge := range []string{
		"cache.clear('h20.test', true, 'A') cache.clear('http://site.test/large/20')",
		"cache.clear('h30.test') cache.clear{ protocol = 'http', tag = 'large' }",
		"cache.clear('test') cache.clear{ name = 'http://site.test/large/', prefix = true }",
		"cache.clear()",
	} {
		t.Run(purge, func(t *testing.T) {
			number := 20 + 10*i
			a.share(t, number)
			b.client.Must(t, number)
			sent, received := a.Stat("shared_cache.purges_sent"), b.Stat("shared_cache.purges_received")
			a.Do(purge)
			b.WaitStat("shared_cache.purges_received", received+a.Stat("shared_cache.purges_sent")-sent)
			b.share(t, number)
			a.client.Must(t, number)
			s.ExpectFetches(t, number, 2)
		})
	}
}

func TestAPurgeReachesANodeThatWasAway(t *testing.T) {
	t.Parallel()
	s, tier := site.Start(t), harness.StartRedis(t)
	links := []*site.Relay{site.StartRelay(t, tier.Port), site.StartRelay(t, tier.Port)}
	a, b := startNode(t, s.Ports(), at(links[0].Port)), startNode(t, s.Ports(), at(links[1].Port))
	kept := 100
	b.share(t, kept)
	for i, c := range []struct {
		name        string
		leave, back func()
	}{
		{"cut off", func() { links[1].Set(site.Dead) }, func() { links[1].Set(site.Healthy) }},
		{"the sender is cut off", func() { links[0].Set(site.Dead) }, func() { links[0].Set(site.Healthy) }},
		{"stopped", func() { b.Stop() }, func() { b.Start() }},
		{"cut off while Redis loses its data", func() { links[1].Set(site.Dead) }, func() { tier.CLI("flushall"); links[1].Set(site.Healthy) }},
	} {
		number := 2 + 2*i
		a.WaitStat("shared_cache.up", 1)
		b.WaitStat("shared_cache.up", 1)
		a.share(t, number)
		b.client.Must(t, number)
		c.leave()
		site.Purge(a.Hearth, number)
		c.back()
		harness.Eventually(t, c.name+": the purge arrives", func() bool {
			_, _ = b.client.DNS(number), b.client.HTTP(number)
			return s.NSD.Count(site.Name(number)) > 1 && s.Nginx.Count(site.Path(number)) > 1
		})
		b.client.Must(t, kept)
		s.ExpectFetches(t, kept, 1)
	}
}

func TestANodeThatMissedMoreThanRedisKeepsEmptiesItsCache(t *testing.T) {
	t.Parallel()
	s, tier := site.Start(t), harness.StartRedis(t)
	link := site.StartRelay(t, tier.Port)
	n := startNode(t, s.Ports(), at(link.Port))
	n.share(t, 2)
	link.Set(site.Dead)
	tier.CLI("eval", `local mark = redis.call('xrange', KEYS[1], '-', '+')[1][2]
		for i = 1, 20001 do redis.call('xadd', KEYS[1], 'maxlen', 20000, '*', mark[1], mark[2]) end`, "1", "hearth:purges")
	link.Set(site.Healthy)
	n.WaitStat("shared_cache.flushes", 1)
	n.WaitStat("shared_cache.up", 1)
	n.client.Must(t, 2)
	s.ExpectFetches(t, 2, 2)
}

func TestNodesCarryOnWhileTheTierFails(t *testing.T) {
	t.Parallel()
	s, tier := site.Start(t), harness.StartRedis(t)
	for i, fault := range []site.Fault{site.Dead, site.Hanging, site.Garbage} {
		t.Run(fmt.Sprint("fault ", fault), func(t *testing.T) {
			t.Parallel()
			link := site.StartRelay(t, tier.Port)
			n := startNode(t, s.Ports(), at(link.Port)+", timeout = 500")
			link.Set(fault)
			n.client.Must(t, 2+2*i, 2+2*i)
			s.ExpectFetches(t, 2+2*i, 1)
			n.waitDown(t)
			link.Set(site.Healthy)
			n.WaitStat("shared_cache.up", 1)
			n.WaitLog("Redis is back")
		})
	}
}

func TestValuesAreCheckedOnReading(t *testing.T) {
	t.Parallel()
	s, tier := site.Start(t), harness.StartRedis(t)
	a, b := startNode(t, s.Ports(), at(tier.Port)), startNode(t, s.Ports(), at(tier.Port))
	ctx, direct := context.Background(), redis.NewClient(&redis.Options{Addr: tier.Addr})
	defer direct.Close()
	var another string
	for i, damage := range []func(value string) string{
		func(value string) string { another = value; return value[:len(value)-1] },
		func(value string) string { return "\x02" + value[1:] },
		func(value string) string { return strings.Replace(value, "test", "tesT", 1) },
		func(string) string { return another },
	} {
		number := 2 + 2*i
		before := direct.Keys(ctx, "*}").Val()
		a.share(t, number)
		for _, key := range direct.Keys(ctx, "*}").Val() {
			if !strings.Contains(strings.Join(before, " "), key) {
				direct.Set(ctx, key, damage(direct.Get(ctx, key).Val()), redis.KeepTTL)
			}
		}
		rejected := b.Stat("shared_cache.rejected")
		b.share(t, number)
		s.ExpectFetches(t, number, 2)
		b.WaitStat("shared_cache.rejected", rejected+2)
	}
}

func TestASecretKeepsTheURLsOfWritesOutOfRedis(t *testing.T) {
	t.Parallel()
	s, tier := site.Start(t), harness.StartRedis(t)
	origin := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, _ *http.Request) {
		w.Header().Set("Cache-Control", "max-age=300")
		fmt.Fprint(w, rand.Text())
	}))
	defer origin.Close()
	origins := site.Ports{DNS: s.NSD.Port, RESP: s.Redis.Port, HTTP: origin.Listener.Addr().(*net.TCPAddr).Port}
	writer := startNode(t, origins, at(tier.Port)+", secret = 'sixteen letters!'")
	reader := startNode(t, origins, at(tier.Port)+", other_secret = 'sixteen letters!'")
	outsider := startNode(t, origins, at(tier.Port))
	get := func(n *node, path string) string {
		_, body, _ := n.client.Fetch("GET", path)
		return body
	}
	page, kept := get(reader, "/page"), get(reader, "/kept")
	get(outsider, "/page")
	for _, path := range []string{"/reset?token=hunter2", "/page"} {
		if _, _, err := writer.client.Fetch("POST", path); err != nil {
			t.Fatal(err)
		}
	}
	for _, n := range []*node{reader, outsider} {
		harness.Eventually(t, "the POST purges the page", func() bool { return get(n, "/page") != page })
	}
	if get(reader, "/kept") != kept {
		t.Error("a node with the secret has purged another page too")
	}
	outsider.WaitLog("a secret that this one lacks")
	if stream := tier.CLI("xrange", "hearth:purges", "-", "+"); strings.Contains(stream, "hunter2") || !strings.Contains(stream, "http") {
		t.Errorf("the stream holds %q", stream)
	}
	// A node without a secret still purges by name, as the first release does.
	if _, _, err := outsider.client.Fetch("POST", "/kept"); err != nil {
		t.Fatal(err)
	}
	outsider.WaitLog("in plain text")
	harness.Eventually(t, "a plain purge arrives", func() bool { return get(reader, "/kept") != kept })
}

func TestTheTierOverTLS(t *testing.T) {
	t.Parallel()
	s, cert, port := site.Start(t), harness.NewCert(t), harness.Port(t)
	harness.StartRedis(t, "--tls-port", fmt.Sprint(port), "--tls-cert-file", cert.CertFile, "--tls-key-file", cert.KeyFile, "--tls-auth-clients", "no")
	n := startNode(t, s.Ports(), fmt.Sprintf("%s, tls = true, ca_file = %q", at(port), cert.CAFile))
	n.share(t, 2)
	n.Do(fmt.Sprintf("shared_cache.config{ ca_file = %q }", harness.NewCert(t).CAFile))
	n.WaitLog("unknown authority")
}
