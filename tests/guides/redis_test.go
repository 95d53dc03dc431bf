package guides_test

import (
	"strings"
	"testing"

	"github.com/hearthcache/hearth/tests/internal/assert"
	"github.com/hearthcache/hearth/tests/internal/harness"
)

func TestHotKeyStaysOffRedis(t *testing.T) {
	const port = 6380
	if !isolated(t) {
		return
	}
	origin := harness.StartRedis(t)
	assert.Equal(t, "the account", origin.CLI(strings.Fields(block(t, "hot-keys.md", "text"))...), "OK")
	h := harness.Start(t, block(t, "hot-keys.md", "lua", "10.0.0.5:6379", origin.Addr))
	harness.RedisCLI(t, port, "mset", "banner", "hello", "lock:1", "held")
	h.WaitStat("resp.tracking", 1)
	// read makes 2,000 reads of a key, and returns how many reached Redis.
	read := func(key string) int {
		before := origin.Calls("get")
		run(t, "redis-benchmark", "-p", "6380", "-n", "2000", "-c", "2", "-P", "50", "-q", "get", key)
		return origin.Calls("get") - before
	}

	assert.Equal(t, "reads of a lock that reach Redis", read("lock:1"), 2000)
	harness.Eventually(t, "no read of the hot key reaches Redis", func() bool { return read("banner") == 0 })
	assert.Contains(t, harness.RedisCLI(t, port, "querycache", "keys"), "banner")

	notices := h.Stat("resp.tracking_notices")
	origin.CLI("set", "banner", "goodbye")
	h.WaitStat("resp.tracking_notices", notices+1)
	assert.Equal(t, "a read after a direct write", harness.RedisCLI(t, port, "get", "banner"), "goodbye")
}
