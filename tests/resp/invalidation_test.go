package resp_test

import (
	"strconv"
	"strings"
	"sync"
	"testing"

	"github.com/hearthcache/hearth/tests/internal/harness"
)

func TestWritesThroughTheProxy(t *testing.T) {
	t.Parallel()
	p := start(t, withProxy)
	reader, writer := p.connect(), p.connect()
	for _, step := range []struct {
		commands []string
		value    string
	}{
		{[]string{"SET k a"}, bulk("a")},
		{[]string{"MSET x b k c"}, bulk("c")},
		{[]string{"RENAME x k"}, bulk("b")},
		{[]string{"MULTI", "APPEND k c", "EXEC"}, bulk("bc")},
		{[]string{"EVAL redis.call('set',KEYS[1],'d') 1 k"}, bulk("d")},
		{[]string{"SWAPDB 0 1"}, null},
		{[]string{"SELECT 1", "MOVE k 0", "SELECT 0"}, bulk("d")},
		{[]string{"MSET k e" + strings.Repeat(" filler v", 5000)}, bulk("e")},
		{[]string{"FLUSHALL"}, null},
	} {
		reader.do("GET k")
		before := p.redis.Calls("get")
		for _, command := range step.commands {
			writer.do(command)
		}
		reader.want("GET k", step.value)
		reader.want("GET k", step.value)
		p.wantCalls("get", before+1)
	}
}

// The reply to a read is on its way while the key is written.
func TestOutdatedReplyIsNotStored(t *testing.T) {
	t.Parallel()
	for name, module := range map[string]string{"proxy": withProxy, "tracking": withTracking} {
		t.Run(name, func(t *testing.T) {
			redis := harness.StartRedis(t)
			redis.CLI("set", "k", "old-value")
			tap := startTap(t, redis.Addr)
			p := startBefore(t, redis, patient(tap.address), module, "")
			early, late := p.connect(), p.connect()
			tap.hold("old-value")
			early.send("GET k")
			<-tap.caught
			if name == "proxy" {
				late.want("SET k new", ok)
			} else {
				redis.CLI("set", "k", "new")
				p.WaitStat("resp.tracking_notices", 1)
			}
			late.want("GET k", bulk("new"))
			tap.release()
			early.expect(bulk("old-value"))
			early.want("GET k", bulk("new"))
			p.wantCalls("get", 2)
		})
	}
}

func TestClientsReadTheirOwnWritesUnderContention(t *testing.T) {
	t.Parallel()
	p := start(t, withProxy)
	var group sync.WaitGroup
	for range 8 {
		c := p.connect()
		group.Go(func() {
			for range 200 {
				written, _ := strconv.Atoi(strings.TrimSpace(c.do("INCR n")[1:]))
				for range 3 {
					if read, _ := strconv.Atoi(strings.Fields(c.do("GET n") + " 0")[1]); read < written {
						t.Errorf("read %d after writing %d", read, written)
					}
				}
			}
		})
	}
	group.Wait()
}

func TestTracking(t *testing.T) {
	t.Parallel()
	p := start(t, withTracking+", include = { 'k', 'key' }")
	c := p.connect()
	c.want("SELECT 4", ok)
	cached := func(value string) {
		t.Helper()
		c.eventually("GET k", value)
		before := p.redis.Calls("get")
		c.want("GET k", value)
		p.wantCalls("get", before)
	}
	cached(null)
	p.redis.CLI("-n", "4", "set", "untracked", "v")
	p.redis.CLI("-n", "4", "set", "k", "a")
	cached(bulk("a"))
	if notices := p.Stat("resp.tracking_notices"); notices != 1 {
		t.Errorf("%d notices, want one for the included key", notices)
	}
	p.redis.CLI("flushall")
	cached(null)

	// With the listener cut off and unable to return, every read goes to Redis.
	direct := dial(t, p.redis.Addr)
	direct.want("ACL SETUSER default -client|tracking", ok)
	for line := range strings.Lines(direct.do("CLIENT LIST")) {
		if strings.Contains(line, "flags=t") {
			direct.want("CLIENT KILL ID "+strings.TrimPrefix(strings.Fields(line)[0], "id="), ":1\r\n")
		}
	}
	p.WaitLog("does not report its writes")
	for _, value := range []string{"b", "c"} {
		p.redis.CLI("-n", "4", "set", "k", value)
		c.want("GET k", bulk(value))
	}
	direct.want("ACL SETUSER default +client|tracking", ok)
	p.WaitStat("resp.tracking", 1)
	cached(bulk("c"))
}

func TestSilentListenerEmptiesTheCache(t *testing.T) {
	t.Parallel()
	redis := harness.StartRedis(t)
	tap := startTap(t, redis.Addr)
	c := startBefore(t, redis, patient(tap.address), withTracking, "").connect()
	c.want("GET k", null)
	tap.hold("invalidate")
	redis.CLI("set", "k", "v")
	c.eventually("GET k", bulk("v"))
}

func TestEntryEndsWithItsKey(t *testing.T) {
	t.Parallel()
	// With no active expiry, Redis announces nothing.
	p := start(t, withTracking, "--enable-debug-command", "yes")
	p.redis.CLI("debug", "set-active-expire", "0")
	p.redis.CLI("set", "k", "v", "px", "30000")
	p.WaitStat("resp.tracking_notices", 1)
	c := p.connect()
	c.want("MGET other k", "*2\r\n"+null+bulk("v"))
	row := strings.Fields(c.do("QUERYCACHE LISTALL"))
	if left, _ := strconv.Atoi(row[len(row)-1][1:]); left <= 0 || left > 30000 {
		t.Fatalf("the entry has %d ms left", left)
	}
	p.redis.CLI("set", "brief", "v", "px", "500")
	c.eventually("GET brief", null)
}
