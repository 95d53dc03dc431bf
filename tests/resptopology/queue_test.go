package resptopology_test

import (
	"fmt"
	"os/exec"
	"strconv"
	"testing"

	"github.com/hearthcache/hearth/tests/internal/harness"
)

func TestAJobQueue(t *testing.T) {
	t.Parallel()
	const python = "/usr/bin/python3"
	if exec.Command(python, "-c", "import rq").Run() != nil {
		harness.Unavailable(t, "python3-rq is not installed (tests/run installs it)")
	}
	for _, options := range []string{"share = false", "share = true"} {
		t.Run(options, func(t *testing.T) {
			t.Parallel()
			p := startProxy(t, fmt.Sprintf("address = %q, %s", startPrimary(t).Addr, options), tracking)
			p.WaitStat("resp.tracking", 1)
			result := harness.Tool(t, python, "testdata/jobs.py", strconv.Itoa(p.port))
			if want := "finished=3 finished=12 failed=None 0\n"; result.Stdout != want {
				t.Errorf("got %s\nwant %s", result.Output(), want)
			}
			if p.Stat("query_cache.resp.puts") == 0 {
				t.Error("nothing was cached, so the run shows nothing about invalidation")
			}
		})
	}
}
