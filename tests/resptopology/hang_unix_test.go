//go:build unix

package resptopology_test

import (
	"fmt"
	"syscall"
	"testing"

	"github.com/hearthcache/hearth/tests/internal/harness"
)

func TestAServerThatHangsCostsOneTimeoutAndNoRepeat(t *testing.T) {
	t.Parallel()
	primary := startPrimary(t)
	replica := startReplica(t, primary)
	p := startProxy(t, fmt.Sprintf("address = %q, replicas = true, timeout = 2000", primary.Addr))
	conn := p.dial(t)
	awaitReads(t, conn, replica)
	conn.Expect("SET n 0", "OK")
	primary.Signal(syscall.SIGSTOP)
	conn.Expect("INCR n", "-ERR upstream failed: ...")
	primary.Signal(syscall.SIGCONT)
	harness.Eventually(t, "the write arrives", func() bool { return primary.CLI("get", "n") == "1" })
	conn.Expect("INCR n", "2")
}
