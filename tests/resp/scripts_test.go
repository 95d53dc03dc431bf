package resp_test

import (
	"strconv"
	"strings"
	"testing"

	"github.com/hearthcache/hearth/tests/internal/harness"
)

const undeclaredWrite = "EVAL return(redis.call('incr','n')) 0"

func TestClientReadsWhatItsScriptWrote(t *testing.T) {
	t.Parallel()
	redis := harness.StartRedis(t)
	tap := startTap(t, redis.Addr)
	p := startBefore(t, redis, patient(tap.address), withTracking, "")
	c := p.connect()
	cached := func(n int) {
		harness.Eventually(t, "n is a hit", func() bool {
			before := redis.Calls("get")
			c.want("GET n", bulk(strconv.Itoa(n)))
			return redis.Calls("get") == before
		})
	}
	c.want("SET n 0", ok)
	for i, script := range [][2]string{{undeclaredWrite, "1"}, {"MULTI;" + undeclaredWrite + ";EXEC", "OK; QUEUED; [2]"}} {
		cached(i)
		tap.hold("invalidate") // the notice comes after every reply
		c.Expect(script[0]+"; GET n", script[1]+"; "+strconv.Itoa(i+1))
		c.Expect("GET n", strconv.Itoa(i+1))
		tap.release()
	}
	cached(2)
	for n := 3; n < 300; n++ {
		c.Expect(undeclaredWrite, strconv.Itoa(n))
		for range 3 {
			c.Expect("GET n", strconv.Itoa(n))
		}
	}
}

func TestScriptsUnderProxyInvalidationAreWarnedOfOnce(t *testing.T) {
	t.Parallel()
	p := start(t, withProxy)
	p.connect().Expect(undeclaredWrite+";"+undeclaredWrite, "1; 2")
	p.Stop()
	if warnings := strings.Count(p.Log(), "a client runs scripts"); warnings != 1 {
		t.Errorf("%d warnings", warnings)
	}
}
