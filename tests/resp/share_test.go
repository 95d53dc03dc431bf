package resp_test

import (
	"fmt"
	"slices"
	"strconv"
	"strings"
	"testing"

	"github.com/hearthcache/hearth/tests/internal/harness"
	"github.com/hearthcache/hearth/tests/internal/respconn"
)

func startSharing(t *testing.T, options string, redisArgs ...string) *proxy {
	t.Helper()
	redis := harness.StartRedis(t, redisArgs...)
	return startBefore(t, redis, fmt.Sprintf("{ %q, share = true, timeout = '40s', %s }", redis.Addr, options), "", "")
}

func (p *proxy) info(field string) int {
	p.t.Helper()
	_, rest, _ := strings.Cut(p.redis.CLI("info"), "\n"+field+":")
	text, _, _ := strings.Cut(rest, "\r")
	n, err := strconv.Atoi(text)
	if err != nil {
		p.t.Fatalf("INFO has no %s", field)
	}
	return n
}

func TestTenThousandClientsShareAFewConnections(t *testing.T) {
	t.Parallel()
	p := startSharing(t, "password = 'pw', check_interval = '1h'", "--requirepass", "pw")
	p.redis.Auth = []string{"--no-auth-warning", "-a", "pw"}
	clients := make([]*client, 10_000)
	for i := range clients {
		clients[i] = p.connect()
		clients[i].Send("HELLO 3 AUTH default pw", "CLIENT SETINFO lib-name test", fmt.Sprint("CLIENT SETNAME c", i), fmt.Sprint("SET k", i, " ", i))
	}
	for _, c := range clients {
		c.Expect("", "[server...; ...; OK; OK")
	}
	for i, c := range clients {
		c.Send(fmt.Sprint("GET k", i), "CLIENT GETNAME")
	}
	for i, c := range clients {
		c.Expect("", fmt.Sprintf("%d; c%d", i, i))
	}
	if opened := p.info("total_connections_received"); opened > 32 {
		t.Errorf("Redis has had %d connections", opened)
	}
}

func TestSharingKeepsUsersAndDatabasesApart(t *testing.T) {
	t.Parallel()
	p := startSharing(t, "", "--user", "ann", "on", ">a", "~*", "+@all", "--user", "bob", "on", ">b", "~*", "+@all")
	var anns []*client
	for range 8 { // on every connection that ann's clients have
		c := p.connect()
		c.Expect("AUTH ann a; SELECT 1; SET k one", "OK; OK; OK")
		anns = append(anns, c)
	}
	c := p.connect()
	c.Expect("ACL WHOAMI; GET k; AUTH ann wrong; ACL WHOAMI", "default; nil; -WRONGPASS...; default")
	c.Expect("AUTH ann a; SELECT 99; SELECT x; GET k; SELECT 1; GET k", "OK; -ERR...; -ERR...; nil; OK; one")
	c.Expect("HELLO 2 AUTH bob b BOGUS x AUTH ann a", "-ERR...")
	p.connect().Expect("AUTH ann a; SELECT 1; RESET; ACL WHOAMI", "OK; OK; RESET; default")
	for _, ann := range anns {
		ann.Expect("ACL WHOAMI; GET k", "ann; one")
	}

	// The shared connections stay signed in, as any would, but let no new client in.
	signedIn := p.connect()
	signedIn.Expect("PING", "PONG")
	p.redis.CLI("acl", "setuser", "ann", "resetpass", ">new")
	p.redis.CLI("config", "set", "requirepass", "pw")
	for range 8 {
		p.connect().Expect("GET k; SELECT 1; AUTH ann a; GET k; AUTH ann new; SELECT 1; GET k", "-NOAUTH...; -NOAUTH...; -WRONGPASS...; -NOAUTH...; OK; OK; one")
	}
	signedIn.Expect("PING", "PONG")
	anns[0].Expect("GET k", "one")
}

func TestStateTakesAConnectionOnlyWhileItLasts(t *testing.T) {
	t.Parallel()
	p := startSharing(t, "")
	blocked, subscriber, c := p.connect(), p.connect(), p.connect()
	blocked.Send("SET k 1", "BLPOP q 0", "GET k")
	subscriber.Expect("CLIENT SETNAME sub; SUBSCRIBE news", "OK; [subscribe news 1]")
	p.waitBlocked(1)
	c.Expect("INCR k; WATCH k; MULTI; INCR k; EXEC; PUBLISH news hi; RPUSH q x", "2; OK; OK; QUEUED; [3]; 1; 1")
	blocked.Expect("", "OK; [q x]; 3")
	harness.Eventually(t, "only the subscriber has a connection", func() bool { return p.Stat("resp.upstream_connections") == 1 })
	subscriber.Expect("", "[message news hi]")
	c.Expect("GET k", "3")

	list := c.Do("CLIENT LIST").Text
	if strings.Count(list, "\n") != 3 || !strings.Contains(list, " addr="+subscriber.LocalAddr().String()+" ") || !strings.Contains(list, " name=sub ") {
		t.Errorf("CLIENT LIST gives\n%s", list)
	}
	c.Expect("CLIENT KILL "+blocked.LocalAddr().String()+"; CLIENT KILL TYPE pubsub; PING", "OK; 1; PONG")
	blocked.expectClose()
	subscriber.expectClose()
}

func TestWaitCoversWritesOnASharedConnection(t *testing.T) {
	t.Parallel()
	p := startSharing(t, "", "--repl-diskless-sync-delay", "0", "--user", "quiet", "on", ">q", "~*", "resetchannels", "+@all")
	replica := harness.StartRedis(t, "--replicaof", "127.0.0.1", strconv.Itoa(p.redis.Port))
	replica.WaitLog("Finished with success")
	if p.connect().Expect("SET k v; WAIT 1 0", "OK; 1"); replica.CLI("get", "k") != "v" {
		t.Error("WAIT returned before the replica had the write")
	}
	p.connect().Expect("AUTH quiet q; SET k w; WAIT 1 0; SET k x; WAIT 1 0", "OK; OK; -ERR cannot tell...; OK; 1")
}

func TestSlowOrGreedyClientsDoNotHoldUpASharedConnection(t *testing.T) {
	t.Parallel()
	p := startSharing(t, "", "--proto-max-bulk-len", "2mb")
	value := strings.Repeat("v", 512<<10)
	p.connect().Expect("SET big "+value, "OK")
	slow := p.connect()
	slow.Send(slices.Repeat([]string{"GET big"}, 60)...)
	greedy := p.connect()
	greedy.Send("SET huge " + strings.Repeat("v", 3<<20))
	others := make([]*client, 8)
	for i := range others {
		others[i] = p.connect()
		others[i].Expect("PING", "PONG")
	}
	_, _ = greedy.Next() // Redis closes it, perhaps before it is heard to say why
	for range 60 {
		slow.expect(bulk(value))
	}
	for _, other := range others {
		other.Expect("STRLEN big", strconv.Itoa(len(value)))
	}
}

func TestSharedConnectionsOutliveRedisAndAReload(t *testing.T) {
	t.Parallel()
	p := startSharing(t, "")
	c := p.connect()
	c.Expect("SELECT 2; INCR n", "OK; 1")
	p.redis.Stop()
	c.want("INCR n", failed)
	p.redis.Start()
	c.eventually("PING", pong)
	c.Expect("SET n 5", "OK")
	p.Do(fmt.Sprintf("resp.upstream(%q)", p.redis.Addr))
	if c.Expect("INCR n", "6"); p.redis.CLI("-n", "2", "get", "n") != "6" {
		t.Error("the client has lost its database")
	}
	harness.Eventually(t, "the shared connections close", func() bool { return p.Stat("resp.shared_connections") == 0 })
}

func TestNewPasswordsDoNotUseUpRedissConnections(t *testing.T) {
	t.Parallel()
	p := startSharing(t, "")
	c := p.connect()
	for i := range 600 { // the default user takes any
		c.Expect(fmt.Sprint("AUTH default token", i), "OK")
	}
	c.Expect("INCR n", "1")
	if open := p.Stat("resp.shared_connections"); open > 512 {
		t.Errorf("there are %v shared connections", open)
	}
}

func TestAScriptOnASharedConnectionCanBeKilled(t *testing.T) {
	t.Parallel()
	p := startSharing(t, "", "--busy-reply-threshold", "10")
	runner := p.connect()
	runner.Expect("PING", "PONG")
	runner.raw(respconn.Encode("EVAL", "while true do end", "0"))
	probe := dial(t, p.redis.Addr)
	harness.Eventually(t, "the script runs", func() bool { return probe.Do("PING").IsError() })
	for range 16 { // some have the runner's lane
		p.connect().Expect("FUNCTION KILL", "-BUSY...")
	}
	p.connect().Expect("SCRIPT KILL", "OK")
	runner.Expect("", "-ERR Script killed...")
}

func TestAModeThatTheTableLacksIsNotSetOnASharedConnection(t *testing.T) {
	t.Parallel()
	p := startSharing(t, "", "--rename-command", "command", "")
	c := p.connect()
	c.Expect("CLIENT SETINFO lib-name test; CLIENT MAINT_NOTIFICATIONS ON", "...; ...")
	if own := p.Stat("resp.upstream_connections"); own != 0 {
		t.Error("a handshake has taken a connection")
	}
	if c.Do("CLIENT NO-TOUCH ON"); p.Stat("resp.upstream_connections") != 1 {
		t.Error("the mode went to a shared connection")
	}
}

func TestSharingOverTLS(t *testing.T) {
	t.Parallel()
	cert, port := harness.NewCert(t), harness.Port(t)
	redis := harness.StartRedis(t, "--tls-port", strconv.Itoa(port), "--tls-cert-file", cert.CertFile, "--tls-key-file", cert.KeyFile, "--tls-auth-clients", "no")
	p := startBefore(t, redis, fmt.Sprintf("{ %q, ca_file = %q, share = true, timeout = '40s', connect_timeout = '40s' }", harness.Addr(port), cert.CAFile), "", "")
	clients := make([]*client, 20)
	for i := range clients {
		clients[i] = p.connect()
	}
	padding := strings.Repeat("v", 40_000) // several records
	for round := range 10 {
		for i, c := range clients {
			c.Send(fmt.Sprint("ECHO ", padding, i), fmt.Sprint("INCR n", i))
		}
		for i, c := range clients {
			c.Expect("", fmt.Sprint(padding, i, "; ", round+1))
		}
	}
	if own := p.Stat("resp.upstream_connections"); own != 0 {
		t.Errorf("%v clients have connections of their own", own)
	}
}

func TestAKilledClientsWriteStillEndsEntries(t *testing.T) {
	t.Parallel()
	redis := harness.StartRedis(t)
	p := startBefore(t, redis, fmt.Sprintf("{ %q, share = true, timeout = '40s' }", redis.Addr), withProxy, "")
	admin, writer := p.connect(), p.connect()
	admin.Expect("SET k old; CLIENT ID; CLIENT PAUSE 60000 WRITE", "OK; ...; OK")
	writer.Send("SET k new")
	p.waitBlocked(1)
	admin.Expect("CLIENT KILL "+writer.LocalAddr().String(), "OK")
	writer.expectClose()
	admin.Expect("GET k; CLIENT UNPAUSE", "old; OK")
	harness.Eventually(t, "Redis has run the write", func() bool { return redis.CLI("get", "k") == "new" })
	admin.Expect("GET k", "new")
}
