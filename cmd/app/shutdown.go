package app

import (
	"context"
	"log/slog"
	"os"
	"time"
)

const (
	// drainTimeout is how long requests under way get to end at shutdown.
	drainTimeout = 10 * time.Second
	// Lua code gets luaTimeout more after that, or hurriedTimeout after a second signal.
	luaTimeout, hurriedTimeout = 10 * time.Second, 3 * time.Second
)

// shutdown times the end of a server. No deadline stops Lua code that is blocked
// in the operating system, so whatever needs the Lua lock goes through await.
type shutdown struct {
	log *slog.Logger
	// begun ends at the first signal or begin, and draining when requests have had their time.
	begun, draining context.Context
	begin           context.CancelFunc
	overdue         chan struct{}
	// stuck is set once await has given up.
	stuck bool
}

func newShutdown(signals <-chan os.Signal, log *slog.Logger) *shutdown {
	s := &shutdown{log: log, overdue: make(chan struct{})}
	var endDrain context.CancelFunc
	s.begun, s.begin = context.WithCancel(context.Background())
	s.draining, endDrain = context.WithCancel(context.Background())
	go func() {
		select {
		case <-signals:
			s.begin()
		case <-s.begun.Done():
		}
		patience := luaTimeout
		select {
		case <-signals: // a second signal cuts the drain short
			patience = hurriedTimeout
		case <-time.After(drainTimeout):
		}
		endDrain()
		time.Sleep(patience)
		close(s.overdue)
	}()
	return s
}

// await runs work, and reports false if the shutdown cannot wait for it any longer.
func (s *shutdown) await(work func()) bool {
	done := make(chan struct{})
	go func() {
		defer close(done)
		work()
	}()
	select {
	case <-done:
	case <-s.overdue:
		s.stuck = true
		s.log.Error("stopping without waiting any longer for Lua code, which may be blocked on a file or a pipe")
	}
	return !s.stuck
}
