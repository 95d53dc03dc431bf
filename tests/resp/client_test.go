// Package resp_test tries the Redis proxy and query_cache in the real binary, in front of a real Redis.
package resp_test

import (
	"fmt"
	"io"
	"net"
	"strconv"
	"strings"
	"testing"
	"time"

	"github.com/hearthcache/hearth/tests/internal/harness"
	"github.com/hearthcache/hearth/tests/internal/respconn"
)

// Module settings under which an entry outlasts any test.
const (
	cacheAll     = "enabled = 1, mode = 1, expire = 60000"
	withProxy    = cacheAll + ", invalidate = 'proxy'"
	withTracking = cacheAll + ", invalidate = 'tracking'"
)

// proxy is Hearth in front of one Redis.
type proxy struct {
	*harness.Hearth
	t     testing.TB
	redis *harness.Redis
	port  int
}

func configFor(port int, upstream, module string) string {
	return fmt.Sprintf("net.listen('127.0.0.1', %d, { kind = 'resp' })\nresp.upstream(%s)\nmodules = { query_cache = { %s } }\n", port, upstream, module)
}

// patient is an upstream whose timeout no loaded machine reaches.
func patient(address string) string { return fmt.Sprintf("'%s', { timeout = 40 * sec }", address) }

func start(t testing.TB, module string, redisArgs ...string) *proxy {
	t.Helper()
	redis := harness.StartRedis(t, redisArgs...)
	return startBefore(t, redis, patient(redis.Addr), module, "")
}

func startBefore(t testing.TB, redis *harness.Redis, upstream, module, more string) *proxy {
	t.Helper()
	p := &proxy{t: t, redis: redis, port: harness.Port(t)}
	p.Hearth = harness.Start(t, configFor(p.port, upstream, module)+more)
	if strings.Contains(module, "tracking") {
		p.WaitStat("resp.tracking", 1)
	}
	return p
}

func (p *proxy) connect() *client { return dial(p.t, harness.Addr(p.port)) }

func (p *proxy) wantCalls(command string, want int) {
	p.t.Helper()
	if got := p.redis.Calls(command); got != want {
		p.t.Fatalf("Redis has run %s %d times, want %d", command, got, want)
	}
}

func (p *proxy) waitBlocked(clients int) {
	p.t.Helper()
	harness.Eventually(p.t, fmt.Sprintf("%d clients are blocked", clients), func() bool {
		return strings.Contains(p.redis.CLI("info", "clients"), fmt.Sprintf("blocked_clients:%d\r", clients))
	})
}

// client speaks in bytes, so that tests see exactly what was sent.
type client struct {
	*respconn.Conn
	t testing.TB
}

func dial(t testing.TB, address string) *client {
	t.Helper()
	return &client{respconn.Dial(t, address), t}
}

func newClient(t testing.TB, conn net.Conn) *client { return &client{respconn.New(t, conn), t} }

func bulk(text string) string { return "$" + strconv.Itoa(len(text)) + "\r\n" + text + "\r\n" }

func (c *client) raw(data string) {
	c.t.Helper()
	_ = c.SetDeadline(time.Now().Add(harness.Patience))
	if _, err := io.WriteString(c, data); err != nil {
		c.t.Fatal(err)
	}
}

func (c *client) send(commands ...string) {
	c.t.Helper()
	c.raw(respconn.Pipeline(commands...))
}

func (c *client) read() string {
	c.t.Helper()
	_ = c.SetDeadline(time.Now().Add(harness.Patience))
	value, err := c.Next()
	if err != nil {
		c.t.Fatalf("after %.200q: %v", value.Raw, err)
	}
	return value.Raw
}

func (c *client) do(command string) string {
	c.t.Helper()
	c.send(command)
	return c.read()
}

// expect reads replies. A wanted one that ends in "..." is a prefix.
func (c *client) expect(replies ...string) {
	c.t.Helper()
	for _, want := range replies {
		got := c.read()
		if prefix, partial := strings.CutSuffix(want, "..."); got != want && (!partial || !strings.HasPrefix(got, prefix)) {
			c.t.Fatalf("got %.200q, want %.200q", got, want)
		}
	}
}

func (c *client) want(command, reply string) {
	c.t.Helper()
	c.send(command)
	c.expect(reply)
}

func (c *client) eventually(command, reply string) {
	c.t.Helper()
	harness.Eventually(c.t, fmt.Sprintf("%s gives %q", command, reply), func() bool { return c.do(command) == reply })
}

// rest returns all that comes before the connection is closed.
func (c *client) rest() string {
	c.t.Helper()
	_ = c.SetDeadline(time.Now().Add(harness.Patience))
	data, err := io.ReadAll(c)
	if failure, isNet := err.(net.Error); isNet && failure.Timeout() { //nolint:errorlint // it is not wrapped
		c.t.Fatalf("the connection stayed open after %.300q", data)
	}
	return string(data)
}

func (c *client) expectClose() {
	c.t.Helper()
	if rest := c.rest(); rest != "" {
		c.t.Fatalf("got %.200q before the close", rest)
	}
}

const (
	ok     = "+OK\r\n"
	pong   = "+PONG\r\n"
	queued = "+QUEUED\r\n"
	null   = "$-1\r\n"
	failed = "-ERR upstream failed: ..."
)
