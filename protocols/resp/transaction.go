package resp

import (
	"bytes"

	"github.com/hearthcache/hearth/protocols/resp/internal/connstate"
	"github.com/hearthcache/hearth/protocols/resp/internal/wire"
	"github.com/hearthcache/hearth/protocols/resp/internal/writeguard"
)

// transaction is what has been queued since MULTI.
type transaction struct {
	claim  writeguard.Claim
	length int
	// special are the queued commands whose replies matter, by position.
	special map[int]*call
}

// queued notes that Redis has put the first call into the transaction, and ends
// it. If its true reply matters, it is kept instead until EXEC brings that.
func (s *session) queued(reply []byte) {
	s.relay(reply)
	c, t := s.dequeue(), s.transaction
	s.server.writes.Merge(&t.claim, &c.claim)
	if t.length++; c.kind == connstate.Plain && !c.hooked {
		s.server.recycle(c)
		return
	}
	if !c.hooked {
		s.server.finish(c)
	}
	if t.special == nil {
		t.special = map[int]*call{}
	}
	t.special[t.length-1], c.blocks, c.timed = c, false, false
}

// endTransaction ends the transaction and the watch, and the calls that were kept for EXEC.
func (s *session) endTransaction() {
	if t := s.transaction; t != nil {
		s.server.writes.End(&t.claim)
		for _, c := range t.special {
			s.server.recycle(c)
		}
	}
	s.transaction, s.state.InTransaction, s.state.Watching = nil, false, false
	s.publish()
}

// beginExec is begin for the reply to EXEC. If the transaction changed the state,
// or pushes may come among its replies, each queued command becomes a call again
// and takes its own.
func (l *link) beginExec(c *call, input []byte) (n int) {
	s := l.session
	header, _, whole := bytes.Cut(input, []byte("\r\n"))
	if !whole {
		return 0
	}
	t := s.transaction
	if t == nil || input[0] != '*' || wire.Number(header[1:]) != int64(t.length) || t.length == 0 || len(t.special) == 0 && !s.state.Listening() {
		if t != nil || bytes.HasPrefix(header, []byte("-EXECABORT")) {
			s.endTransaction()
		}
		l.use = useRelay
		return 0
	}
	special := t.special
	t.special = nil
	s.endTransaction()
	for i := t.length - 1; i >= 0; i-- {
		inner := special[i]
		if inner == nil {
			inner = s.server.newCall()
		}
		inner.inner, inner.partial, inner.barrier = true, i < t.length-1, inner.kind.IsBarrier()
		if inner.next, c.next = c.next, inner; inner.next == nil {
			s.last = inner
		}
		s.count(inner, 1)
	}
	n = len(header) + len("\r\n")
	s.relay(input[:n])
	c.partial = true
	s.server.recycle(s.dequeue())
	return n
}
