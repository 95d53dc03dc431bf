//go:build linux

package soak_test

import (
	"crypto/tls"
	"fmt"
	"net/http"
	"testing"
	"time"

	"github.com/hearthcache/hearth/tests/internal/harness"
	"github.com/hearthcache/hearth/tests/internal/site"
)

const (
	memoryMB = 12

	// Clients that vanish are forgotten soon, so that the test need not wait long for that.
	soakSettings = `
		cache.min_ttl(0)
		cache.save_interval = 1
		net.tcp_in_idle(2000)
		remap.config{ idle_timeout = '2s' }
		modules = { 'serve_stale', predict = { window = 0.05, period = 4, protocols = { 'dns', 'resp', 'http' } } }
`
)

// rig is the server under test, with all that stands behind it.
type rig struct {
	*harness.Hearth
	t     *testing.T
	hooks bool
	ports site.Ports
	// secure has the ports of DNS over QUIC, and of HTTP/2 and HTTP/3.
	secure    site.Ports
	admin     int
	cert      *harness.Cert
	files     *files
	forwarder *forwarder
	relays    []*site.Relay
	quicPath  quicPath
	// targets each take a fault, and keep it until the next.
	targets  []func(site.Fault)
	commands []string
}

func startRig(t *testing.T, hooks bool) *rig {
	origins, tier := site.Start(t), harness.StartRedis(t)
	r := &rig{
		t: t, hooks: hooks, ports: site.NewPorts(t), secure: site.NewPorts(t), admin: harness.Port(t), cert: harness.NewCert(t),
		files:    writeFiles(t, origins.Nginx),
		commands: []string{"reload()", "cache.clear('test')", "cache.clear{ tag = 'large' }", "cache.clear('org')"},
	}
	for _, port := range []int{origins.NSD.DirectPort, origins.Redis.Port, origins.Nginx.Port, tier.Port} {
		relay := site.StartRelay(t, port)
		r.relays, r.targets = append(r.relays, relay), append(r.targets, relay.Set)
	}
	behind := site.Ports{DNS: r.relays[0].Port, RESP: r.relays[1].Port, HTTP: r.relays[2].Port}
	recursion, servers := startHierarchy(t)
	r.forwarder = startForwarder(t, recursion, r.cert)
	r.targets = append(append(r.targets, servers...), r.forwarder.set, r.quicPath.set, r.files.set)

	config := recursion + r.forwarder.rule + fmt.Sprintf(`
		policy.add(policy.suffix(policy.RECURSE, { 'org' }))
		policy.add(policy.suffix(policy.STUB('127.0.0.1@%d'), { 'test' }))
		net.tls(%q, %q)
		net.listen('127.0.0.1', %d, { kind = 'doq' })
		net.listen('127.0.0.1', %d, { kind = 'http', tls = true, http3 = true })
		cache.size = %d * MB
		modules = { shared_cache = { address = %q }, disk_cache = { path = %q, size = %d * MB } }`,
		behind.DNS, r.cert.CertFile, r.cert.KeyFile, r.secure.DNS, r.secure.HTTP, memoryMB, harness.Addr(r.relays[3].Port), r.files.disk, diskMB,
	) + site.Config(r.ports, behind) + soakSettings + adminListener(r.admin)
	if hooks {
		config += fmt.Sprintf("modules = { 'counter', lookup = { redis = %q, web = 'http://%s' } }", harness.Addr(behind.RESP), harness.Addr(behind.HTTP))
		r.commands = append(r.commands, "modules.load('counter')", "modules.unload('counter') modules.load('counter')")
	}
	r.Hearth = harness.Start(t, config, ownPacing(), harness.Files(map[string]string{"modules/counter.lua": counterModule, "modules/lookup.lua": lookupModule}))
	return r
}

// workloads returns every kind of request, from new clients.
func (r *rig) workloads(timeout time.Duration) (all []*workload, hangUp func()) {
	plain, overHTTP2, overQUIC := site.NewClient(r.t, r.ports, timeout), site.NewClient(r.t, r.ports, timeout), site.NewClient(r.t, r.ports, timeout)
	secureURL, trust := "https://"+harness.Addr(r.secure.HTTP), &tls.Config{RootCAs: r.cert.Pool}
	overHTTP2.UseHTTP(secureURL, &http.Transport{TLSClientConfig: trust.Clone(), ForceAttemptHTTP2: true})
	http3, doq := r.quicPath.http3(trust), r.quicPath.doq(harness.Addr(r.secure.DNS), trust, timeout)
	overQUIC.UseHTTP(secureURL, http3)
	overQUIC.UseDNS(doq.exchange)

	add := func(name string, keys, clients, pauses int, client *site.Client, ask func(*site.Client, int) error) {
		all = append(all, &workload{name: name, keys: keys, clients: clients, pause: time.Duration(pauses) * requestPause, ask: func(n int) error { return ask(client, n) }})
	}
	const some = site.Keys / 10
	add("DNS", site.Keys, 3, 1, plain, (*site.Client).DNS)
	add("DNS over QUIC", some, 2, 5, overQUIC, (*site.Client).DNS)
	add("validated DNS", signedKeys, 3, 5, plain, validated)
	add("validated DNS over QUIC", some, 1, 5, overQUIC, validated)
	add("Redis", site.Keys, 3, 1, plain, (*site.Client).RESP)
	for i := range 2 {
		count := counter(plain.Redis, fmt.Sprint("counter:", i, ":", time.Now().UnixNano()))
		add(fmt.Sprint("Redis counter ", i+1), 1, 1, 5, plain, func(*site.Client, int) error { return count() })
	}
	add("HTTP/1.1", site.Keys, 3, 1, plain, (*site.Client).HTTP)
	add("HTTP/2", some, 2, 5, overHTTP2, (*site.Client).HTTP)
	add("HTTP/3", some, 2, 5, overQUIC, (*site.Client).HTTP)
	if r.hooks {
		add("waits on DNS", some, 2, 5, plain, waitingDNS)
		add("waits on Redis", some, 2, 5, plain, waitingRESP)
		add("waits on HTTP/1.1", some, 2, 5, plain, waitingHTTP)
		add("waits on HTTP/3", some, 1, 5, overQUIC, waitingHTTP)
	}
	add("ranges over HTTP/2", fileCount, 1, 20, overHTTP2, r.files.part)
	add("ranges over HTTP/3", fileCount, 1, 20, overQUIC, r.files.part)
	add("ranges", fileCount, 2, 10, plain, r.files.part)
	add("files", fileCount, 2, 20, plain, r.files.whole)
	return all, func() {
		for _, client := range []*site.Client{plain, overHTTP2, overQUIC} {
			client.Close()
		}
		_ = http3.Close()
		doq.close()
	}
}

// stopBackgroundWork unloads the modules that keep pools of connections busy.
func (r *rig) stopBackgroundWork() { r.Do("modules.unload('predict') modules.unload('shared_cache')") }

// atRest closes the idle connections to the origins first. It leaves out the disk's segments, whose number varies.
func (r *rig) atRest() usage {
	for _, relay := range r.relays {
		relay.Set(site.Dead)
		relay.Set(site.Healthy)
	}
	now := measure(r.t, r.Hearth, r.admin)
	now.descriptors -= r.files.openSegments(r.PID())
	return now
}
