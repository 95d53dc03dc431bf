// Package resptopology_test runs Hearth in front of real clusters, replicas and Sentinels.
package resptopology_test

import (
	"fmt"
	"os"
	"regexp"
	"strconv"
	"strings"
	"testing"

	"github.com/hearthcache/hearth/tests/internal/harness"
	"github.com/hearthcache/hearth/tests/internal/respconn"
)

// tracking caches every key for longer than any test waits, so only an invalidation shows a new value.
const tracking = "modules = { query_cache = { enabled = 1, mode = 1, expire = 60000, invalidate = 'tracking' } }"

type proxy struct {
	*harness.Hearth
	port int
	addr string
	// password is given by every client from dial.
	password string
}

// startProxy takes the options of resp.upstream, and more lines of config.
func startProxy(t *testing.T, upstream string, more ...string) *proxy {
	t.Helper()
	port := harness.Port(t)
	config := fmt.Sprintf("net.listen('127.0.0.1', %d, { kind = 'resp' })\nresp.upstream{ %s }\n%s", port, upstream, strings.Join(more, "\n"))
	return &proxy{Hearth: harness.Start(t, config), port: port, addr: harness.Addr(port)}
}

func (p *proxy) dial(t *testing.T) *respconn.Conn {
	t.Helper()
	conn := respconn.Dial(t, p.addr)
	if p.password != "" {
		conn.Expect("AUTH "+p.password, "OK")
	}
	return conn
}

// await repeats a command, each time as a new client, until it gets the reply.
func (p *proxy) await(t *testing.T, command, want string) {
	t.Helper()
	harness.Eventually(t, command+" gives "+want, func() bool {
		conn := respconn.Dial(t, p.addr)
		defer conn.Close()
		if p.password != "" {
			conn.Send("AUTH " + p.password)
			_, _ = conn.Next()
		}
		conn.Send(command)
		reply, err := conn.Next()
		return err == nil && reply.String() == want
	})
}

// awaitCached reads a key until that is a hit.
func (p *proxy) awaitCached(t *testing.T, key, want string) {
	t.Helper()
	conn := p.dial(t)
	harness.Eventually(t, key+" is cached", func() bool {
		before := p.Stat("query_cache.resp.hits")
		return conn.Do("GET "+key).String() == want && p.Stat("query_cache.resp.hits") > before
	})
}

func info(t *testing.T, server *harness.Redis, field string) int {
	t.Helper()
	match := regexp.MustCompile(`\b` + field + `:(\d+)`).FindStringSubmatch(server.CLI("info"))
	if match == nil {
		t.Fatalf("INFO has no %s", field)
	}
	n, _ := strconv.Atoi(match[1])
	return n
}

func awaitBlocked(t *testing.T, server *harness.Redis, clients int) {
	t.Helper()
	harness.Eventually(t, fmt.Sprint(clients, " clients are blocked"), func() bool { return info(t, server, "blocked_clients") == clients })
}

func expectClosed(t *testing.T, conn *respconn.Conn) {
	t.Helper()
	if reply, err := conn.Next(); err == nil || os.IsTimeout(err) {
		t.Fatalf("got %q and %v, want the connection closed", reply.Raw, err)
	}
}

func startReplica(t *testing.T, primary *harness.Redis, args ...string) *harness.Redis {
	t.Helper()
	replica := harness.StartRedis(t, append([]string{"--replicaof", "127.0.0.1", strconv.Itoa(primary.Port)}, args...)...)
	replica.WaitLog("Finished with success")
	return replica
}

func startPrimary(t *testing.T, args ...string) *harness.Redis {
	t.Helper()
	return harness.StartRedis(t, append([]string{"--repl-diskless-sync-delay", "0", "--repl-diskless-sync", "no"}, args...)...)
}
