package resp

import (
	"errors"
	"net"
	"time"

	"github.com/hearthcache/hearth/protocols/resp/internal/wire"
)

// safelyIdle is less than any idle timeout that Redis can be given.
const safelyIdle = 500 * time.Millisecond

// errClosedByRedis says that Redis meant to close the client, as by CLIENT KILL.
var errClosedByRedis = errors.New("the connection was closed by Redis")

// hungUp gives up a link whose input has ended. The end itself does not say
// whether Redis has gone, which the client outlives, or has closed just this
// client, so later commands wait while Redis is asked. The lock is not held.
func (l *link) hungUp(cause error) {
	s, err := l.session, linkError(cause)
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.link == l && !l.halfClosed && !l.retired() && !errors.Is(cause, net.ErrClosed) && l.upstream.backend.IsDirect() {
		l.upstream.backend.Recheck()
		var spared time.Duration
		if l.bypassed {
			spared = s.server.clock.Now().Sub(l.lastHeard)
		}
		s.barriers++
		s.mu.Unlock()
		up, timedOut := l.upstream.askWhyClosed(spared)
		s.mu.Lock()
		s.barriers--
		if timedOut {
			s.recheck = true // the client was not idle, and Redis must be able to time it out when it is
		} else if up {
			err = errClosedByRedis
		}
		s.notify()
	}
	if s.link == l {
		s.lose(err)
	}
}

// askWhyClosed reports whether Redis is up, and whether its idle timeout may have
// closed a connection that hits had kept quiet for that long.
func (u *upstream) askWhyClosed(quiet time.Duration) (up, timedOut bool) {
	request := wire.Command("PING")
	if quiet >= safelyIdle {
		request = wire.Command("CONFIG", "GET", "timeout")
	}
	replies, err := u.service.Ask(u.ctx, 0, 2, request, 1)
	if err != nil || quiet < safelyIdle {
		return err == nil, false
	}
	seconds, told := wire.ParseInt(replies[0].Get("timeout").Text)
	return true, !told || seconds > 0 && (quiet+time.Second).Seconds() >= float64(seconds)
}

// needsKeepAlive reports whether a read has to reach Redis for its idle timeout's
// sake, because the client knows its connection and no other can replace that.
func (s *session) needsKeepAlive() bool {
	return s.state.Identified && s.link != nil && s.server.clock.Now().Sub(s.link.lastHeard) > safelyIdle
}
