package resp_test

import (
	"fmt"
	"regexp"
	"strconv"
	"strings"
	"testing"
	"time"

	"github.com/hearthcache/hearth/tests/internal/harness"
	"github.com/hearthcache/hearth/tests/internal/respconn"
)

func TestKeyTurnsHotByItself(t *testing.T) {
	t.Parallel()
	const key, requests = "key:__rand_int__", 20000
	p := start(t, "enabled = 1, hot_qps = 200")
	p.redis.CLI("set", key, "xxx")
	benchmark := func() {
		if out := harness.Tool(t, "redis-benchmark", "-p", strconv.Itoa(p.port), "-t", "get", "-c", "10", "-P", "10", "-n", strconv.Itoa(requests), "-q"); out.Code != 0 {
			t.Fatal(out.Output())
		}
	}
	benchmark()
	began, before := time.Now(), p.redis.Calls("get")
	benchmark()
	if fetched, most := p.redis.Calls("get")-before, int(time.Since(began)/time.Second)+2; before > requests/4 || fetched > most {
		t.Errorf("Redis saw %d GETs as the key turned hot, then %d; want at most %d then", before, fetched, most)
	}

	var hot []struct {
		Key string
		QPS float64
	}
	if p.EvalJSON("query_cache.hot()", &hot); len(hot) != 1 || hot[0].Key != key || hot[0].QPS <= 0 {
		t.Errorf("hot keys: %+v", hot)
	}
	c := p.connect()
	before = p.redis.Calls("get")
	for range 5 {
		c.want("GET cold", null)
		c.want("MGET cold "+key, "*2\r\n"+null+bulk("xxx"))
	}
	p.wantCalls("get", before+5)
	p.wantCalls("mget", 5)
}

func TestQuerycacheReplies(t *testing.T) {
	t.Parallel()
	p := start(t, cacheAll)
	c := p.connect()
	c.send("SELECT 3", "SET key:000000000000 xxx", "get key:000000000000", "GET key:000000000000")
	c.expect(ok, ok, bulk("xxx"), bulk("xxx"))
	c.want("querycache keys", "*1\r\n*2\r\n:3\r\n"+bulk("key:000000000000"))
	for _, word := range []string{"INSTALL", "LISTALL"} {
		row := regexp.QuoteMeta("*1\r\n*3\r\n:3\r\n"+bulk(respconn.Pipeline("GET key:000000000000"))) + `:\d{4,5}\r\n$`
		if got := c.do("QUERYCACHE " + word); !regexp.MustCompile(row).MatchString(got) {
			t.Errorf("%s gave %q", word, got)
		}
	}
	info := regexp.MustCompile(`\$\d+\r\n|\r`).ReplaceAllString(c.do("QUERYCACHE INFO"), "")
	shape := `^\*7\nput_qps:\d+\.\d\d\nget_qps:\d+\.\d\d\nhit_rate:\d+\.\d\d\nmemory_size:45\nquery_count:1\nbandwidth_limit_query_cnt:0\nqps_limit_query_cnt:0\n$`
	if !regexp.MustCompile(shape).MatchString(info) {
		t.Errorf("INFO gave %q", info)
	}
	c.send("QUERYCACHE", "QUERYCACHE NO", "MULTI", "SET k 1", "QUERYCACHE INFO", "EXEC")
	c.expect("-ERR wrong number...", "-ERR unknown subcommand 'NO'...", ok, queued, "-ERR Command not allowed...", "-EXECABORT...")

	p.Do("modules.unload('query_cache')")
	c.want("QUERYCACHE INFO", "-ERR unknown command...")
	c.want("GET key:000000000000", bulk("xxx"))
	p.wantCalls("get", 2)
}

func TestOnlyIdenticalRequestsHit(t *testing.T) {
	t.Parallel()
	p := start(t, cacheAll+", exclude = { 'live:' }")
	p.redis.CLI("hset", "h", "f1", "one", "f2", "two")
	c := p.connect()
	for range 2 {
		c.send("HGET h f1", "HGET h f2", "GET h", "TTL h", "GET live:1", "MGET a live:1")
		c.expect(bulk("one"), bulk("two"), "-WRONGTYPE...", ":-1\r\n", null, "*2\r\n"+null+null)
	}
	for command, calls := range map[string]int{"hget": 2, "get": 4, "ttl": 2, "mget": 2} {
		p.wantCalls(command, calls)
	}
	c.send("WATCH h", "HGET h f1", "UNWATCH")
	c.expect(ok, bulk("one"), ok)
	c.want("HGET h f1", bulk("one"))
	p.wantCalls("hget", 3)
}

func TestWriteIsUnseenUntilExpiry(t *testing.T) {
	t.Parallel()
	p := start(t, cacheAll)
	c := p.connect()
	c.want("GET k", null)
	c.want("SET k v", ok)
	c.want("GET k", null)
	p.Do("query_cache.config{ query_cache_expire = 100 }")
	c.want("GET k", bulk("v"))
	c.want("SET k w", ok)
	c.eventually("GET k", bulk("w"))
}

func TestConcurrentMissesShareOneFetch(t *testing.T) {
	t.Parallel()
	redis := harness.StartRedis(t)
	redis.CLI("set", "k", "shared-value")
	tap := startTap(t, redis.Addr)
	p := startBefore(t, redis, patient(tap.address), cacheAll, "")
	tap.hold("shared-value")
	var clients []*client
	for range 100 {
		c := p.connect()
		c.send("GET k")
		clients = append(clients, c)
	}
	p.WaitStat("query_cache.resp.gets", 100)
	tap.release()
	for _, c := range clients {
		c.expect(bulk("shared-value"))
	}
	p.wantCalls("get", 1)
}

func TestConfigCommand(t *testing.T) {
	t.Parallel()
	p := start(t, "")
	p.WaitLog("enabled = 1")
	c := p.connect()
	c.want("CONFIG GET query_cache_en* databases", "*4\r\n"+bulk("databases")+bulk("16")+bulk("query_cache_enabled")+bulk("0"))
	c.send("CONFIG SET query_cache_enabled 1 QUERY_CACHE_MODE 1 query_cache_expire 60000", "GET k", "GET k")
	c.expect(ok, null, null)
	p.wantCalls("get", 1)
	c.want("CONFIG SET query_cache_expire 99", "-ERR CONFIG SET failed - query_cache: expire must be a duration from '100ms' to '1m'...")
	c.want("CONFIG SET query_cache_expir 500", "-ERR CONFIG SET failed - query_cache: unknown option 'expir'; did you mean 'expire'?\r\n")
	c.want("CONFIG SET query_cache_mode 0 timeout 5", "-ERR CONFIG SET failed...")
	c.want("HELLO 3", "%...")
	c.want("CONFIG GET query_cache_mode", "%1\r\n"+bulk("query_cache_mode")+bulk("1"))
	if got := p.Eval("query_cache.expire"); got != "60000" {
		t.Errorf("expire reads back as %s", got)
	}
}

func TestThrottles(t *testing.T) {
	t.Parallel()
	p := start(t, cacheAll)
	c := p.connect()
	c.want("GET k", null)
	for _, limit := range []string{"qps_limit", "bandwidth_limit"} {
		p.Do("query_cache.config{ qps_limit = 0 } query_cache." + limit + " = 1")
		c.raw(strings.Repeat(respconn.Pipeline("GET k"), 100))
		refused := 0
		for range 100 {
			if c.read() == "-ERR denied by query_cache: over "+limit+"\r\n" {
				refused++
			}
		}
		if info := c.do("QUERYCACHE INFO"); refused < 50 || refused == 100 || !strings.Contains(info, fmt.Sprintf("%s_query_cnt:%d\r", limit, refused)) {
			t.Errorf("%s refused %d reads, and INFO is %q", limit, refused, info)
		}
	}
	p.wantCalls("get", 1)
}

func TestHooks(t *testing.T) {
	t.Parallel()
	p := start(t, withProxy)
	p.Do(`package.preload['kres_modules.gate'] = function() return { hooks = { request = function(req)
		if req.command == 'FLUSHALL' or req.db == 5 and req.command == 'SET' then req:deny()
		elseif req.name == 'made' then req:answer({ 'a', 2, { ok = 'FINE' }, req.args[1], req.user })
		elseif req.name == 'split' then req:vary(side)
		elseif req.command == 'AUTH' then seen = #req.args end
	end } } end side = 'left' modules.load('gate')`)
	c := p.connect()
	denied := "-ERR denied by gate\r\n"
	c.send("SET k 1", "FLUSHALL", "GET made", "SELECT 5", "SET k 2", "SELECT 0", "AUTH secret")
	c.expect(ok, denied, "*5\r\n"+bulk("a")+":2\r\n+FINE\r\n"+bulk("made")+bulk("default"), ok, denied, ok, "-ERR...")
	c.send("MULTI", "SET k 3", "FLUSHALL", "GET made", "EXEC", "GET k")
	c.expect(ok, queued, denied, "-ERR Command not allowed...", "-EXECABORT...", bulk("1"))
	if got := p.Eval("seen"); got != "0" {
		t.Errorf("a hook saw %s arguments of AUTH", got)
	}

	for _, side := range []string{"left", "right", "left"} {
		p.Do("side = '" + side + "'")
		c.want("GET split", null)
	}
	p.wantCalls("get", 3)
	c.want("SET split v", ok)
	c.want("GET split", bulk("v"))
}

func TestConsoleReachesEntries(t *testing.T) {
	t.Parallel()
	p := start(t, cacheAll)
	p.redis.CLI("mset", "user:1", "a", "user:2", "b")
	p.Do("cache.prefetch{ protocol = 'resp', name = 'user:1' }")
	p.WaitStat("resp.stores", 1)
	c := p.connect()
	c.want("GET user:1", bulk("a"))
	c.send("STRLEN user:1", "MGET x user:2", "GET other")
	c.expect(":1\r\n", "*2\r\n"+null+bulk("b"), null)
	for _, step := range []struct{ selector, count string }{
		{"name = 'user:1', type = 'strlen'", "1"}, {"name = 'user:'", "0"}, {"name = 'user:2'", "1"}, {"name = 'oth', prefix = true", "1"},
	} {
		if got := p.Eval("cache.clear{ protocol = 'resp', " + step.selector + " }.count"); got != step.count {
			t.Errorf("%s cleared %s, want %s", step.selector, got, step.count)
		}
	}
	if hits := p.Stat("resp.requests.hit"); hits != 1 {
		t.Errorf("%d hits, want the prefetched one", hits)
	}
}
