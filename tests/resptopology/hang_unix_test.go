//go:build unix

package resptopology_test

import (
	"fmt"
	"net"
	"strings"
	"sync/atomic"
	"syscall"
	"testing"

	"github.com/hearthcache/hearth/tests/internal/harness"
	"github.com/hearthcache/hearth/tests/internal/rediscluster"
	"github.com/hearthcache/hearth/tests/internal/redisrelay"
)

func TestAServerThatHangsCostsOneTimeoutAndNoRepeat(t *testing.T) {
	t.Parallel()
	primary := startPrimary(t)
	replica := startReplica(t, primary)
	p := startProxy(t, fmt.Sprintf("address = %q, replicas = true, timeout = 2000", primary.Addr))
	conn := p.dial(t)
	awaitReads(t, conn, replica)
	conn.Expect("SET n 0", "OK")
	primary.Signal(syscall.SIGSTOP)
	conn.Expect("INCR n", "-ERR upstream failed: ...")
	primary.Signal(syscall.SIGCONT)
	harness.Eventually(t, "the write arrives", func() bool { return primary.CLI("get", "n") == "1" })
	conn.Expect("INCR n", "2")
}

func hang(t *testing.T, server *harness.Redis) {
	server.Signal(syscall.SIGSTOP)
	t.Cleanup(func() { server.Signal(syscall.SIGCONT) })
}

func TestNoClientWaitsForEverOnAServerThatHangs(t *testing.T) {
	t.Parallel()
	for _, options := range []string{"share = false", "share = true", "replicas = true"} {
		t.Run(options, func(t *testing.T) {
			t.Parallel()
			primary := startPrimary(t)
			p := startProxy(t, fmt.Sprintf("address = %q, timeout = '2s', connect_timeout = '1s', %s", primary.Addr, options)+often)
			blocked, subscriber := p.holdState(t, primary, "q")
			waiting := p.dial(t)
			waiting.Expect("PING", "PONG")
			hang(t, primary)
			waiting.Expect("GET k", "-ERR upstream failed: ...")
			expectEnd(t, blocked)
			expectEnd(t, subscriber)
			p.await(t, "SET k v", "-ERR upstream failed: cannot reach "+primary.Addr+": it has stopped answering")
			primary.Signal(syscall.SIGCONT)
			p.await(t, "SET k v", "OK")
		})
	}
}

func TestClientsLeaveAFormerPrimaryOfACluster(t *testing.T) {
	t.Parallel()
	cluster := rediscluster.Start(t, rediscluster.Options{Replicas: true})
	// With this timeout, only the failover can end the clients' wait.
	p := startProxy(t, "timeout = '10m', cluster = "+cluster.Lua()+often)

	blocked, subscriber := p.holdState(t, cluster.Primaries[0].Redis, "b")
	cluster.Failover(0)
	expectEnd(t, subscriber)
	awaitBlocked(t, cluster.Primaries[0].Redis, 1)
	p.dial(t).Expect("RPUSH b x", "1")
	blocked.Expect("", "[b x]")

	blocked, subscriber = p.holdState(t, cluster.Primaries[0].Redis, "b")
	hang(t, cluster.Primaries[0].Redis)
	cluster.Do(cluster.Replicas[0], "cluster", "failover", "takeover")
	expectEnd(t, blocked)
	expectEnd(t, subscriber)
	p.await(t, "SET b v", "OK")
}

// startNewerCluster has relays give a cluster the CLIENT SETINFO of Redis 7.2.4, which is tipped for all nodes.
func startNewerCluster(t *testing.T) (cluster *rediscluster.Cluster, seed string) {
	cluster = rediscluster.Start(t, rediscluster.Options{Args: []string{"--cluster-require-full-coverage", "no"}})
	var ports []string
	newer := redisrelay.Imitation{
		Commands: []string{redisrelay.Row("client|setinfo", 4, 0, nil, []string{"request_policy:all_nodes", "response_policy:all_succeeded"})},
		Answer: func(words []string) string {
			if len(words) == 4 && words[1] == "SETINFO" {
				return "+OK\r\n"
			}
			return ""
		},
	}
	var relayed atomic.Pointer[strings.Replacer]
	newer.Rewrite = func(words []string, reply string) string {
		if len(words) > 0 && words[0] == "CLUSTER" {
			return relayed.Load().Replace(reply)
		}
		return reply
	}
	for _, node := range cluster.Primaries {
		seed = newer.Start(t, node.Addr)
		_, port, _ := net.SplitHostPort(seed)
		ports = append(ports, fmt.Sprintf(":%d\r\n", node.Port), ":"+port+"\r\n")
	}
	relayed.Store(strings.NewReplacer(ports...))
	return cluster, seed
}

func TestAHandshakeDoesNotWaitForAShardThatHangs(t *testing.T) {
	t.Parallel()
	cluster, seed := startNewerCluster(t)
	// Neither timeout passes during the test, so Hearth never learns that the shard hangs.
	p := startProxy(t, fmt.Sprintf("cluster = { %q }, timeout = '10m', connect_timeout = '10m'", seed))
	p.dial(t).Expect("SET a 1", "OK")
	for _, shard := range cluster.Primaries[:2] {
		shard.Signal(syscall.SIGSTOP)
		conn := p.dial(t)
		conn.Expect("HELLO 3; SELECT 0; CLIENT SETNAME app; CLIENT SETINFO lib-name x; CLIENT MAINT_NOTIFICATIONS ON; INFO; PING; GET a",
			"[server...; OK; OK; OK; -ERR unknown...; txt:# Server...; PONG; 1")
		shard.Signal(syscall.SIGCONT)
	}
}

func TestClientsLeaveAHungPrimaryThatTheSentinelsReplace(t *testing.T) {
	t.Parallel()
	old := startPrimary(t)
	heir := startReplica(t, old)
	sentinel := harness.StartRedisWithConfig(t, fmt.Sprintf("sentinel monitor main 127.0.0.1 %d 1", old.Port), "--sentinel")
	p := startProxy(t, fmt.Sprintf("sentinel = { %q }, master = 'main', share = true, timeout = '10m'", sentinel.Addr))
	blocked, subscriber := p.holdState(t, old, "q")
	lasting := p.dial(t)
	lasting.Expect("SET k old", "OK")
	sentinel.WaitLog("+slave")
	hang(t, old)
	lasting.Send("INCR lost")
	harness.Eventually(t, "the Sentinel starts a failover", func() bool { return sentinel.CLI("sentinel", "failover", "main") == "OK" })
	expectEnd(t, blocked)
	expectEnd(t, subscriber)
	lasting.Expect("", "-ERR upstream failed: ...")
	if lasting.Expect("SET k new; EXISTS lost", "OK; 0"); heir.CLI("get", "k") != "new" {
		t.Error("the write did not reach the new primary")
	}
}
