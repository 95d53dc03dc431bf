// Package demo supplies what `hearth demo` puts around an ordinary server: origins, a config and clients.
// All of it stays on loopback and inside the process.
package demo

import (
	"errors"
	"fmt"
	"net"
	"strconv"
)

const loopback = "127.0.0.1"

// Demo is a set of running origins, and the ports on which Hearth is to serve them.
type Demo struct {
	origins *origins
	ports   ports
}

type ports struct{ dns, resp, http, dashboard int }

// Start starts the origins. Hearth gets its customary ports, or others where those are taken.
func Start() (*Demo, error) {
	origins, err := startOrigins()
	if err != nil {
		return nil, fmt.Errorf("starting the demo's origins: %w", err)
	}
	d := &Demo{origins: origins, ports: ports{dns: 5300, resp: 6380, http: 8080, dashboard: 8453}}
	for _, port := range []*int{&d.ports.dns, &d.ports.resp, &d.ports.http, &d.ports.dashboard} {
		stream, packets, err := listenNear(*port)
		if err != nil {
			d.Close()
			return nil, err
		}
		*port = portOf(stream)
		_ = stream.Close()
		_ = packets.Close()
	}
	return d, nil
}

// Close stops the origins.
func (d *Demo) Close() { d.origins.close() }

// Config is the Lua config that puts Hearth in front of the origins.
func (d *Demo) Config() string {
	return fmt.Sprintf(`net.listen('127.0.0.1', %d)
net.listen('127.0.0.1', %d, { kind = 'resp' })
net.listen('127.0.0.1', %d, { kind = 'http' })
net.listen('127.0.0.1', %d, { kind = 'webmgmt' })

cache.size = 12 * MB
cache.persist = false

-- The demo's root and its zones are in memory, and their key is the trust anchor.
resolver.config({ recurse = true, validate = true })
policy.add(policy.suffix(policy.STUB('127.0.0.1@%d'), { 'demo.test' }))
resp.upstream('%s')
remap.add('/', 'http://%s/')

-- Scaled down, so that every module has acted within a minute.
modules = {
  predict       = { window = %d / 60, period = %d },
  query_cache   = { enabled = 1, hot_qps = 20 },
  cache_promote = { policy = 'lru', hits = 3, stats_enable_with_id = 'demo' },
}
`, d.ports.dns, d.ports.resp, d.ports.http, d.ports.dashboard,
		d.origins.dnsPort, d.origins.redis.Addr(), d.origins.httpAddress, windowSeconds, windowsPerPeriod)
}

// Guide tells the user what is running and what to try.
func (d *Demo) Guide(configPath, socketPath string) string {
	return fmt.Sprintf(`Hearth is caching three built-in origins, and sending itself a little traffic.

  Dashboard  http://127.0.0.1:%d/
  Config     %s
  Control    %s

Try these in another terminal:

  # predict renews this record before it expires, so nobody waits for the origin
  dig @127.0.0.1 -p %d www.demo.test
  # resolved from the demo's own root: the first has the flag ad, the second fails and says why
  dig @127.0.0.1 -p %[4]d www.signed.example
  dig @127.0.0.1 -p %[4]d www.expired.example
  # query_cache finds the hot keys by itself
  redis-cli -p %[5]d GET leaderboard
  redis-cli -p %[5]d QUERYCACHE KEYS
  # cache_promote stores a page on its third request: repeat it and watch Cache-Status
  curl -i http://127.0.0.1:%d/hello

Try these in the Lua console:

  predict.upcoming(3)
  predict.follows('news.sites.demo.test')
  resolver.trace('www.signed.example')
  cache.explain('www.demo.test')
  stats.list('predict')
  query_cache.config({ expire = 5000 })
  help()
  quit()

`, d.ports.dashboard, configPath, socketPath, d.ports.dns, d.ports.resp, d.ports.http)
}

// listenNear binds one port for TCP and UDP: the preferred one if it can, otherwise any.
func listenNear(preferred int) (net.Listener, net.PacketConn, error) {
	var last error
	for attempt, port := 0, preferred; attempt < 20; attempt, port = attempt+1, 0 {
		stream, err := net.Listen("tcp", address(port))
		if err != nil {
			last = err
			continue
		}
		packets, err := net.ListenPacket("udp", stream.Addr().String())
		if err == nil {
			return stream, packets, nil
		}
		last = errors.Join(err, stream.Close())
	}
	return nil, nil, fmt.Errorf("no free port on %s: %w", loopback, last)
}

func address(port int) string { return net.JoinHostPort(loopback, strconv.Itoa(port)) }

func portOf(listener net.Listener) int { return listener.Addr().(*net.TCPAddr).Port }
