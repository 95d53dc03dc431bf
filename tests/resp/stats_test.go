package resp_test

import (
	"slices"
	"strings"
	"testing"

	"github.com/hearthcache/hearth/tests/internal/harness"
)

func TestCommandStatistics(t *testing.T) {
	t.Parallel()
	redis := harness.StartRedis(t, "--enable-debug-command", "yes")
	p := startBefore(t, redis, patient(redis.Addr), cacheAll, "resp.slow_threshold = '100ms'")
	c := p.connect()
	c.Expect("SET k secret; GET k", "OK; secret")
	c.Expect("GET k; get k; INCR k; NOSUCH a; NOTHIS b; BLPOP q 0.2; DEBUG SLEEP 0.2", "secret; secret; -ERR...; -ERR...; -ERR...; nil; OK")
	c.Expect("PING", "PONG")
	type row struct {
		Command             string
		Calls, Hits, Errors int
		Longest             float64 `json:"max_ms"`
		Took                float64 `json:"ms"`
	}
	var rows, slow []row
	p.EvalJSON("resp.commands()", &rows)
	got := map[string]row{}
	for _, r := range rows {
		got[r.Command] = r
	}
	if get := rows[0]; get.Command != "GET" || get.Calls != 3 || get.Hits != 2 || got["INCR"].Errors != 1 || got["OTHER"].Calls != 2 ||
		got["BLPOP"].Calls != 1 || got["BLPOP"].Longest != 0 || got["DEBUG"].Longest < 200 {
		t.Errorf("got %+v", rows)
	}
	p.EvalJSON("resp.slowlog()", &slow)
	if !slices.ContainsFunc(slow, func(r row) bool { return r.Command == "DEBUG" && r.Took >= 200 }) ||
		slices.ContainsFunc(slow, func(r row) bool { return r.Command == "BLPOP" }) || strings.Contains(p.Eval("resp.slowlog()"), "secret") {
		t.Errorf("the slow log has %+v", slow)
	}
	if got := p.Eval("#resp.commands(2) .. ' ' .. tostring(resp.reset_stats()) .. ' ' .. #resp.commands() + #resp.slowlog()"); !strings.Contains(got, "2 true 0") {
		t.Errorf("got %s", got)
	}
}
