package resp_test

import (
	"errors"
	"fmt"
	"io"
	"os"
	"strconv"
	"strings"
	"sync"
	"sync/atomic"
	"syscall"
	"testing"
	"time"

	"github.com/hearthcache/hearth/tests/internal/harness"
	"github.com/hearthcache/hearth/tests/internal/respconn"
)

func TestRedisGoesAwayAndReturns(t *testing.T) {
	t.Parallel()
	p := start(t, "")
	c, subscriber, inTransaction := p.connect(), p.connect(), p.connect()
	c.send("HELLO 3 SETNAME mine", "SELECT 2", "SET unsaved 1")
	c.expect("%...", ok, ok)
	subscriber.do("SUBSCRIBE a")
	inTransaction.want("MULTI", ok)
	blocked, muted := p.connect(), p.connect()
	blocked.send("BLPOP q 0")
	p.waitBlocked(1)
	muted.send("CLIENT REPLY OFF", "INCR n")
	harness.Eventually(t, "the write has run", func() bool { return p.redis.Calls("incr") == 1 })
	p.redis.Stop()

	blocked.expect(failed)
	blocked.want("PING", failed)
	muted.send("INCR n")
	muted.expectClose()
	subscriber.expectClose()
	inTransaction.expectClose()
	c.want("GET k", failed)
	p.connect().want("PING", failed)
	// What follows a SELECT that failed must not run in the wrong database.
	unlucky := p.connect()
	unlucky.send("SELECT 1", "SET k 1")
	unlucky.expect(failed)
	unlucky.expectClose()

	p.redis.Start()
	c.eventually("GET k", "_\r\n")
	c.want("WAIT 0 0", "-ERR cannot tell whether the writes are replicated...")
	c.send("SET k v", "WAIT 0 0")
	c.expect(ok, ":0\r\n")
	if info := c.do("CLIENT INFO"); !strings.Contains(info, " name=mine ") || !strings.Contains(info, " db=2 ") {
		t.Fatalf("the new connection is %q", info)
	}
}

func TestRedisClosesAClient(t *testing.T) {
	t.Parallel()
	p := start(t, cacheAll, "--proto-max-bulk-len", "1mb")
	idle, hitting, blocked, killer := p.connect(), p.connect(), p.connect(), p.connect()
	idle.want("GET k", null)
	hitting.want("PING", pong)
	hitting.want("GET k", null)
	blocked.send("BLPOP q 0")
	p.waitBlocked(1)
	killer.want("CLIENT KILL TYPE normal", ":...")
	for _, c := range []*client{idle, hitting, blocked} {
		c.expectClose()
	}

	killer.want("SET k "+strings.Repeat("v", 1<<20+1), "-ERR Protocol error: invalid bulk length\r\n")
	killer.expectClose()
}

func TestIdleTimeoutCountsHitsAsActivity(t *testing.T) {
	t.Parallel()
	p := start(t, cacheAll, "--timeout", "2")
	plain, identified := p.connect(), p.connect()
	plain.want("GET k", null)
	id := identified.do("CLIENT ID")
	// This one reaches Redis later than the two did, so it is timed out no sooner.
	idle := p.connect()
	idle.want("PING", pong)
	harness.Eventually(t, "the idle client is closed", func() bool {
		plain.want("GET k", null)
		identified.want("GET k", null)
		_ = idle.SetDeadline(time.Now().Add(10 * time.Millisecond))
		_, err := idle.Read(make([]byte, 1))
		return errors.Is(err, io.EOF)
	})
	plain.want("GET k", null)
	identified.want("CLIENT ID", id)
}

func TestWriteIsNeverSentTwice(t *testing.T) {
	t.Parallel()
	redis := harness.StartRedis(t)
	redis.CLI("set", "n", "7000")
	tap := startTap(t, redis.Addr)
	p := startBefore(t, redis, fmt.Sprintf("'%s', { timeout = 1500 }", tap.address), withProxy, "")
	c := p.connect()
	c.want("GET other", null)
	c.want("GET n", bulk("7000"))
	tap.hold(":7001")
	c.send("INCR n", "GET other")
	c.expect("-ERR upstream failed: no reply from Redis in time\r\n", null)
	c.want("GET n", bulk("7001"))
	p.wantCalls("incr", 1)
}

func TestSlowReaderCostsLittleAndDelaysNobody(t *testing.T) {
	t.Parallel()
	const size, reads = 1 << 20, 150
	p := start(t, cacheAll+", exclude = 'uncached'")
	value := strings.Repeat("v", size)
	slow, other := p.connect(), p.connect()
	other.want("MSET uncached "+value+" cached "+value+" last small", ok)
	other.want("GET cached", bulk(value))
	before := resident(t, p)

	slow.raw(strings.Repeat(respconn.Pipeline("GET uncached"), reads) + respconn.Pipeline("GET last") + strings.Repeat(respconn.Pipeline("GET cached"), reads))
	harness.Eventually(t, "Redis has run the reads", func() bool { return p.redis.Calls("get") >= reads+2 })
	other.want("GET last", bulk("small"))
	if grown := resident(t, p) - before; grown > reads*size/3 {
		t.Errorf("memory grew by %d MB", grown>>20)
	}
	slow.expect(bulk(value), bulk(value))
}

func resident(t *testing.T, p *proxy) int {
	t.Helper()
	status, err := os.ReadFile(fmt.Sprintf("/proc/%d/statm", p.PID()))
	if err != nil {
		t.Skip("resident memory cannot be read here")
	}
	pages, _ := strconv.Atoi(strings.Fields(string(status))[1])
	return pages * os.Getpagesize()
}

func TestLimits(t *testing.T) {
	t.Parallel()
	p := start(t, cacheAll)
	waiting := p.connect()
	waiting.raw("*300000000\r\n")
	p.Do("resp.config{ max_bulk = 2000, max_inline = 2000, max_input = 9000, max_cached_reply = 100 }")
	for input, reason := range map[string]string{
		"*1\r\n$2001\r\n":         "invalid bulk length",
		strings.Repeat("x", 2001): "too big inline request",
		"*99\r\n" + strings.Repeat(bulk(strings.Repeat("x", 1000)), 9): "too much pending input",
	} {
		c := p.connect()
		c.raw(respconn.Pipeline("PING") + input)
		c.expect(pong, "-ERR Protocol error: "+reason+"\r\n")
		c.expectClose()
	}

	c, long := p.connect(), strings.Repeat("x", 101)
	c.send("SET k "+long, "GET k", "GET k")
	c.expect(ok, bulk(long), bulk(long))
	p.wantCalls("get", 2)

	p.Do("resp.max_clients = 2")
	p.connect().expect("-ERR max number of clients reached\r\n")
}

func TestReloadKeepsClientsAndEntries(t *testing.T) {
	t.Parallel()
	p := start(t, cacheAll)
	c, subscriber := p.connect(), p.connect()
	c.send("SELECT 1", "GET k")
	c.expect(ok, null)
	subscriber.do("SUBSCRIBE news")

	var stop atomic.Bool
	var load sync.WaitGroup
	busy := p.connect()
	load.Go(func() {
		for n := 1; !stop.Load(); n++ {
			busy.send("MULTI", "INCR n", "EXEC", "PING")
			busy.expect(ok, queued, fmt.Sprintf("*1\r\n:%d\r\n", n), pong)
		}
	})
	for i := range 6 {
		p.WriteConfig(configFor(p.port, fmt.Sprintf("'%s', { timeout = %d * sec }", p.redis.Addr, 30+i/2), cacheAll))
		p.Do("reload()")
		c.want("GET k", null)
	}
	stop.Store(true)
	load.Wait()
	p.wantCalls("get", 1)
	c.want("PUBLISH news m", ":1\r\n")
	subscriber.expect("*3\r\n" + bulk("message") + "...")

	other := harness.StartRedis(t)
	other.CLI("-n", "1", "set", "k", "other")
	p.Do(fmt.Sprintf("resp.upstream('%s', { timeout = 1500 })", other.Addr))
	c.want("GET k", bulk("other"))
	subscriber.want("RESET", "+RESET\r\n")
	subscriber.do("SUBSCRIBE news")
	c.want("PUBLISH news m", ":1\r\n")
	subscriber.read()
	p.Do(fmt.Sprintf("resp.upstream('%s')", p.redis.Addr))
	subscriber.expectClose()
}

func TestShutdownAnswersWhatIsUnderWay(t *testing.T) {
	t.Parallel()
	redis := harness.StartRedis(t)
	tap := startTap(t, redis.Addr)
	p := startBefore(t, redis, patient(tap.address), cacheAll, "")
	busy, idle, blocked, inTransaction := p.connect(), p.connect(), p.connect(), p.connect()
	idle.want("PING", pong)
	inTransaction.want("MULTI", ok)
	blocked.send("BLPOP q 0")
	p.waitBlocked(1)
	tap.hold("slow")
	busy.send("ECHO slow")
	<-tap.caught

	p.Signal(syscall.SIGTERM)
	idle.expectClose()
	blocked.expectClose()
	inTransaction.want("SET k 1", queued)
	inTransaction.want("EXEC", "*1\r\n"+ok)
	tap.release()
	busy.expect(bulk("slow"))
	if code := p.Wait(); code != 0 {
		t.Fatalf("exit code %d", code)
	}
}

func TestConfigMistakes(t *testing.T) {
	t.Parallel()
	for config, cause := range map[string]string{
		"resp.upstream(6379)":                               "takes an address",
		"resp.upstream('127.0.0.1:99999')":                  "port",
		"resp.upstream{ addrss = '127.0.0.1' }":             "did you mean 'address'?",
		"resp.upstream{ '127.0.0.1:1', '127.0.0.1:2' }":     "cluster = {...}",
		"resp.upstream{ '127.0.0.1', cert_file = 'a.pem' }": "go together",
		"resp.upstream{ '127.0.0.1', ca_file = 'no.pem' }":  "no.pem",
		"resp.upstream{ '127.0.0.1', timeout = 5 }":         "timeout must be",
		"resp.upstream = '127.0.0.1'":                       "is a function",
		"resp.max_bulks = 1":                                "did you mean 'max_bulk'?",
		"modules = { query_cache = { mode = 2 } }":          "mode must be a whole number from 0 to 1",
	} {
		if out := harness.Check(t, "\n"+config); out.Code != 1 || !strings.Contains(out.Output(), "config.lua:2") || !strings.Contains(out.Output(), cause) {
			t.Errorf("%s: exit code %d, %s", config, out.Code, out.Output())
		}
	}
}
