package resp_test

import (
	"fmt"
	"strings"
	"testing"

	"github.com/hearthcache/hearth/tests/internal/harness"
)

// load adds a Lua module with these hooks. It comes after query_cache.
func (p *proxy) load(hooks string) {
	p.t.Helper()
	p.Do("package.preload['kres_modules.own'] = function() return { deadline = 1000, hooks = { " + hooks + " } } end modules.load('own')")
}

func TestAPausedCommandKeepsTheConnectionsOrder(t *testing.T) {
	t.Parallel()
	p := start(t, withProxy)
	p.load(`request = function(req)
		if req.name ~= 'held' then return end
		runs = (runs or 0) + 1
		req:wait(function() while not released do worker.sleep(0.01) end end, '40s')
	end`)
	c := p.connect()
	c.Send("SET before 1", "SET held 1", "INCR held", "SET after 1")
	c.Expect("", "OK")
	for range 20 { // some share its event loop
		p.connect().Expect("MGET before after", "[1 nil]")
	}
	p.Do("released = true")
	c.Expect("", "OK; 2; OK")
	if runs := p.Eval("runs"); runs != "2" {
		t.Errorf("the hook ran %s times for two commands", runs)
	}
}

const prefixKeys = `request = function(req)
	for _, at in ipairs(req.key_positions) do req.args[at] = 'app:' .. req.args[at] end
end`

func TestTheKeyAndInvalidationFollowRewrittenArgs(t *testing.T) {
	t.Parallel()
	p := start(t, "enabled = 1, hot_qps = 1, expire = 60000, invalidate = 'proxy', include = { 'app:' }")
	p.load(prefixKeys)
	c := p.connect()
	c.Expect("SET k 1", "OK")
	harness.Eventually(t, "the rewritten key turns hot", func() bool {
		c.Expect("GET k; GET k; GET k", "1; 1; 1")
		return c.Do("QUERYCACHE KEYS").String() == "[[0 app:k]]"
	})
	c.Expect("INCR k; GET k; MULTI; INCR k; EXEC; GET k", "2; 2; OK; QUEUED; [3]; 3")
	if keys := p.redis.CLI("keys", "*"); keys != "app:k" {
		t.Errorf("Redis has %q", keys)
	}

	p.redis.CLI("set", "app:k", "4")
	p.Do("cache.prefetch{ protocol = 'resp', name = 'app:k', refresh = true }")
	p.WaitStat("resp.prefetches", 1)
	before := p.redis.Calls("get")
	c.Expect("GET k", "4")
	p.wantCalls("get", before)
}

func TestFetchedIsStoredAndResponseIsNot(t *testing.T) {
	t.Parallel()
	for _, share := range []string{"false", "true"} {
		redis := harness.StartRedis(t)
		p := startBefore(t, redis, fmt.Sprintf("{ %q, timeout = '40s', share = %s }", redis.Addr, share), withProxy, "resp.max_cached_reply = 1000 n = 0")
		p.load(`fetched = function(req, res)
			if res.oversize then
				if req.name == 'secret' then res.value = { err = 'ERR too large to check' } end
			elseif req.command == 'HGETALL' then
				res.value[2] = 'hidden'
			elseif type(res.value) == 'string' then
				res.value = res.value:upper()
			end
		end,
		response = function(req, res)
			if req.name == 'k' and type(res.value) == 'string' then n = n + 1 res.value = res.value .. n end
		end`)
		c, long := p.connect(), strings.Repeat("v", 100_000)
		c.Expect("SET k v; HSET h f v; SET secret "+long+"; SET public "+long, "OK; 1; OK; OK")
		c.Expect("GET k", "V1")
		c.Expect("GET k; GETEX k; ECHO uncached", "V2; V3; UNCACHED")
		p.wantCalls("get", 1)
		c.Expect("MULTI; GET k; ECHO queued; EXEC; MULTI; GET k; DISCARD", "OK; QUEUED; QUEUED; [V4 QUEUED]; OK; QUEUED; OK")
		c.Expect("GET secret; GET public; HELLO 3", "-ERR too large to check; "+long+"; ...")
		c.want("HGETALL h", "%1\r\n"+bulk("f")+bulk("hidden"))
	}
}
