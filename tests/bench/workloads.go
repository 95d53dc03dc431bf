//go:build linux

package main

import (
	"strconv"
	"time"
)

// A workload is one table of the report.
type workload struct {
	name, about string
	protocol    protocol
	// load sends traffic for about the duration.
	load func(l *lab, s *server, d time.Duration) (traffic, error)
	// missShare is the part of the requests that has to reach the origin.
	missShare float64
	// iterates lets a miss take more than one query, so that the origin's share is a result and only has a floor.
	iterates bool
	// hotKey marks hits that depend on query_cache having found the key hot, or having filled.
	hotKey bool
	// The first contender is Hearth. It aims at target times the rival's requests per CPU-second.
	contenders []contender
	rival      string
	target     float64
	// startUp times new processes instead of loading one.
	startUp bool
	// onDisk gives the servers a folder on a real file system.
	onDisk bool
	// once, if set, takes the place of load and of the rounds.
	once func(l *lab, p protocol, s, origin *server) ([]figure, error)
}

// A protocol is what workloads have in common.
type protocol struct {
	origin contender
	// prepare, if set, runs before the origin starts, and undo after the workload, even if it fails.
	prepare func() (undo func(), err error)
	// originRequests is the origin's running count.
	originRequests func(origin *server) (float64, error)
	// ask makes one request and checks the answer.
	ask func(port int) error
	// stock, if set, puts data in the origin, and warm in a new server's cache.
	stock     func(origin *server) error
	warm      func(l *lab, s *server) error
	generator string // as in packages.txt
}

// A contender is a way to run a server.
type contender struct {
	name   string
	debian string // as in packages.txt
	// command runs in a folder that holds all of configs/. In both, @PORT@, @ORIGIN@ and @DIR@ are filled in.
	command []string
	env     []string
	// lua, for Hearth only, follows its common settings.
	lua    string
	binary string
	// names is how many DNS names the server is filled with and asked for.
	names int
	// relays marks a proxy without a cache, whose every request has to reach the origin.
	relays bool
}

const (
	clients   = 50
	someNames = 10_000
	manyNames = 1_000_000

	trivialHook = `
package.preload.trivial = function() return { hooks = { request = function(req) end } } end
modules.load('trivial')
`
	// Start-up is timed with every front end and module in use. DNS tells when the server is up.
	allProtocols = `
net.listen('127.0.0.1', @PORT@ + 1, { kind = 'resp' })
net.listen('127.0.0.1', @PORT@ + 2, { kind = 'http' })
resp.upstream('127.0.0.1:9')
remap.add('/', 'http://127.0.0.1:9/')
modules = { query_cache = { enabled = 1 }, cache_promote = { policy = 'lru' } }
`
)

func hearth(name, protocol, extra string) contender {
	return contender{name: name, lua: "dofile('hearth-" + protocol + ".lua')\n" + extra}
}

func peer(name, debianPackage string, command ...string) contender {
	return contender{name: name, debian: command[0] + " " + debianPackage, command: command}
}

func nginx(config string) contender {
	return peer("nginx", "nginx", "nginx", "-p", "@DIR@", "-c", config, "-e", "stderr", "-g", "daemon off; user root; pid nginx.pid;")
}

func dnsdist(entries int) contender {
	c := peer("dnsdist", "dnsdist", "dnsdist", "--supervised", "--disable-syslog", "-C", "dnsdist.conf")
	c.env = []string{"ENTRIES=" + strconv.Itoa(entries)}
	return c
}

func redis() contender { return peer("redis", "redis-server", "redis-server", "redis.conf") }

func withNames(names int, contenders ...contender) []contender {
	for i := range contenders {
		contenders[i].names = names
	}
	return contenders
}

func workloads() []workload {
	var (
		unbound   = peer("unbound", "unbound", "unbound", "-c", "unbound.conf")
		kresd     = peer("kresd", "knot-resolver", "kresd", "-n", "-c", "@DIR@/kresd.conf", "@DIR@")
		twemproxy = peer("twemproxy", "nutcracker", "nutcracker", "-c", "twemproxy.yml", "-a", "127.0.0.1", "-s", "22222")
		varnish   = peer("varnish", "varnish", "varnishd", "-F", "-j", "none", "-n", "@DIR@/varnish", "-T", "none",
			"-a", "127.0.0.1:@PORT@", "-b", "127.0.0.1:@ORIGIN@", "-s", "malloc,1g", "-p", "thread_pools=1")
		ats = peer("trafficserver", "trafficserver", "traffic_server")

		onDNS, onRESP, onHTTP = hearth("hearth", "dns", ""), hearth("hearth", "resp", ""), hearth("hearth", "http", "")
		dns, resp, http       = dnsProtocol(), respProtocol(), httpProtocol()
	)
	twemproxy.relays = true
	ats.env = []string{"PROXY_CONFIG_CONFIG_DIR=@DIR@"}
	return append([]workload{
		{
			name: "dns-hit", about: "DNS hits among 10,000 names, 128 client sockets", protocol: dns, load: askKnownNames,
			contenders: withNames(someNames, onDNS, dnsdist(10*someNames), unbound, kresd),
			rival:      "dnsdist", target: 1.15,
		},
		{
			name: "dns-miss", about: "DNS, every name new", protocol: dns, load: askNewNames, missShare: 1,
			contenders: []contender{onDNS, dnsdist(4 * manyNames), unbound, kresd},
			rival:      "dnsdist", target: 0.9,
		},
		{
			name: "dns-rules", about: "DNS hits behind 20,000 rules, behind 20,000 views, and behind none", protocol: dns, load: askKnownNames,
			contenders: withNames(someNames, hearth("hearth", "dns", manyRules), hearth("hearth-views", "dns", manyViews), hearth("hearth-plain", "dns", "")),
			rival:      "hearth-plain", target: 0.8,
		},
		{
			name: "dns-million", about: "DNS hits among a million names, and among 10,000", protocol: dns, load: askKnownNames,
			contenders: append(withNames(manyNames, onDNS), withNames(someNames, hearth("hearth-10k", "dns", ""))...),
			rival:      "hearth-10k", target: 0.8,
		},
		{
			name: "resp-get", about: "GET hits among 10,000 keys of 100 bytes, 50 clients", protocol: resp, load: getKeys(cachedKeys, 1), hotKey: true,
			contenders: []contender{hearth("hearth", "resp", everyKey), redis(), twemproxy},
			rival:      "redis", target: 1.15,
		},
		{
			name: "resp-pipeline", about: "the same in pipelines of 16", protocol: resp, load: getKeys(cachedKeys, 16), hotKey: true,
			contenders: []contender{hearth("hearth", "resp", everyKey), redis(), twemproxy, hearth("hearth-lua", "resp", everyKey+trivialHook)},
			rival:      "redis", target: 1.3,
		},
		{
			name: "resp-hot", about: "GET of one hot key, with default options", protocol: resp, load: getKeys(1, 1), hotKey: true,
			contenders: []contender{onRESP, redis()},
			rival:      "redis", target: 1.15,
		},
		{
			name: "resp-miss", about: "GET among 100,000 cold keys, passed through", protocol: resp, load: getKeys(redisKeys, 1), missShare: 1,
			contenders: []contender{hearth("hearth", "resp", sharing), twemproxy, hearth("hearth-unshared", "resp", "")},
			rival:      "twemproxy", target: 1,
		},
		{
			name: "http-hit", about: "HTTP/1.1 hits among 10,000 pages of 1 KB, 50 connections", protocol: http, load: getPages("http", 0),
			contenders: []contender{onHTTP, nginx("nginx.conf"), varnish, ats},
			rival:      "nginx", target: 1.4,
		},
		{
			name: "http-hook", about: "the same with a response hook that sets a header, and without", protocol: http, load: getPages("http", 0),
			contenders: []contender{hearth("hearth", "http", responseHook), hearth("hearth-plain", "http", "")},
			rival:      "hearth-plain", target: 0.75,
		},
		{
			name: "http-rules", about: "the same behind 20,000 other rules, and without", protocol: http, load: getPages("http", 0),
			contenders: []contender{{name: "hearth", lua: manyRemapRules + onHTTP.lua}, hearth("hearth-plain", "http", "")},
			rival:      "hearth-plain", target: 0.8,
		},
		{
			name: "http-tls", about: "the same hits over TLS 1.3", protocol: httpsProtocol(), load: getPages("https", 0),
			contenders: []contender{hearth("hearth", "http", overTLS), nginx("nginx-tls.conf")},
		},
		{
			name: "http-h2", about: "the same over HTTP/2, 5 streams on each of 10 connections", protocol: httpsProtocol(), load: getPagesOverHTTP2,
			contenders: []contender{hearth("hearth", "http", overTLS), nginx("nginx-tls.conf")},
		},
		{
			name: "http-mix", about: "HTTP/1.1, every tenth URL new", protocol: http, load: getPages("http", 10), missShare: 0.1,
			contenders: []contender{onHTTP, nginx("nginx.conf"), varnish, ats},
			rival:      "nginx", target: 1.1,
		},
		{
			name: "http-miss", about: "HTTP/1.1, every URL new; Varnish stores each, the others wait for a second request", protocol: http,
			load: getPages("http", 1), missShare: 1,
			contenders: []contender{onHTTP, nginx("nginx.conf"), varnish},
			rival:      "nginx", target: 0.85,
		},
		{
			name: "start-up", about: "from exec to the first DNS answer", protocol: dns, startUp: true,
			contenders: []contender{hearth("hearth", "dns", allProtocols), dnsdist(10 * someNames), unbound, kresd},
		},
	}, append(resolverWorkloads(), diskWorkloads()...)...)
}
