package resp_test

import (
	"crypto/tls"
	"fmt"
	"net"
	"regexp"
	"strconv"
	"strings"
	"testing"

	"github.com/hearthcache/hearth/tests/internal/harness"
	"github.com/hearthcache/hearth/tests/internal/respconn"
)

// conversations each end with the server closing the connection.
func conversations() map[string]string {
	quit := func(commands ...string) string { return respconn.Pipeline(append(commands, "QUIT")...) }
	return map[string]string{
		"arity errors":  quit("MGET", "MSET a 1 b", "PING", "GET", "GET a b", "NOSUCH x", "CLIENT", "CONFIG GET", "CONFIG SET", "RESET x"),
		"protocols":     quit("GET k", "HELLO 3", "GET k", "HELLO 4", "GET k", "HELLO 2", "GET k", "ZADD z 1 a", "ZRANGE z 0 -1 WITHSCORES", "HELLO 3", "ZRANGE z 0 -1 WITHSCORES"),
		"databases":     quit("SET k 0", "GET k", "SELECT 1", "GET k", "SELECT 99", "GET k", "SET k 1", "GET k", "SWAPDB 0 1", "GET k", "RESET", "GET k", "FLUSHDB", "GET k"),
		"hits in order": quit("MSET a 1 b 2", "RESET", "GET a", "GET a", "INCR n", "GET a", "get b", "GET a", "INCR a", "GET a", "MGET a b", "DEL b", "MGET a b"),
		"inline":        "PING\r\n\r\nSET k \"a b\\x41\\n\"\nGET k\r\n*0\r\n*-1\r\necho 'it\\'s'\r\n  get\tk  \r\nquit\r\n",
		"transactions": quit("SET k 1", "GET k", "MULTI", "GET k", "SET k 2", "SELECT 1", "HELLO 3", "GET k", "EXEC", "GET k", "SELECT 0", "GET k",
			"MULTI", "SELECT 2", "DISCARD", "GET k", "MULTI", "NOSUCH", "SELECT 2", "EXEC", "GET k", "EXEC", "MULTI", "MULTI", "WATCH k", "EXEC",
			"WATCH k", "SET k 3", "MULTI", "SELECT 2", "EXEC", "GET k", "MULTI", "SET k 4", "RESET", "GET k", "MULTI", "BLPOP q 0", "EXEC x", "GET k"),
		"subscriptions": quit("GET k", "UNSUBSCRIBE", "SUBSCRIBE", "SUBSCRIBE a b", "PSUBSCRIBE p*", "SSUBSCRIBE s", "GET k", "PING", "PUNSUBSCRIBE",
			"UNSUBSCRIBE a x", "UNSUBSCRIBE", "GET k", "SUNSUBSCRIBE", "GET k", "RPUSH l message a b", "LRANGE l 0 -1", "SUBSCRIBE a", "RESET", "GET k"),
		"pushes":             quit("HELLO 3", "SUBSCRIBE a", "GET k", "PUBLISH a m", "GET k", "MULTI", "PUBLISH a n", "GET k", "EXEC", "GET k", "UNSUBSCRIBE", "GET k"),
		"subscribe in MULTI": quit("MULTI", "SUBSCRIBE a b", "PING", "EXEC", "PING", "UNSUBSCRIBE a b", "GET k"),
		"reply modes": respconn.Pipeline("GET k", "CLIENT REPLY SKIP", "GET k", "ECHO 1", "CLIENT REPLY OFF", "SET k 1", "GET k", "CLIENT REPLY SKIP", "CLIENT REPLY NO",
			"CLIENT REPLY ON", "GET k", "CLIENT REPLY SKIP", "CLIENT REPLY SKIP", "ECHO 2", "ECHO 3", "CLIENT REPLY SKIP") + "\r\n" +
			quit("ECHO 4", "CLIENT REPLY SKIP", "SUBSCRIBE a", "UNSUBSCRIBE", "CLIENT REPLY OFF", "RESET", "ECHO 5", "REPLCONF ACK 0", "GET k"),
		"QUIT behind a block": quit("BLPOP q 0.05", "GET k"),
		"own tracking":        quit("HELLO 3", "GET k", "CLIENT TRACKING ON", "GET k", "SET k 1", "GET k", "CLIENT TRACKING OFF", "GET k"),
		"scripts":             quit("GET k", "EVAL return(redis.call('set',KEYS[1],'v')) 1 k", "GET k", "EVALSHA 00 0", "EVAL return{1,{2,{3}},'x'} 0"),
		"odd types":           quit("HELLO 3", "DEBUG PROTOCOL attrib", "DEBUG PROTOCOL push", "DEBUG PROTOCOL bignum", "DEBUG PROTOCOL verbatim", "DEBUG PROTOCOL set", "GET k"),
		"huge bulk":           respconn.Pipeline("PING") + "*1\r\n$9223372036854775807\r\n",
		"huge count":          respconn.Pipeline("PING") + "*3000000000\r\n",
		"no dollar":           respconn.Pipeline("GET k") + "*1\r\n+x\r\n",
		"open quote":          respconn.Pipeline("GET k") + "GET \"k\r\n",
		"a browser":           "POST / HTTP/1.1\r\n",
	}
}

// Each conversation goes straight to Redis, then through the proxy on the fast
// path, under TLS, and a byte at a time in both directions.
func TestBytesAreThoseOfRedis(t *testing.T) {
	t.Parallel()
	redis := harness.StartRedis(t, "--enable-debug-command", "yes")
	tap, cert, securePort := startTap(t, redis.Addr), harness.NewCert(t), harness.Port(t)
	p := startBefore(t, redis, patient(tap.address), withProxy,
		fmt.Sprintf("net.tls(%q, %q)\nnet.listen('127.0.0.1', %d, { kind = 'resp', tls = true })", cert.CertFile, cert.KeyFile, securePort))
	clientID := regexp.MustCompile(`id\r\n:\d+`)
	janitor := p.connect()
	talk := func(c *client, pieces ...string) string {
		janitor.want("FLUSHALL", ok)
		tap.bytewise.Store(len(pieces) > 1)
		for _, piece := range pieces {
			_, _ = c.Write([]byte(piece)) // the server may have closed already
		}
		return clientID.ReplaceAllString(c.rest(), "")
	}
	for name, input := range conversations() {
		want := talk(dial(t, redis.Addr), input)
		secure, err := tls.Dial("tcp", harness.Addr(securePort), &tls.Config{RootCAs: cert.Pool})
		if err != nil {
			t.Fatal(err)
		}
		for way, got := range map[string]string{
			"whole": talk(p.connect(), input), "TLS": talk(newClient(t, secure), input), "bytewise": talk(p.connect(), strings.Split(input, "")...),
		} {
			if got != want {
				t.Errorf("%s, %s:\n got %q\nwant %q", name, way, got, want)
			}
		}
	}
	if p.Stat("resp.requests.hit") == 0 {
		t.Error("the cache took no part")
	}
}

func TestBlockingCommands(t *testing.T) {
	t.Parallel()
	redis := harness.StartRedis(t)
	p := startBefore(t, redis, fmt.Sprintf("'%s', { timeout = 1500 }", redis.Addr), withProxy, "")
	waiter, leaver, other := p.connect(), p.connect(), p.connect()
	other.want("GET k", null)

	leaver.send("BLPOP q 0", "SELECT 1", "PING")
	p.waitBlocked(1)
	_ = leaver.Close()
	p.waitBlocked(0)

	waiter.want("MULTI", ok)
	waiter.send("EXEC", "BLPOP q 0", "GET k")
	waiter.expect("*0\r\n")
	other.want("BLPOP nothing 2", "*-1\r\n") // outlasts the timeout, for both
	other.want("SET k new", ok)
	other.want("RPUSH q a b", ":2\r\n")
	waiter.expect("*2\r\n"+bulk("q")+bulk("a"), bulk("new"))

	waiter.send("BLPOP q 0", "BLPOP q 0")
	_ = waiter.Conn.Conn.(*net.TCPConn).CloseWrite()
	waiter.expect("*2\r\n" + bulk("q") + bulk("b"))
	waiter.expectClose()
}

func TestMessagesAndMonitor(t *testing.T) {
	t.Parallel()
	p := start(t, cacheAll)
	subscriber, monitor, c := p.connect(), p.connect(), p.connect()
	subscriber.want("SUBSCRIBE news", "*3\r\n"+bulk("subscribe")+bulk("news")+":1\r\n")
	monitor.want("MONITOR", ok)
	long := strings.Repeat("m", 3<<20)
	c.want("PUBLISH news "+long, ":1\r\n")
	subscriber.expect("*3\r\n" + bulk("message") + bulk("news") + bulk(long))
	for !strings.Contains(monitor.read(), `"PUBLISH" "news"`) {
		continue
	}
	monitor.send("MONITOR", "ECHO again", "QUIT") // Redis does not answer a second MONITOR
	if rest := monitor.rest(); !strings.Contains(rest, bulk("again")) || !strings.Contains(rest, ok) || strings.Contains(rest, "-ERR") {
		t.Fatalf("got %q", rest)
	}
}

func TestHalfCloseAndFireAndForget(t *testing.T) {
	t.Parallel()
	p := start(t, cacheAll)
	c := p.connect()
	c.send("SET k 1", "SELECT 1", "GET k")
	_ = c.Conn.Conn.(*net.TCPConn).CloseWrite()
	if got := c.rest(); got != ok+ok+null {
		t.Fatalf("got %q", got)
	}
	c = p.connect()
	c.raw(respconn.Pipeline("CLIENT REPLY OFF") + strings.Repeat(respconn.Pipeline("INCR n"), 5000))
	_ = c.Close()
	dial(t, p.redis.Addr).eventually("GET n", bulk("5000"))
}

// Some clients read nothing until they have written a whole pipeline.
func TestPipelineLargerThanEveryBuffer(t *testing.T) {
	t.Parallel()
	c := start(t, cacheAll).connect()
	const rounds = 3000
	text := strings.Repeat("x", 8000)
	c.want("SET k "+text, ok)
	c.raw(strings.Repeat(respconn.Pipeline("ECHO "+text, "GET k", "INCR n"), rounds))
	for i := range rounds {
		c.expect(bulk(text), bulk(text), ":"+strconv.Itoa(i+1)+"\r\n")
	}
}

func TestReplicationStreamPassesThrough(t *testing.T) {
	t.Parallel()
	p := start(t, cacheAll, "--repl-diskless-sync-delay", "0")
	p.redis.CLI("set", "k", "v")
	if out := harness.Tool(t, "redis-cli", "-p", strconv.Itoa(p.port), "--rdb", "-"); out.Code != 0 || !strings.HasPrefix(out.Stdout, "REDIS") {
		t.Fatalf("redis-cli --rdb: %q", out.Output())
	}
}

func TestTLSToRedis(t *testing.T) {
	t.Parallel()
	cert, port := harness.NewCert(t), harness.Port(t)
	redis := harness.StartRedis(t, "--tls-port", strconv.Itoa(port), "--tls-cert-file", cert.CertFile, "--tls-key-file", cert.KeyFile, "--tls-ca-cert-file", cert.CAFile)
	upstream := fmt.Sprintf("{ '%s', ca_file = %q, cert_file = %q, key_file = %q }", harness.Addr(port), cert.CAFile, cert.CertFile, cert.KeyFile)
	p := startBefore(t, redis, upstream, withTracking, "")
	c := p.connect()
	c.want("GET k", null)
	c.want("GET k", null)
	p.wantCalls("get", 1)
	redis.CLI("set", "k", "v")
	c.eventually("GET k", bulk("v"))

	p.Do(fmt.Sprintf("resp.upstream{ '%s', tls = true }", harness.Addr(port)))
	if got := c.do("PING"); !strings.Contains(got, "certificate") {
		t.Fatalf("an unknown authority gave %q", got)
	}
}
