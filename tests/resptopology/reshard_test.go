package resptopology_test

import (
	"fmt"
	"strconv"
	"strings"
	"sync"
	"sync/atomic"
	"testing"

	"github.com/hearthcache/hearth/tests/internal/harness"
	"github.com/hearthcache/hearth/tests/internal/rediscluster"
	"github.com/hearthcache/hearth/tests/internal/respconn"
)

func hidesAMigration(t *testing.T, c *rediscluster.Cluster, p *proxy) {
	slot, from, to := c.Slot("a"), c.Primaries[2], c.Primaries[1]
	conn, watcher, waiter, subscriber := p.dial(t), p.dial(t), p.dial(t), p.dial(t)
	conn.Expect("MSET {a}gone 1 {a}here 2", "OK")
	watcher.Expect("WATCH {a}here; MULTI; INCR {a}here", "OK; OK; QUEUED")
	subscriber.Expect("SSUBSCRIBE a", "[ssubscribe a 1]")
	waiter.Send("BLPOP {a}list 0")
	awaitBlocked(t, from.Redis, 1)

	c.BeginMove(slot, from, to)
	c.MoveKeys(from, to, "{a}gone")
	conn.Expect("INCR {a}gone; GET {a}here; SET {a}new 3; GET {a}gone; MULTI; INCR {a}gone; EXEC", "2; 2; OK; 2; OK; QUEUED; [3]")
	conn.Expect("WATCH {a}gone; MULTI; INCR {a}gone; EXEC", "OK; OK; QUEUED; [4]")

	// Keys on both sides must wait for the move, and what follows must wait for them.
	conn.Send("MSET {a}gone first {a}here first", "SET {a}here second")
	harness.Eventually(t, "Redis refuses the MSET", func() bool {
		return strings.Contains(from.CLI("info", "errorstats"), "TRYAGAIN")
	})
	c.FinishMove(slot, from, to)
	conn.Expect("MGET {a}gone {a}here {a}new; RPUSH {a}list x", "OK; OK; [first second 3]; 1")
	waiter.Expect("", "[{a}list x]")
	watcher.Expect("EXEC", "nil")
	expectClosed(t, subscriber)
	c.MoveSlot(slot, from)
}

func cachesNothingFromAMovingSlot(t *testing.T, c *rediscluster.Cluster, _ *proxy) {
	// Without invalidation, only the change of owner can end an entry.
	p := startProxy(t, "cluster = "+c.Lua(), "modules = { query_cache = { enabled = 1, mode = 1, expire = 60000 } }")
	slot, from, to := c.Slot("a"), c.Primaries[2], c.Primaries[1]
	p.awaitCached(t, "{a}cached", "nil")
	c.BeginMove(slot, from, to)
	p.dial(t).Expect("GET {a}asked", "nil")
	p.dial(t).Expect("SET {a}asked 1; SET {a}cached 2; GET {a}asked; GET {a}cached", "OK; OK; 1; nil")
	c.FinishMove(slot, from, to)
	p.await(t, "GET {a}cached", "2")
	c.MoveSlot(slot, from)
}

func followsASlotToANewPrimary(t *testing.T, c *rediscluster.Cluster, p *proxy) {
	slot, from, conn := c.Slot("a"), c.Primaries[2], p.dial(t)
	conn.Expect("SET a 1", "OK")
	newcomer := c.AddPrimary()
	c.BeginMove(slot, from, newcomer)
	c.MoveKeys(from, newcomer, "a")
	conn.Expect("INCR a", "2")
	c.FinishMove(slot, from, newcomer)
	conn.Expect("INCR a", "3")
	p.await(t, "KEYS *", "[a]")
}

// load has writers that each count on keys of their own, so that every reply can be checked.
type load struct {
	rounds, failures atomic.Int64
	// mayFail allows errors, but never a redirect.
	mayFail, stopping atomic.Bool
	group             sync.WaitGroup
}

// counter is what a key may hold: each write that failed may have run or not.
type counter struct{ least, most int }

func startLoad(t *testing.T, p *proxy, tags ...string) *load {
	l := &load{}
	for writer := range 4 {
		conn := p.dial(t)
		l.group.Go(func() {
			counters := map[string]*counter{}
			for i := 0; !l.stopping.Load() && !t.Failed(); i++ {
				key := fmt.Sprintf("{%s}%d-%d", tags[i%len(tags)], writer, i%7)
				if counters[key] == nil {
					counters[key] = &counter{}
				}
				if err := l.round(conn, key, counters[key], i%5 == 0); err != nil {
					t.Errorf("%s: %v", key, err)
				}
				l.rounds.Add(1)
			}
		})
	}
	t.Cleanup(l.stop)
	return l
}

func (l *load) round(conn *respconn.Conn, key string, count *counter, inTransaction bool) error {
	commands, writeAt := []string{"INCR " + key, "GET " + key, "MGET " + key + " x y z"}, 0
	if inTransaction {
		commands, writeAt = []string{"MULTI", "INCR " + key, "EXEC", "GET " + key}, 2
	}
	conn.Send(commands...)
	for i, command := range commands {
		reply, err := conn.Next()
		if err != nil {
			return err
		}
		if reply.IsError() {
			if !l.mayFail.Load() || !strings.HasPrefix(reply.Text, "ERR upstream failed") && !strings.HasPrefix(reply.Text, "CLUSTERDOWN") {
				return fmt.Errorf("%s: %s", command, reply)
			}
			if l.failures.Add(1); i == writeAt {
				count.most++
			}
			continue
		}
		if i < writeAt {
			continue
		}
		if i == writeAt {
			count.least, count.most = count.least+1, count.most+1
		}
		if len(reply.Items) > 0 {
			reply = reply.Items[0]
		}
		got, _ := strconv.Atoi(reply.Text)
		if got < count.least || got > count.most {
			return fmt.Errorf("%s gave %s, want %d to %d", command, reply, count.least, count.most)
		}
		count.least, count.most = got, got
	}
	return nil
}

// proceed waits until the writers have done more work.
func (l *load) proceed(t *testing.T) {
	t.Helper()
	goal := l.rounds.Load() + 100
	harness.Eventually(t, "the load goes on", func() bool { return l.rounds.Load() >= goal || t.Failed() })
}

func (l *load) stop() {
	l.stopping.Store(true)
	l.group.Wait()
}

func TestReshardAndFailoverUnderLoad(t *testing.T) {
	t.Parallel()
	c := rediscluster.Start(t, rediscluster.Options{Replicas: true, Password: "pw"})
	p := startProxy(t, "password = 'pw', cluster = "+c.Lua(), tracking)
	p.password = "pw"
	l := startLoad(t, p, "a", "b", "c")
	for i, key := range []string{"a", "b", "c", "a", "b", "c"} {
		slot := c.Slot(key)
		from, to := c.Owner(slot), c.Primaries[[]int{0, 1, 2, 2, 0, 1}[i]]
		c.BeginMove(slot, from, to)
		c.MoveKeys(from, to, "{"+key+"}0-0", "{"+key+"}1-1", "{"+key+"}2-2")
		l.proceed(t)
		c.FinishMove(slot, from, to)
	}
	waiter := p.dial(t)
	waiter.Send("BLPOP {a}list 0")
	awaitBlocked(t, c.Primaries[2].Redis, 1)
	writer := p.dial(t)
	writer.Expect("SET a 1; WAIT 1 0", "OK; 1")
	c.Failover(2)
	writer.Expect("SET a 2", "OK")
	harness.Eventually(t, "WAIT admits that it cannot tell", func() bool { return writer.Do("WAIT 0 0").IsError() })
	l.proceed(t)
	p.dial(t).Expect("RPUSH {a}list x", "1")
	waiter.Expect("", "[{a}list x]")

	// Redis keeps through a crash only what it has replicated. The pause sees to it that that is everything.
	l.mayFail.Store(true)
	victim, heir := c.Primaries[1], c.Replicas[1]
	c.Do(victim, "client", "pause", 60_000, "write")
	offset := info(t, victim.Redis, "master_repl_offset")
	harness.Eventually(t, "the replica catches up", func() bool { return info(t, heir.Redis, "slave_repl_offset") >= offset })
	victim.Stop()
	c.Failover(1)
	p.await(t, "SET c 1", "OK")
	l.proceed(t)
	l.stop()
	t.Logf("%d rounds, %d errors while a primary was dead", l.rounds.Load(), l.failures.Load())

	t.Run("tracking covers old and new primaries", func(t *testing.T) {
		for i, key := range []string{"{b}direct", "{c}direct", "{a}direct"} {
			p.awaitCached(t, key, "nil")
			c.Do(c.Primaries[i], "set", key, "new")
			p.await(t, "GET "+key, "new")
		}
	})
	t.Run("replicas share reads", func(t *testing.T) {
		p.dial(t).Expect("ACL SETUSER hearth on >secret +cluster|slots +cluster|nodes +command +ping +role", "OK")
		p := startProxy(t, "username = 'hearth', password = 'secret', replicas = true, cluster = "+c.Lua())
		p.password = "pw"
		p.dial(t).Expect("SET {b}shared value; WAIT 0 0", "OK; 0")
		reader := p.dial(t)
		harness.Eventually(t, "both servers of the shard are read", func() bool {
			return reader.Do("STRLEN {b}shared").Text == "5" && c.Replicas[0].Calls("strlen") > 0 && c.Primaries[0].Calls("strlen") > 0
		})
	})
}
