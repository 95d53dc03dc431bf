package resp_test

import (
	"fmt"
	"slices"
	"strconv"
	"strings"
	"sync/atomic"
	"testing"

	"github.com/hearthcache/hearth/tests/internal/harness"
	"github.com/hearthcache/hearth/tests/internal/redisrelay"
	"github.com/hearthcache/hearth/tests/internal/respconn"
)

// These tests put a relay before Redis 7.0 that imitates what newer servers do.

var readOnly = []string{"readonly"}

// lifetime returns the milliseconds left to the entry of a request, or 0 if there is none.
func (c *client) lifetime(command string) int {
	c.t.Helper()
	for _, row := range c.Do("QUERYCACHE LISTALL").Items {
		if row.Items[1].Text == respconn.Pipeline(command) {
			left, _ := strconv.Atoi(row.Items[2].Text)
			return left
		}
	}
	return 0
}

func TestEntryEndsWithTheEarliestHashField(t *testing.T) {
	t.Parallel()
	const soon, later = 20_000, 40_000
	redis := harness.StartRedis(t, "--user", "plain", "on", ">pw", "~*", "+hget", "+hgetall")
	redis.CLI("hset", "h", "soon", "1", "later", "2", "never", "3")
	redis.CLI("hset", "lasting", "never", "1")
	redis.CLI("hset", "lapsed", "gone", "1")
	newer := redisrelay.Imitation{
		Version:  "7.4.0",
		Commands: []string{redisrelay.Row("hpttl", -5, 1, readOnly, nil)},
		Answer: func(words []string) (reply string) {
			if words[0] == "OBJECT" && words[2] != "lasting" {
				return bulk("listpackex")
			}
			if words[0] == "HPTTL" {
				reply = fmt.Sprintf("*%d\r\n", len(words)-4)
				for _, field := range words[4:] {
					reply += fmt.Sprintf(":%d\r\n", map[string]int{"soon": soon, "later": later, "never": -1, "gone": -2}[field])
				}
			}
			return reply
		},
	}
	p := startBefore(t, redis, patient(newer.Start(t, redis.Addr)), withProxy, "")
	c := p.connect()
	harness.Eventually(t, "the server's commands are known", func() bool {
		c.want("DEL nothing", ":0\r\n")
		c.do("HSTRLEN h soon")
		left := c.lifetime("HSTRLEN h soon")
		return left > 0 && left <= soon
	})
	for command, limit := range map[string]int{
		"HGET h soon": soon, "HGET h later": later, "HGET h never": 60_000, "HMGET h never later": later, "HEXISTS h soon": soon,
		"HGETALL h": soon, "HKEYS h": soon, "HVALS h": soon, "HLEN h": soon, "EXISTS lasting h": soon, "TYPE h": soon, "HGETALL lasting": 60_000,
	} {
		c.do(command)
		harness.Eventually(t, command+" is cached", func() bool { return c.lifetime(command) > 0 })
		if left := c.lifetime(command); left > limit || left <= limit-soon {
			t.Errorf("%s is cached for %d ms, want up to %d", command, left, limit)
		}
	}
	c.do("HGETALL lapsed")
	c.do("HGETALL lapsed") // it waits for the first one's fetch, if that is still under way
	if left := c.lifetime("HGETALL lapsed"); left != 0 {
		t.Errorf("a reply with a field that has expired since is cached for %d ms", left)
	}
}

func TestTrackingThatIsFilteredByRights(t *testing.T) {
	t.Parallel()
	redis := harness.StartRedis(t, "--user", "hearth", "on", ">pw", "+@all")
	redis.CLI("mset", "app:1", "a", "other:1", "b")
	newer := redisrelay.Imitation{Version: "8.10.0"}
	upstream := fmt.Sprintf("{ %q, username = 'hearth', password = 'pw', timeout = '40s' }", newer.Start(t, redis.Addr))
	p := &proxy{t: t, redis: redis, port: harness.Port(t)}
	p.Hearth = harness.Start(t, configFor(p.port, upstream, withTracking+", include = { 'app:', 'other:' }"))
	p.WaitLog("%R~*")
	c := p.connect()
	readTwice := func(key, value string) int {
		before := redis.Calls("get")
		c.want("GET "+key, bulk(value))
		c.want("GET "+key, bulk(value))
		return redis.Calls("get") - before
	}
	if calls := readTwice("app:1", "a"); calls != 2 {
		t.Errorf("with no right to any key, Redis had %d of 2 reads", calls)
	}

	redis.CLI("acl", "setuser", "hearth", "%R~app:*", "%R~other:")
	p.WaitStat("resp.tracking", 1)
	p.WaitLog("other:")
	if allowed, other := readTwice("app:1", "a"), readTwice("other:1", "b"); allowed != 1 || other != 2 {
		t.Errorf("of 2 reads, Redis had %d under a readable prefix and %d under another", allowed, other)
	}

	redis.CLI("acl", "setuser", "hearth", "resetkeys")
	harness.Eventually(t, "the loss of the right is noticed", func() bool { return readTwice("app:1", "a") == 2 })
}

func TestCommandsOfRedisModules(t *testing.T) {
	t.Parallel()
	redis := harness.StartRedis(t)
	var reads atomic.Int64
	newer := redisrelay.Imitation{
		Commands: []string{
			redisrelay.Row("JSON.GET", -2, 1, []string{"readonly", "module"}, nil), redisrelay.Row("JSON.TYPE", -2, 1, []string{"readonly", "module"}, nil),
			redisrelay.Row("JSON.SET", -4, 1, []string{"write", "module"}, nil),
		},
		Answer: func(words []string) string {
			if strings.HasPrefix(words[0], "JSON.") {
				return fmt.Sprintf(":%d\r\n", reads.Add(1))
			}
			return ""
		},
	}
	p := startBefore(t, redis, patient(newer.Start(t, redis.Addr)), withProxy+", commands = { 'json.get', 'JSON.SET', 'NO.SUCH' }", "")
	c := p.connect()
	c.want("PING", pong)
	p.WaitLog("NO.SUCH")
	p.WaitLog("is not a read-only command")
	c.Expect("JSON.GET doc $", "1")
	c.Expect("JSON.GET doc $; JSON.TYPE doc; JSON.TYPE doc", "1; 2; 3")
	c.Expect("JSON.SET doc $ 1; JSON.GET doc $", "4; 5")
	p.Do("query_cache.commands = { 'JSON.TYPE' }")
	c.Expect("JSON.TYPE doc", "6")
	c.Expect("JSON.TYPE doc; JSON.GET doc $; JSON.GET doc $", "6; 7; 8")
}

func TestValkeyNeverSendsAClientPastTheProxy(t *testing.T) {
	t.Parallel()
	redis := harness.StartRedis(t)
	var asked atomic.Bool
	valkey := redisrelay.Imitation{Answer: func(words []string) string {
		switch {
		case words[0] == "CLIENT" && words[1] == "CAPA":
			asked.Store(slices.Contains(words, "redirect"))
			return ok
		case words[0] == "SET":
			return "-REDIRECT 192.0.2.1:6379\r\n"
		}
		return ""
	}}
	c := startBefore(t, redis, patient(valkey.Start(t, redis.Addr)), cacheAll, "").connect()
	if c.Expect("CLIENT CAPA redirect; SET k v", "OK; -READONLY ..."); asked.Load() {
		t.Error("the server was told that the client follows redirects")
	}
}
