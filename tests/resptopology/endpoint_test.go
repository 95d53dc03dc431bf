package resptopology_test

import (
	"fmt"
	"os"
	"strconv"
	"testing"

	"github.com/hearthcache/hearth/tests/internal/harness"
	"github.com/hearthcache/hearth/tests/internal/redisrelay"
	"github.com/hearthcache/hearth/tests/internal/respconn"
)

// often makes the checks of the servers quick enough for a test.
const often = ", check_interval = '100ms'"

// expectEnd wants an error or a close, in place of silence.
func expectEnd(t *testing.T, conn *respconn.Conn) {
	t.Helper()
	if reply, err := conn.Next(); os.IsTimeout(err) || err == nil && !reply.IsError() {
		t.Fatalf("got %q and %v, want an error or a close", reply.Raw, err)
	}
}

// holdState leaves one client blocked on a server, and one subscribed.
func (p *proxy) holdState(t *testing.T, server *harness.Redis, key string) (blocked, subscriber *respconn.Conn) {
	t.Helper()
	blocked, subscriber = p.dial(t), p.dial(t)
	subscriber.Expect("SUBSCRIBE news", "[subscribe news 1]")
	blocked.Send("BLPOP " + key + " 0")
	awaitBlocked(t, server, 1)
	return blocked, subscriber
}

func awaitChecks(t *testing.T, endpoint *redisrelay.Endpoint, connections int64) {
	t.Helper()
	target := endpoint.Accepted.Load() + connections
	harness.Eventually(t, "Hearth checks the address", func() bool { return endpoint.Accepted.Load() >= target })
}

func TestWritesResumeAfterAManagedFailover(t *testing.T) {
	t.Parallel()
	for name, options := range map[string]string{
		"direct": "password = 'pw'", "share": "password = 'pw', share = true", "replicas": "password = 'pw', replicas = true",
		"without INFO": "username = 'hearth', password = 'own', replicas = true",
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			args := []string{"--requirepass", "pw", "--masterauth", "pw", "--user", "hearth", "on", ">own", "+role"}
			old := startPrimary(t, args...)
			heir := startReplica(t, old, args...)
			old.Auth = []string{"--no-auth-warning", "-a", "pw"}
			heir.Auth = old.Auth
			endpoint := redisrelay.StartEndpoint(t, old.Addr)
			p := startProxy(t, fmt.Sprintf("address = %q, %s", endpoint.Addr, options)+often)
			p.password = "pw"
			lasting := p.dial(t)
			lasting.Expect("SET k old", "OK")
			blocked, subscriber := p.holdState(t, old, "q")
			awaitChecks(t, endpoint, 2)

			heir.CLI("replicaof", "no", "one")
			endpoint.Move(heir.Addr)
			old.CLI("replicaof", "127.0.0.1", strconv.Itoa(heir.Port))
			p.await(t, "SET k new", "OK")
			expectEnd(t, blocked)
			expectEnd(t, subscriber)
			harness.Eventually(t, "a client that stayed can write", func() bool { return lasting.Do("SET k lasting").String() == "OK" })
			if got := heir.CLI("get", "k"); got != "lasting" {
				t.Errorf("the new primary has %q", got)
			}
		})
	}
}

func TestTrackingFollowsAnAddressThatMoves(t *testing.T) {
	t.Parallel()
	old, heir := startPrimary(t), startPrimary(t)
	old.CLI("set", "k", "old")
	heir.CLI("set", "k", "new")
	endpoint := redisrelay.StartEndpoint(t, old.Addr)
	p := startProxy(t, fmt.Sprintf("address = %q", endpoint.Addr)+often, tracking)
	p.awaitCached(t, "k", "old")
	lasting := p.dial(t)
	lasting.Expect("GET k", "old")
	awaitChecks(t, endpoint, 2)

	endpoint.Move(heir.Addr)
	p.awaitCached(t, "k", "new")
	heir.CLI("set", "k", "newer")
	p.awaitCached(t, "k", "newer")
	lasting.Expect("GET k; SET mine 1", "newer; OK")
	if heir.CLI("get", "mine") != "1" {
		t.Error("a client that stayed still writes to the old server")
	}
}

func TestALoadBalancerIsNoFailover(t *testing.T) {
	t.Parallel()
	endpoint := redisrelay.StartEndpoint(t, startPrimary(t).Addr, startPrimary(t).Addr)
	p := startProxy(t, fmt.Sprintf("address = %q", endpoint.Addr)+often)
	watcher := p.dial(t)
	watcher.Expect("WATCH k", "OK")
	p.WaitLog("leads to several servers")
	awaitChecks(t, endpoint, 12)
	watcher.Expect("PING", "PONG")
}

// rarely leaves the checks to the first, and to those that Hearth brings forward.
const rarely = ", check_interval = '1h'"

func awaitFirstCheck(t *testing.T, server *harness.Redis) {
	t.Helper()
	harness.Eventually(t, "Hearth has identified the server", func() bool { return server.Calls("hello") >= 2 })
}

func TestAConnectionThatStraysToAReplicaIsRetired(t *testing.T) {
	t.Parallel()
	for _, options := range []string{"share = false", "share = true", "replicas = true"} {
		t.Run(options, func(t *testing.T) {
			t.Parallel()
			primary := startPrimary(t)
			demoted := startPrimary(t, "--replicaof", "127.0.0.1", strconv.Itoa(harness.Port(t)))
			endpoint := redisrelay.StartEndpoint(t, primary.Addr)
			p := startProxy(t, fmt.Sprintf("address = %q, %s", endpoint.Addr, options)+rarely)
			awaitFirstCheck(t, primary)
			endpoint.Move(demoted.Addr) // as one resolver of several may still say
			stray := p.dial(t)
			stray.Expect("PING", "PONG")
			endpoint.Move(primary.Addr)
			harness.Eventually(t, "the client can write", func() bool { return stray.Do("SET k v").String() == "OK" })
		})
	}
}

func TestAMoveIsFollowedAfterTheOldServerDroppedIdleConnections(t *testing.T) {
	t.Parallel()
	heir, old := startPrimary(t), startPrimary(t)
	heir.CLI("set", "k", "new")
	harness.Eventually(t, "the heir cannot pass for a restart", func() bool { return info(t, heir, "uptime_in_seconds") >= 3 })
	endpoint := redisrelay.StartEndpoint(t, old.Addr)
	p := startProxy(t, fmt.Sprintf("address = %q", endpoint.Addr)+rarely)
	awaitFirstCheck(t, old)
	old.CLI("client", "kill", "type", "normal")
	lasting := p.dial(t)
	lasting.Expect("GET k", "nil")
	endpoint.Move(heir.Addr)
	harness.Eventually(t, "the client moves", func() bool {
		other := p.dial(t)
		defer other.Close()
		other.Send("CLIENT ID")
		if id, err := other.Next(); err == nil && !id.IsError() {
			heir.CLI("client", "kill", "id", id.Text) // a lost connection brings the check forward
			_, _ = other.Next()
		}
		return lasting.Do("GET k").String() == "new"
	})
}

func TestClientsGatherWhenAnAddressStopsWavering(t *testing.T) {
	t.Parallel()
	heir, old := startPrimary(t), startPrimary(t)
	old.CLI("set", "k", "old")
	endpoint := redisrelay.StartEndpoint(t, heir.Addr)
	p := startProxy(t, fmt.Sprintf("address = %q", endpoint.Addr)+often)
	awaitFirstCheck(t, heir)
	endpoint.Move(heir.Addr, old.Addr)
	p.WaitLog("leads to several servers")
	var stray *respconn.Conn
	harness.Eventually(t, "a client reaches the old server", func() bool {
		stray = p.dial(t)
		return stray.Do("GET k").String() == "old"
	})
	endpoint.Move(heir.Addr)
	harness.Eventually(t, "the client moves", func() bool { return stray.Do("GET k").String() == "nil" })
}
