//go:build linux

// Package soak_test puts the server through faults and floods. The flags make it as long and as large as wanted:
//
//	go test ./tests/soak -v -timeout 20m -soak 10m -cache-mb 300
package soak_test

import (
	"context"
	"errors"
	"flag"
	"fmt"
	"math/rand/v2"
	"net"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/redis/go-redis/v9"

	"github.com/hearthcache/hearth/tests/internal/harness"
	"github.com/hearthcache/hearth/tests/internal/site"
)

var (
	soakFor = flag.Duration("soak", 8*time.Second, "how long the faults go on")
	seed    = flag.Uint64("seed", 1, "chooses the faults and the requests")
)

const (
	// keptForPrefetch is how many idle connections to Redis Hearth keeps; it finds them closed only when it next needs one.
	keptForPrefetch = 4
	clientTimeout   = 500 * time.Millisecond
	// requestPause leaves processor time for the origins and for other tests.
	requestPause = time.Millisecond

	soakModules = `
		cache.size = 6 * MB
		cache.min_ttl(0)
		cache.save_interval = 1
		modules = { 'serve_stale', 'counter', predict = { window = 0.05, period = 4, protocols = { 'dns', 'resp', 'http' } } }`
	counterModule = `
		local M = { hooks = {}, seen = 0 }
		function M.init() event.recurrent(100, function() M.seen = 0 end) end
		function M.hooks.request(req) M.seen = M.seen + #req.name end
		function M.hooks.evict(entry) M.seen = M.seen + entry.size end
		return M`
)

// soak is one run. Every goroutine of it ends with ctx.
type soak struct {
	t             *testing.T
	ctx           context.Context
	running       sync.WaitGroup
	streams       uint64
	right, failed atomic.Int64
}

// repeat calls step until the run ends, with a source of chance of its own.
func (s *soak) repeat(pause time.Duration, step func(*rand.Rand)) {
	s.streams++
	random := rand.New(rand.NewPCG(*seed, s.streams))
	s.running.Go(func() {
		for ; s.ctx.Err() == nil && !s.t.Failed(); time.Sleep(pause) {
			step(random)
		}
	})
}

func (s *soak) judge(err error) {
	switch {
	case errors.Is(err, site.ErrWrong):
		s.t.Error(err)
	case err != nil:
		s.failed.Add(1)
	default:
		s.right.Add(1)
	}
}

// counter returns a check that a write is seen by the next read, and is never carried out twice.
func counter(client *redis.Client, key string) func() error {
	var sent, acknowledged int64
	return func() error {
		ctx := context.Background()
		sent++
		written, err := client.Incr(ctx, key).Result()
		if err != nil {
			return err
		}
		if written <= acknowledged || written > sent {
			return fmt.Errorf("%w: INCR number %d of %s gave %d after %d", site.ErrWrong, sent, key, written, acknowledged)
		}
		acknowledged = written
		for range 2 {
			if read, err := client.Get(ctx, key).Int64(); err != nil && !errors.Is(err, redis.Nil) {
				return err
			} else if read < acknowledged || read > sent {
				return fmt.Errorf("%w: GET %s gave %d after INCR gave %d", site.ErrWrong, key, read, acknowledged)
			}
		}
		return nil
	}
}

// misbehave is a client that sends part or all of its requests, reads nothing and vanishes.
func misbehave(random *rand.Rand, ports site.Ports) {
	target := []struct {
		port    int
		request string
	}{
		{ports.DNS, "\x00\x19\x12\x34\x01\x00\x00\x01\x00\x00\x00\x00\x00\x00\x02h1\x04test\x00\x00\x01\x00\x01"},
		{ports.RESP, "*2\r\n$3\r\nGET\r\n$5\r\nkey:1\r\n"},
		{ports.RESP, "BLPOP nothing 0\r\n"},
		{ports.RESP, "SUBSCRIBE news\r\n"},
		{ports.HTTP, fmt.Sprintf("GET %s HTTP/1.1\r\nHost: %s\r\n\r\n", site.Path(10*random.IntN(site.Keys/10)), site.Host)},
	}[random.IntN(5)]
	conn, err := net.DialTimeout("tcp", harness.Addr(target.port), clientTimeout)
	if err != nil {
		return
	}
	defer conn.Close()
	_ = conn.SetDeadline(time.Now().Add(clientTimeout))
	for range random.IntN(50) {
		_, _ = conn.Write([]byte(target.request))
	}
	_, _ = conn.Write([]byte(target.request[:random.IntN(len(target.request))]))
	time.Sleep(time.Duration(random.IntN(200)) * time.Millisecond)
	_ = conn.(*net.TCPConn).SetLinger(random.IntN(2) - 1) // a reset or a plain close
}

func TestSoak(t *testing.T) {
	origins, ports, admin := site.Start(t), site.NewPorts(t), harness.Port(t)
	tier := harness.StartRedis(t)
	var relays []*site.Relay
	for _, port := range []int{origins.NSD.DirectPort, origins.Redis.Port, origins.Nginx.Port, tier.Port} {
		relays = append(relays, site.StartRelay(t, port))
	}
	config := site.Config(ports, site.Ports{DNS: relays[0].Port, RESP: relays[1].Port, HTTP: relays[2].Port}) + soakModules + adminListener(admin) +
		fmt.Sprintf("modules = { shared_cache = { address = %q } }", harness.Addr(relays[3].Port))
	h := harness.Start(t, config, harness.File("modules/counter.lua", counterModule))
	// atRest has every key answered rightly, and then stops the modules that keep pools of connections busy.
	atRest := func() {
		client := site.NewClient(t, ports, harness.Patience)
		for protocol, ask := range client.Protocols() {
			n := 0
			harness.Eventually(t, protocol+" answers every key", func() bool {
				for n < site.Keys && ask(n) == nil {
					n++
				}
				return n == site.Keys
			})
		}
		client.Close()
		h.Do("modules.unload('predict') modules.unload('shared_cache')")
	}
	withoutPools := func() usage {
		for _, relay := range relays {
			relay.Set(site.Dead)
			relay.Set(site.Healthy)
		}
		return measure(t, h, admin)
	}
	atRest()
	h.WaitStat("snapshot.saves", 1) // the journal stays open from now on
	before := withoutPools()
	h.Do("reload()")

	ctx, cancel := context.WithTimeout(t.Context(), *soakFor)
	defer cancel()
	s, client := &soak{t: t, ctx: ctx}, site.NewClient(t, ports, clientTimeout)
	for i := range 4 {
		for _, ask := range client.Protocols() {
			s.repeat(requestPause, func(random *rand.Rand) { s.judge(ask(random.IntN(1 + random.IntN(site.Keys)))) })
		}
		count := counter(client.Redis, fmt.Sprint("counter:", i))
		s.repeat(5*requestPause, func(*rand.Rand) { s.judge(count()) })
		s.repeat(requestPause, func(random *rand.Rand) { misbehave(random, ports) })
	}
	var faults, commands int
	commandList := []string{"reload()", "modules.load('counter')", "modules.unload('counter') modules.load('counter')", "cache.clear('test')", "cache.clear{ tag = 'large' }"}
	for random := rand.New(rand.NewPCG(*seed, 0)); ctx.Err() == nil && !t.Failed(); time.Sleep(100 * time.Millisecond) {
		fault := site.Healthy
		if random.IntN(4) == 0 {
			fault = 1 + site.Fault(faults%int(site.FaultCount-1))
			faults++
		}
		relays[random.IntN(len(relays))].Set(fault)
		if random.IntN(5) == 0 {
			h.Do(commandList[commands%len(commandList)])
			commands++
		}
	}
	for _, relay := range relays {
		relay.Set(site.Healthy)
	}
	s.running.Wait()
	client.Close()

	h.Do("cache.clear()") // recovery means that the origins are reached again
	atRest()
	var after usage
	defer func() {
		t.Logf("%d right answers, %d failures reported to clients, %d faults, %d reloads and purges; before %+v, after %+v",
			s.right.Load(), s.failed.Load(), faults, commands, before, after)
		if t.Failed() {
			t.Log(harness.Curl(t, "http://"+harness.Addr(admin)+"/debug/pprof/goroutine?debug=1").Body)
			t.Log(harness.Tool(t, "ls", "-l", fmt.Sprintf("/proc/%d/fd", h.PID())).Stdout)
		}
	}()
	harness.Eventually(t, "goroutines and descriptors are given back", func() bool {
		after = withoutPools()
		return after.goroutines <= before.goroutines && after.descriptors <= before.descriptors+keptForPrefetch
	})
	if s.right.Load() == 0 || s.failed.Load() == 0 {
		t.Error("the run needs both answers and failures to mean anything")
	}
}
