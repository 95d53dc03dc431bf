package resptopology_test

import (
	"fmt"
	"strconv"
	"strings"
	"testing"

	"github.com/hearthcache/hearth/tests/internal/harness"
	"github.com/hearthcache/hearth/tests/internal/respconn"
)

// awaitReads has a client read until every server has answered it.
func awaitReads(t *testing.T, conn *respconn.Conn, servers ...*harness.Redis) {
	t.Helper()
	for _, server := range servers {
		before := server.Calls("type")
		harness.Eventually(t, server.Addr+" is read", func() bool {
			conn.Expect("TYPE nothing", "none")
			return server.Calls("type") > before
		})
	}
}

func TestReadsSpreadOverReplicasAndWritesDoNot(t *testing.T) {
	t.Parallel()
	primary := startPrimary(t)
	one, two := startReplica(t, primary), startReplica(t, primary)
	p := startProxy(t, fmt.Sprintf("address = %q, replicas = true", primary.Addr))
	writer, reader := p.dial(t), p.dial(t)
	writer.Expect("SELECT 3; SET k v; HSET h f v; WAIT 2 0", "OK; OK; 1; 2")
	reader.Expect("SELECT 3", "OK")
	awaitReads(t, reader, one, two)
	for range 90 {
		reader.Expect("GET k; HSCAN h 0; EVAL_RO return(1) 1 k", "v; [0 [f v]]; 1")
	}
	for _, server := range []*harness.Redis{primary, one, two} {
		if calls := server.Calls("get"); calls < 20 {
			t.Errorf("%s had %d of 90 reads", server.Addr, calls)
		}
	}
	if calls := primary.Calls("hscan") + primary.Calls("eval_ro"); calls != 180 {
		t.Errorf("the primary had %d of 180 cursors and scripts", calls)
	}

	writer.Expect("ACL SETUSER app on >pw ~* +@read +select", "OK")
	reader.Expect("AUTH app pw", "OK")
	awaitReads(t, reader, one, two)

	one.Stop()
	for range 10 {
		reader.Expect("GET k", "v")
	}
	two.CLI("replicaof", "127.0.0.1", strconv.Itoa(harness.Port(t)))
	writer.Expect("SET k new", "OK")
	harness.Eventually(t, "the detached replica is left out", func() bool {
		return reader.Do("GET k").Text+reader.Do("GET k").Text+reader.Do("GET k").Text == "newnewnew"
	})
	one.Start()
	awaitReads(t, writer, one)
}

func TestALaggingReplicaServesNoFillNorAWriter(t *testing.T) {
	t.Parallel()
	primary := startPrimary(t)
	replica := startReplica(t, primary)
	p := startProxy(t, fmt.Sprintf("address = %q, replicas = { %q }", primary.Addr, replica.Addr), tracking)
	reader, writer := p.dial(t), p.dial(t)
	harness.Eventually(t, "the replica is read", func() bool { return reader.Do("TTL k").Text == "-2" && replica.Calls("ttl") > 0 })
	p.awaitCached(t, "k", "nil")
	replica.CLI("client", "pause", "60000", "write")
	for i := range 10 {
		key := "k" + strconv.Itoa(i)
		writer.Expect(fmt.Sprintf("TTL %[1]s; SET %[1]s v; TTL %[1]s", key), "-2; OK; -1")
		reader.Expect("GET "+key, "v")
	}
}

func TestReplicasOverMutualTLS(t *testing.T) {
	t.Parallel()
	cert, ports := harness.NewCert(t), []int{harness.Port(t), harness.Port(t)}
	secure := func(port int) []string {
		return []string{"--tls-port", strconv.Itoa(port), "--tls-cert-file", cert.CertFile, "--tls-key-file", cert.KeyFile, "--tls-ca-cert-file", cert.CAFile}
	}
	primary := startPrimary(t, secure(ports[0])...)
	replica := startReplica(t, primary, secure(ports[1])...)
	upstream := fmt.Sprintf("address = %q, replicas = { %q }, cert_file = %q, key_file = %q", harness.Addr(ports[0]), harness.Addr(ports[1]), cert.CertFile, cert.KeyFile)
	conn := startProxy(t, fmt.Sprintf("%s, ca_file = %q", upstream, cert.CAFile)).dial(t)
	awaitReads(t, conn, primary, replica)
	conn.Expect("SET k v; SUBSCRIBE news; PING", "OK; [subscribe news 1]; [pong ]")

	stranger := startProxy(t, fmt.Sprintf("%s, ca_file = %q", upstream, harness.NewCert(t).CAFile))
	if got := stranger.dial(t).Do("GET k"); !got.IsError() || !strings.Contains(got.Text, "certificate") {
		t.Errorf("with the wrong authority: %s", got)
	}
}

func TestSentinelFailover(t *testing.T) {
	t.Parallel()
	secured := []string{"--requirepass", "pw", "--masterauth", "pw"}
	old := startPrimary(t, secured...)
	heir := startReplica(t, old, secured...)
	old.Auth, heir.Auth = []string{"--no-auth-warning", "-a", "pw"}, []string{"--no-auth-warning", "-a", "pw"}
	sentinel := harness.StartRedisWithConfig(t, fmt.Sprintf(
		"sentinel monitor main 127.0.0.1 %d 1\nsentinel auth-pass main pw\nrequirepass watch", old.Port), "--sentinel")
	sentinel.Auth = []string{"--no-auth-warning", "-a", "watch"}
	upstream := fmt.Sprintf("sentinel = { %q, %q }, sentinel_password = 'watch', password = 'pw'", harness.Addr(harness.Port(t)), sentinel.Addr)
	if got := startProxy(t, upstream+", master = 'mian'").dial(t).Do("PING"); !strings.Contains(got.Text, `no master named "mian"`) {
		t.Errorf("with the wrong name: %s", got)
	}

	proxies := []*proxy{startProxy(t, upstream+", master = 'main'", tracking), startProxy(t, upstream+", master = 'main', replicas = true")}
	var clients, subscribers []*respconn.Conn
	for i, p := range proxies {
		p.password = "pw"
		clients, subscribers = append(clients, p.dial(t)), append(subscribers, p.dial(t))
		clients[i].Expect("SELECT 2; SET k before; WAIT 1 0", "OK; OK; 1")
		subscribers[i].Expect("SUBSCRIBE news", "[subscribe news 1]")
	}
	awaitReads(t, proxies[1].dial(t), old, heir)
	proxies[0].awaitCached(t, "direct", "nil")

	harness.Eventually(t, "the Sentinel starts a failover", func() bool { return sentinel.CLI("sentinel", "failover", "main") == "OK" })
	for i, client := range clients {
		expectClosed(t, subscribers[i])
		key := "after" + strconv.Itoa(i)
		harness.Eventually(t, "the same client writes to the new primary", func() bool {
			return client.Do("SET "+key+" v").Text == "OK" && heir.CLI("-n", "2", "get", key) == "v"
		})
		client.Expect("GET k", "before")
	}
	proxies[0].awaitCached(t, "direct", "nil")
	heir.CLI("set", "direct", "new")
	proxies[0].await(t, "GET direct", "new")

	sentinel.Stop()
	proxies[0].dial(t).Expect("SET k v", "OK")
}
