package resptopology_test

import (
	"fmt"
	"io"
	"net"
	"strings"
	"testing"
	"time"

	"github.com/redis/go-redis/v9"
	"github.com/redis/rueidis"

	"github.com/hearthcache/hearth/tests/internal/harness"
	"github.com/hearthcache/hearth/tests/internal/rediscluster"
	"github.com/hearthcache/hearth/tests/internal/respconn"
)

// Keys b, c and a are on primaries 0, 1 and 2. The cases share a cluster, which is slow to start.
func TestCluster(t *testing.T) {
	t.Parallel()
	c := rediscluster.Start(t, rediscluster.Options{Args: []string{"--notify-keyspace-events", "E$", "--cluster-require-full-coverage", "no"}})
	// One seed is dead, and the other is not the first shard.
	p := startProxy(t, fmt.Sprintf("cluster = { %q, %q }, timeout = 40000, connect_timeout = 20000", harness.Addr(harness.Port(t)), c.Primaries[1].Addr))
	for _, test := range []struct {
		name string
		run  func(*testing.T, *rediscluster.Cluster, *proxy)
	}{
		{"looks standalone", looksStandalone},
		{"splits and fans out", splitsAndFansOut},
		{"scans every shard", scansEveryShard},
		{"runs transactions", runsTransactions},
		{"carries messages", carriesMessages},
		{"monitors and tracks every shard", monitorsAndTracks},
		{"blocks only the caller", blocksOnlyTheCaller},
		{"serves client libraries", servesClientLibraries},
		{"shares connections", sharesConnections},
		{"is not held up by a slow reader", outrunsASlowReader},
		{"keeps users apart", keepsUsersApart},
		{"follows no redirect out of the cluster", followsNoForgedRedirect},
		{"never sends a write twice", neverSendsAWriteTwice},
		{"hides a migration", hidesAMigration},
		{"caches nothing from a moving slot", cachesNothingFromAMovingSlot},
		{"follows a slot to a new primary", followsASlotToANewPrimary},
		{"outlives a shard", outlivesAShard},
	} {
		t.Run(test.name, func(t *testing.T) {
			p.dial(t).Expect("FLUSHALL", "OK")
			test.run(t, c, p)
		})
	}
}

func looksStandalone(t *testing.T, _ *rediscluster.Cluster, p *proxy) {
	conn := p.dial(t)
	conn.Expect("MSET a 1 b 2 c 3; EXPIRE a 1000; CLUSTER SLOTS; SELECT 0; SELECT 1; SHUTDOWN NOSAVE",
		"OK; 1; -ERR This instance has cluster support disabled; OK; -ERR SELECT is not allowed...; -ERR 'shutdown' concerns one server...")
	for _, hello := range []string{"HELLO 2", "HELLO 3"} {
		got := conn.Do(hello).String() + conn.Do("INFO").Text
		for _, want := range []string{"mode standalone", "redis_mode:standalone", "cluster_enabled:0", "db0:keys=3,expires=1,"} {
			if !strings.Contains(got, want) {
				t.Errorf("%s and INFO lack %q", hello, want)
			}
		}
	}
}

func splitsAndFansOut(t *testing.T, c *rediscluster.Cluster, p *proxy) {
	conn := p.dial(t)
	conn.Expect("MSET a 1 b 2 c 3 {a}x 4; MGET c nothing {a}x b a c; EXISTS a b a nothing; DBSIZE; KEYS ?", "OK; [3 nil 4 2 1 3]; 3; 4; [b c a]")
	if got := c.Primaries[1].CLI("get", "c"); got != "3" {
		t.Errorf("c is %q on its own shard", got)
	}
	conn.Expect("MSETNX d 1 e 2; RENAME a b; EXISTS d e; DEL a b {a}x; RANDOMKEY", "-CROSSSLOT...; -CROSSSLOT...; 0; 3; c")
	sha := conn.Do("SCRIPT LOAD return(KEYS[1])").Text
	conn.Expect(fmt.Sprintf("EVALSHA %[1]s 1 a; EVALSHA %[1]s 1 b; SCRIPT EXISTS %[1]s", sha), "a; b; [1]")
	c.Primaries[2].CLI("script", "flush")
	conn.Expect("SCRIPT EXISTS "+sha, "[0]")
}

func scansEveryShard(t *testing.T, _ *rediscluster.Cluster, p *proxy) {
	const keys = 500
	conn, seen := p.dial(t), map[string]bool{}
	for i := range keys {
		conn.Expect(fmt.Sprintf("MSET key%[1]d v other%[1]d v", i), "OK")
	}
	for cursor := "0"; ; {
		reply := conn.Do("SCAN " + cursor + " MATCH key* COUNT 37")
		for _, key := range reply.Items[1].Items {
			seen[key.Text] = true
		}
		if cursor = reply.Items[0].Text; cursor == "0" {
			break
		}
	}
	if len(seen) != keys {
		t.Errorf("SCAN found %d keys of %d", len(seen), keys)
	}
	conn.Expect("SCAN x; SCAN 0 COUNT 0", "-ERR invalid cursor; -ERR syntax error")
}

func runsTransactions(t *testing.T, _ *rediscluster.Cluster, p *proxy) {
	conn, other := p.dial(t), p.dial(t)
	conn.Expect("MULTI; SET a 1; PUBLISH ch m; EXEC", "OK; QUEUED; QUEUED; [OK 0]")
	conn.Expect("MULTI", "OK")
	conn.Expect("INCR a", "QUEUED")
	conn.Expect("INCR b; MGET a b c", "QUEUED; QUEUED")
	other.Expect("MGET a b", "[1 nil]")
	conn.Expect("EXEC", "[2 1 [2 1 nil]]")
	conn.Expect("MULTI; INCR a; RENAME a b; DBSIZE; EXEC; GET a", "OK; QUEUED; -CROSSSLOT...; -ERR 'dbsize' is not allowed...; -EXECABORT...; 2")

	conn.Expect("MULTI; INCR a; EXEC now; GET a", "OK; QUEUED; -EXECABORT...; 2")

	conn.Expect("WATCH a; MULTI; INCR a; EXEC", "OK; OK; QUEUED; [3]")
	conn.Expect("WATCH a", "OK")
	other.Expect("SET a 10", "OK")
	conn.Expect("MULTI; INCR a; EXEC; GET a", "OK; QUEUED; nil; 10")
	conn.Expect("WATCH a; WATCH b; MULTI; INCR b; EXEC; GET b", "OK; -CROSSSLOT...; OK; -CROSSSLOT...; -EXECABORT...; 1")

	// What a client leaves behind must not reach the next.
	other.Expect("WATCH b; MULTI; INCR b", "OK; OK; QUEUED")
	_ = other.Close()
	conn.Expect("INCR b; MULTI; INCR b; EXEC", "2; OK; QUEUED; [3]")
}

func carriesMessages(t *testing.T, c *rediscluster.Cluster, p *proxy) {
	for _, protocol := range []string{"2", "3"} {
		subscriber, publisher := p.dial(t), p.dial(t)
		subscriber.Expect("HELLO "+protocol+"; SUBSCRIBE news; SSUBSCRIBE a c", "...; [subscribe news 1]; [ssubscribe a 1]; [ssubscribe c 2]")
		publisher.Expect("PUBSUB SHARDNUMSUB a b; PUBLISH news one", "[a 1 b 0]; 1")
		subscriber.Expect("", "[message news one]")
		c.Primaries[2].CLI("publish", "news", "two")
		subscriber.Expect("", "[message news two]")
		publisher.Expect("SPUBLISH a three", "1")
		subscriber.Expect("", "[smessage a three]")
		subscriber.Expect("SUBSCRIBE __keyevent@0__:set", "[subscribe __keyevent@0__:set 2]")
		for _, key := range []string{"a", "b", "c"} {
			publisher.Expect("SET "+key+" 1", "OK")
			subscriber.Expect("", "[message __keyevent@0__:set "+key+"]")
		}
		subscriber.Expect("RESET; GET a", "RESET; 1")
		p.await(t, "PUBSUB NUMSUB news", "[news 0]")
		p.await(t, "PUBSUB SHARDCHANNELS", "[]")
	}
}

func monitorsAndTracks(t *testing.T, _ *rediscluster.Cluster, p *proxy) {
	monitor, reader, broadcast, writer := p.dial(t), p.dial(t), p.dial(t), p.dial(t)
	reader.Expect("HELLO 3; CLIENT TRACKING ON; MGET a b c", "...; OK; [nil nil nil]")
	broadcast.Expect("HELLO 3; CLIENT TRACKING ON BCAST", "...; OK")
	broadcast.Send("BLPOP never 0")
	monitor.Expect("MONITOR", "OK")
	for _, key := range []string{"a", "b", "c"} {
		writer.Expect("SET "+key+" 1", "OK")
		reader.Expect("", "[invalidate ["+key+"]]")
		broadcast.Expect("", "[invalidate ["+key+"]]")
		for !strings.HasSuffix(monitor.Reply().Text, `"SET" "`+key+`" "1"`) {
			continue
		}
	}
	writer.Expect("CLIENT TRACKING ON REDIRECT 1", "-ERR REDIRECT is not supported...")
}

func blocksOnlyTheCaller(t *testing.T, c *rediscluster.Cluster, p *proxy) {
	owner := c.Primaries[2].Redis
	leaver, waiter, other := p.dial(t), p.dial(t), p.dial(t)
	leaver.Send("BLPOP a 0")
	awaitBlocked(t, owner, 1)
	_ = leaver.Close()
	awaitBlocked(t, owner, 0)
	waiter.Send("SET b before", "BLPOP a 0", "SET b after")
	waiter.Expect("", "OK")
	awaitBlocked(t, owner, 1)
	other.Expect("GET b; RPUSH a x y", "before; 2")
	waiter.Expect("LRANGE a 0 -1", "[a x]; OK; [y]")

	const crowd = 200 // more than may be at work on a server at once
	for range crowd {
		p.dial(t).Send("BLPOP {a}never 0")
	}
	awaitBlocked(t, owner, crowd)
	other.Expect("LLEN a", "1")
}

func servesClientLibraries(t *testing.T, _ *rediscluster.Cluster, p *proxy) {
	ctx := t.Context()
	if got := harness.RedisCLI(t, p.port, "mset", "a", "1", "b", "2"); got != "OK" {
		t.Errorf("redis-cli: %s", got)
	}
	plain := redis.NewClient(&redis.Options{Addr: p.addr})
	defer plain.Close()
	err := plain.Watch(ctx, func(tx *redis.Tx) error {
		_, err := tx.TxPipelined(ctx, func(pipe redis.Pipeliner) error { return pipe.Incr(ctx, "a").Err() })
		return err
	}, "a")
	if got := fmt.Sprint(plain.MGet(ctx, "a", "b").Val()); err != nil || got != "[2 2]" {
		t.Errorf("go-redis: %s, %v", got, err)
	}
	caching, err := rueidis.NewClient(rueidis.ClientOption{InitAddress: []string{p.addr}})
	if err != nil {
		t.Fatal(err)
	}
	defer caching.Close()
	get := func() rueidis.RedisResult { return caching.DoCache(ctx, caching.B().Get().Key("a").Cache(), time.Hour) }
	if get(); !get().IsCacheHit() {
		t.Error("rueidis does not cache")
	}
	plain.Set(ctx, "a", "new", 0)
	harness.Eventually(t, "rueidis hears of the write", func() bool { value, _ := get().ToString(); return value == "new" })
}

func sharesConnections(t *testing.T, c *rediscluster.Cluster, p *proxy) {
	const clients, mostPerShard = 1000, 150
	var conns []*respconn.Conn
	for i := range clients {
		conns = append(conns, p.dial(t))
		conns[i].Send("HELLO 3 SETNAME app", "INCR a", "INCR b", "INCR c", "MULTI", "INCR a", "EXEC")
	}
	for _, conn := range conns {
		conn.Expect("CLIENT GETNAME", "...; ...; ...; ...; OK; QUEUED; ...; app")
	}
	conns[0].Expect("MGET a b c", "[2000 1000 1000]")
	for _, node := range c.Primaries {
		n := info(t, node.Redis, "connected_clients")
		if t.Logf("%s has %d connections", node.Addr, n); n > mostPerShard {
			t.Errorf("%s has %d connections for %d clients", node.Addr, n, clients)
		}
	}
}

func outrunsASlowReader(t *testing.T, _ *rediscluster.Cluster, p *proxy) {
	const reads = 40
	slow, other, value := p.dial(t), p.dial(t), strings.Repeat("x", 1<<20)
	other.Expect("SET a "+value, "OK")
	_, _ = io.WriteString(slow, strings.Repeat(respconn.Encode("GET", "a"), reads))
	for i := range 100 {
		other.Expect("INCR {a}n", fmt.Sprint(i+1))
	}
	for range reads {
		if got := slow.Reply().Text; got != value {
			t.Fatalf("got %.80q", got)
		}
	}
}

func keepsUsersApart(t *testing.T, _ *rediscluster.Cluster, p *proxy) {
	admin, user := p.dial(t), p.dial(t)
	admin.Expect("ACL SETUSER app on >old ~a ~c +get +multi +exec +discard; MSET a 1 b 2 c 3", "OK; OK")
	user.Expect("AUTH app old; GET a; GET b; GET c; MULTI; SET a 2; EXEC", "OK; 1; -NOPERM...; 3; OK; -NOPERM...; -EXECABORT...")
	admin.Expect("GET b; ACL SETUSER app resetpass >new", "2; OK")
	p.dial(t).Expect("AUTH app old; AUTH app new; GET a", "-WRONGPASS...; OK; 1")

	// Idle connections that were let in without a password serve no newcomer.
	admin.Expect("ACL SETUSER default >pw", "OK")
	p.dial(t).Expect("GET a; HELLO 3; AUTH pw; GET a; ACL SETUSER default nopass", "-NOAUTH...; -NOAUTH...; OK; 1; OK")

	admin.Expect("ACL DELUSER app", "1")
	if user.Send("GET a"); !user.Reply().IsError() {
		t.Error("a deleted user can read")
	}
}

func followsNoForgedRedirect(t *testing.T, _ *rediscluster.Cluster, p *proxy) {
	outsider, err := net.Listen("tcp", harness.Addr(harness.Port(t)))
	if err != nil {
		t.Fatal(err)
	}
	defer outsider.Close()
	conn, forged := p.dial(t), "MOVED 15495 "+outsider.Addr().String()
	_, _ = io.WriteString(conn, respconn.Encode("EVAL", "redis.call('incr', KEYS[1]) return redis.error_reply(ARGV[1])", "1", "a", forged))
	conn.Expect("GET a", "-"+forged+"; 1")
}

func neverSendsAWriteTwice(t *testing.T, c *rediscluster.Cluster, p *proxy) {
	owner, conn := c.Primaries[2], p.dial(t)
	conn.Expect("SET a 0", "OK")
	c.Do(owner, "client", "pause", 60_000, "write")
	conn.Send("INCR a", "INCR b")
	awaitBlocked(t, owner.Redis, 1)
	c.Do(owner, "client", "kill", "type", "normal")
	c.Do(owner, "client", "unpause")
	conn.Expect("", "-ERR upstream failed: no reply from "+owner.Addr+"...; 1")
	p.await(t, "GET a", "0")
}

func outlivesAShard(t *testing.T, c *rediscluster.Cluster, p *proxy) {
	conn, subscriber, first := p.dial(t), p.dial(t), c.Primaries[0]
	subscriber.Expect("SUBSCRIBE news", "[subscribe news 1]")
	conn.Expect("PING", "PONG")
	first.Stop()
	expectClosed(t, subscriber)
	conn.Expect("SET b 1; SET c 2; MGET c b", "-ERR upstream failed: ...; OK; -ERR upstream failed: ...")
	p.await(t, "PING", "PONG")
	first.Start()
	harness.Eventually(t, "the same client can use the shard again", func() bool { return conn.Do("SET b 1").Text == "OK" })
}

func TestAClusterThatCannotBeLearntSaysWhy(t *testing.T) {
	t.Parallel()
	for want, args := range map[string][]string{
		"refuses CLUSTER to the proxy's own account": {"--requirepass", "pw"},
		"cluster support disabled":                   nil,
		"no slot is assigned":                        {"--cluster-enabled", "yes"},
	} {
		p := startProxy(t, fmt.Sprintf("cluster = { %q }", harness.StartRedis(t, args...).Addr))
		if got := p.dial(t).Do("GET a"); !got.IsError() || !strings.Contains(got.Text, want) {
			t.Errorf("got %q, want an error with %q", got, want)
		}
		p.WaitLog(want)
	}
}
