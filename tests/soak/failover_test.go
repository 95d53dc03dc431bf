//go:build linux

package soak_test

import (
	"context"
	"fmt"
	"math/rand/v2"
	"os"
	"strconv"
	"sync"
	"syscall"
	"testing"
	"time"

	"github.com/redis/go-redis/v9"

	"github.com/hearthcache/hearth/tests/internal/harness"
	"github.com/hearthcache/hearth/tests/internal/redisrelay"
	"github.com/hearthcache/hearth/tests/internal/respconn"
	"github.com/hearthcache/hearth/tests/internal/site"
)

// TestSoakOfFailovers has a managed address move between two servers, one of which
// is the primary, while they hang and return. After each fault every kind of client
// must be served by the new primary, and none may be left waiting on the old one.
func TestSoakOfFailovers(t *testing.T) {
	t.Parallel()
	for _, options := range []string{"share = false", "share = true", "replicas = true"} {
		t.Run(options, func(t *testing.T) {
			t.Parallel()
			soakFailovers(t, options)
		})
	}
}

func soakFailovers(t *testing.T, options string) {
	args := []string{"--repl-diskless-sync-delay", "0", "--repl-diskless-sync", "no"}
	primary, standby := harness.StartRedis(t, args...), harness.StartRedis(t, args...)
	endpoint, port, admin := redisrelay.StartEndpoint(t, primary.Addr), harness.Port(t), harness.Port(t)
	h := harness.Start(t, fmt.Sprintf(`net.listen('127.0.0.1', %d, { kind = 'resp' })
		resp.upstream{ %q, timeout = '1s', connect_timeout = '500ms', check_interval = '100ms', %s }
		modules = { query_cache = { enabled = 1, mode = 1, expire = '1m', invalidate = 'tracking' } }`, port, endpoint.Addr, options)+adminListener(admin))
	// ask makes each request as a new client.
	ask := func(command string) string {
		conn := respconn.Dial(t, harness.Addr(port))
		defer conn.Close()
		conn.Send(command)
		reply, _ := conn.Next()
		return reply.String()
	}
	served := func(round int) {
		value := strconv.Itoa(round)
		harness.Eventually(t, "a write reaches the primary", func() bool { return ask("SET written "+value) == "OK" && primary.CLI("get", "written") == value })
		for _, direct := range []string{"before " + value, "after " + value} {
			primary.CLI("set", "direct", direct)
			harness.Eventually(t, "a direct write is seen, and cached", func() bool {
				hits := h.Stat("query_cache.resp.hits")
				return ask("GET direct") == direct && h.Stat("query_cache.resp.hits") > hits
			})
		}
	}
	served(0)
	before := measure(t, h, admin)

	ctx, cancel := context.WithCancel(t.Context())
	var answers tally
	s, client := &soak{t: t, ctx: ctx}, redis.NewClient(&redis.Options{Addr: harness.Addr(port), MaxRetries: -1, ReadTimeout: harness.Patience})
	stop := sync.OnceFunc(func() {
		cancel()
		s.running.Wait()
		_ = client.Close()
	})
	defer stop()
	for i := range 4 {
		// A failover may lose writes, but no client may get another's reply or go unanswered.
		key := fmt.Sprint("own:", i)
		s.repeat(10*requestPause, func(*rand.Rand) {
			got, err := client.SetArgs(context.Background(), key, key, redis.SetArgs{Get: true}).Result()
			if os.IsTimeout(err) || err == nil && got != key {
				err = fmt.Errorf("%w: SET %s GET gave %q, %w", site.ErrWrong, key, got, err)
			}
			answers.judge(t, err)
		})
	}
	rounds := 0
	for end := time.Now().Add(*soakFor / 2); (rounds < 3 || time.Now().Before(end)) && !t.Failed(); {
		rounds++
		subscriber, blocked := respconn.Dial(t, harness.Addr(port)), respconn.Dial(t, harness.Addr(port))
		subscriber.Send("SUBSCRIBE news")
		blocked.Send("BLPOP nothing 0")
		if reply, _ := subscriber.Next(); len(reply.Items) == 0 { // the last fault is not quite over
			_ = subscriber.Close()
		}
		time.Sleep(300 * time.Millisecond)

		old, hangs := primary, rounds%3 == 0
		primary, standby = standby, primary
		primary.CLI("replicaof", "no", "one")
		if hangs {
			old.Signal(syscall.SIGSTOP)
		}
		endpoint.Move(primary.Addr)
		if rounds%3 == 1 { // otherwise it goes on taking writes
			old.CLI("replicaof", "127.0.0.1", strconv.Itoa(primary.Port))
		}
		for _, conn := range []*respconn.Conn{subscriber, blocked} {
			if _, err := conn.Next(); os.IsTimeout(err) {
				t.Errorf("round %d: a client still waits on the old primary", rounds)
			}
			_ = conn.Close()
		}
		served(rounds)
		old.Signal(syscall.SIGCONT)
	}
	stop()

	// Pooled connections are kept for a while, and each has a goroutine.
	const pooled = 16
	var after usage
	defer func() {
		t.Logf("%d failovers, %d right answers, %d failures reported to clients; before, %v; after, %v", rounds, answers.right.Load(), answers.failed.Load(), before, after)
	}()
	harness.Eventually(t, "goroutines and descriptors are given back", func() bool {
		after = measure(t, h, admin)
		return after.goroutines <= before.goroutines+pooled && after.descriptors <= before.descriptors+pooled
	})
}
