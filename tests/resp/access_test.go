package resp_test

import (
	"fmt"
	"strings"
	"testing"

	"github.com/hearthcache/hearth/tests/internal/harness"
	"github.com/hearthcache/hearth/tests/internal/respconn"
)

const (
	noAuth = "-NOAUTH..."
	noPerm = "-NOPERM..."
)

// startWithUsers has a password for the default user, and two users who may only GET their own keys.
func startWithUsers(t *testing.T, module string) *proxy {
	t.Helper()
	redis := harness.StartRedisWithConfig(t, "requirepass pw\nuser ann on >a ~shared ~ann:* +get\nuser bob on >b ~shared +get")
	redis.Auth = []string{"--no-auth-warning", "-a", "pw"}
	redis.CLI("mset", "shared", "s", "ann:1", "secret")
	return startBefore(t, redis, fmt.Sprintf("{ '%s', password = 'pw', timeout = 40 * sec }", redis.Addr), module, "")
}

func (p *proxy) connectAs(credentials string) *client {
	p.t.Helper()
	c := p.connect()
	c.want("AUTH "+credentials, ok)
	return c
}

func TestNothingIsServedBeforeAuthentication(t *testing.T) {
	t.Parallel()
	p := startWithUsers(t, cacheAll)
	p.connectAs("pw").want("GET shared", bulk("s"))

	c := p.connect()
	c.send("GET shared", "QUERYCACHE KEYS", "QUERYCACHE INFO", "CONFIG GET query_cache_mode", "CONFIG SET query_cache_mode 0", "AUTH no", "GET shared")
	c.expect(noAuth, noAuth, noAuth, noAuth, noAuth, "-WRONGPASS...", noAuth)
	c.raw("AUTH pw\r\nSET k 1\r\n" + respconn.Pipeline("GET shared", "SET big "+strings.Repeat("x", 20000), "RESET", "GET shared"))
	c.expect(ok, ok, bulk("s"), ok, "+RESET\r\n", noAuth)
	p.wantCalls("get", 1)

	c.send("HELLO 3 AUTH default pw", "GET missing")
	if hello := c.read(); hello[0] != '%' || !strings.Contains(hello, "proto\r\n:3") {
		t.Fatalf("HELLO gave %q", hello)
	}
	c.expect("_\r\n")

	c = p.connect()
	c.raw("*11\r\n")
	c.expect("-ERR Protocol error: unauthenticated multibulk length\r\n")
	c.expectClose()

	p.redis.CLI("config", "set", "requirepass", "other")
	p.connect().want("AUTH pw", "-WRONGPASS...")
}

func TestEntriesBelongToOneUser(t *testing.T) {
	t.Parallel()
	p := startWithUsers(t, cacheAll)
	ann, bob, admin := p.connectAs("ann a"), p.connectAs("bob b"), p.connectAs("pw")
	ann.want("GET ann:1", bulk("secret"))
	bob.want("GET ann:1", noPerm)
	bob.want("AUTH ann wrong", "-WRONGPASS...")
	bob.want("GET ann:1", noPerm)

	// Redis 7.0 signs in, and then fails on the option.
	sly := p.connectAs("bob b")
	sly.want("HELLO 2 AUTH ann a NONSENSE", "-ERR...")
	sly.do("GET ann:1")
	bob.want("GET ann:1", noPerm)

	listed := "*1\r\n*2\r\n:0\r\n" + bulk("ann:1")
	bob.want("QUERYCACHE KEYS", "*0\r\n")
	bob.want("QUERYCACHE LISTALL", "*0\r\n")
	ann.want("QUERYCACHE KEYS", listed)
	admin.want("QUERYCACHE KEYS", listed)
	bob.want("CONFIG SET query_cache_enabled 0", noPerm)
	bob.want("CONFIG GET query_cache_enabled", noPerm)

	admin.want("ACL SETUSER ann resetkeys", ok)
	ann.want("GET ann:1", noPerm)

	bob.want("GET shared", bulk("s"))
	p.redis.CLI("acl", "deluser", "bob")
	bob.expectClose()
}

func TestUserWhoMayNotAskForTTLs(t *testing.T) {
	t.Parallel()
	p := startWithUsers(t, withTracking)
	ann := p.connectAs("ann a")
	ann.want("GET ann:1", bulk("secret"))
	p.WaitStat("resp.stores", 1)
	ann.want("GET ann:1", bulk("secret"))
	p.wantCalls("get", 1)
	p.wantCalls("pttl", 1)
}

func TestPrefetchUsesOnlyTheProxysOwnAccount(t *testing.T) {
	t.Parallel()
	p := startWithUsers(t, cacheAll)
	p.Do(`package.preload['kres_modules.renew'] = function() return { hooks = { hit = function(_, entry) entry:refresh() end } } end modules.load('renew')`)
	ann, admin := p.connectAs("ann a"), p.connectAs("pw")
	for range 2 {
		ann.want("GET ann:1", bulk("secret"))
	}
	admin.send("SELECT 2", "SET k old", "HELLO 3", "GET k")
	admin.expect(ok, ok, "%...", bulk("old"))
	admin.want("SET k new", ok)
	admin.want("GET k", bulk("old"))
	p.WaitStat("resp.stores", 3)
	p.wantCalls("get", 3)
	admin.want("GET k", bulk("new"))
}

func TestRefusedCommandsLeaveTheCacheAlone(t *testing.T) {
	t.Parallel()
	p := startWithUsers(t, withProxy)
	admin, stranger, bob := p.connectAs("pw"), p.connect(), p.connectAs("bob b")
	admin.want("GET shared", bulk("s"))
	stranger.send("FLUSHALL", "ACL LOAD", "DEL shared")
	stranger.expect(noAuth, noAuth, noAuth)
	bob.send("FLUSHALL", "ACL LOAD", "SWAPDB")
	bob.expect(noPerm, noPerm, "-ERR wrong number...")
	admin.want("GET shared", bulk("s"))
	p.wantCalls("get", 1)
}

func TestRedisWithoutPingAndCommand(t *testing.T) {
	t.Parallel()
	redis := harness.StartRedisWithConfig(t, "rename-command PING \"\"\nrename-command COMMAND \"\"\nrename-command APPEND GROW")
	p := startBefore(t, redis, patient(redis.Addr), withProxy, "")
	c := p.connect()
	for range 4 {
		c.want("GET k", null)
	}
	p.wantCalls("get", 2) // the first shows that the client needs no password
	p.connect().want("SET k v", ok)
	c.want("GET k", bulk("v"))

	// A command that the table lacks counts as a write to its first argument.
	long := strings.Repeat("x", 70000)
	c.want("GROW k "+long, ":70001\r\n")
	c.want("GET k", bulk("v"+long))
}
