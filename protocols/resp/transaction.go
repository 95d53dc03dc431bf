package resp

import (
	"bytes"
)

// queued notes that Redis has put the call into the transaction.
func (s *session) queued(c *call) {
	t := s.state.transaction
	s.server.writes.merge(&t.claim, &c.claim)
	if c.kind != kindPlain {
		later := s.server.newCall()
		later.args = append(later.args, c.args...)
		later.command, later.kind, later.confirmations, later.keyAt = c.command, c.kind, c.confirmations, later.keyAt[:0]
		later.req.Tags = later.req.Tags[:0]
		later.keep(len(c.store))
		if t.special == nil {
			t.special = map[int]*call{}
		}
		t.special[t.length] = later
	}
	t.length++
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
	t := s.state.transaction
	if t != nil || bytes.HasPrefix(header, []byte("-EXECABORT")) {
		s.endTransaction()
	}
	if t == nil || input[0] != '*' || number(header[1:]) != int64(t.length) || t.length == 0 || len(t.special) == 0 && !s.state.listening() {
		l.use = useRelay
		return 0
	}
	for i := t.length - 1; i >= 0; i-- {
		inner := t.special[i]
		if inner == nil {
			inner = s.server.newCall()
		}
		inner.inner, inner.partial, inner.barrier = true, i < t.length-1, inner.kind.isBarrier()
		if inner.next, c.next = c.next, inner; inner.next == nil {
			s.last = inner
		}
		s.count(inner, 1)
	}
	n = len(header) + len("\r\n")
	s.say(input[:n])
	c.partial = true
	s.server.recycle(s.dequeue())
	return n
}
