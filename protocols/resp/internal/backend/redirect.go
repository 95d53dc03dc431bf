package backend

import (
	"net"
	"slices"
	"time"

	"github.com/hearthcache/hearth/protocols/resp/internal/wire"
)

const (
	// freeRedirects are followed at once. More mean that the servers disagree, and need time.
	freeRedirects = 2
	maxBackOff    = 50 * time.Millisecond
)

// settle sends a part on until a server takes it. It returns an error reply, or
// nil with the reply unread on p.link.
func (s *session) settle(st *step, p *part) []byte {
	budget, delay := s.backend.config.Timeout/2, time.Millisecond
	for attempt := 0; ; attempt++ {
		failure, cause := s.open(st, p)
		if failure == nil {
			if st.fillKey != nil && p.link.conn.Retired() && s.backend.events.Uncacheable != nil {
				s.backend.events.Uncacheable(st.fillKey)
			}
			return nil
		}
		again, asking := s.redirect(st, p, cause)
		if !again {
			return failure
		}
		if attempt >= freeRedirects {
			s.permit.end()
			if s.flush(); budget <= 0 || !sleep(s.backend.ctx, delay) {
				return p.abandon(wire.Error(movingError))
			}
			budget, delay = budget-delay, min(2*delay, maxBackOff)
		}
		if st.fillKey != nil && s.backend.events.Uncacheable != nil {
			s.backend.events.Uncacheable(st.fillKey)
		}
		s.batch.untracked = s.batch.untracked || asking && st.caching != "" && s.who.resp3
		if s.send(st, p, true, asking); p.err == nil {
			s.transmit(p.link)
		}
	}
}

// open reads up to a part's last reply. If that is an error it is returned, with
// its cause: in a transaction, the redirect that aborted it.
func (s *session) open(st *step, p *part) (failure, cause []byte) {
	if p.err != nil {
		return p.abandon(unsentReply(p.node, p.err)), nil
	}
	l, how := p.link, forReply
	if st.blocks {
		how = forBlocked
	}
	cause, err := s.readLead(p)
	if err == nil {
		var kind byte
		if kind, err = s.peek(l, how); err == nil && kind != '-' {
			return nil, nil
		}
	}
	if err == nil {
		failure, err = s.hold(l, nil, maxHeldReply)
	}
	l.owed--
	// Any other answer to EXEC may leave the transaction open.
	l.dirty = l.dirty || p.inner > 0 && !hasPrefix(failure, "-EXECABORT") && !isElsewhere(failure)
	switch {
	case err != nil:
		return p.abandon(lostReply(p.node, err)), nil
	case p.inner > 0 && isError(p.lead):
		return failure, nil // MULTI was refused, so the commands have run one by one
	case cause == nil:
		return failure, failure
	}
	return failure, cause
}

func (s *session) readLead(p *part) (refusal []byte, err error) {
	for range p.unseen {
		if _, err := s.next(p.link, nil); err != nil {
			return nil, err
		}
	}
	p.lead = nil
	for range p.inner {
		start := len(p.lead)
		if p.lead, err = s.next(p.link, p.lead); err != nil {
			return nil, err
		}
		if reply := p.lead[start:]; refusal == nil && isElsewhere(reply) {
			refusal = reply
		}
	}
	return refusal, nil
}

// abandon makes up the replies that a transaction owes before the failure of its EXEC.
func (p *part) abandon(failure []byte) []byte {
	if p.inner > 0 {
		p.lead = append(wire.AppendOK(nil), slices.Repeat(wire.AppendStatus(nil, "QUEUED"), p.inner-1)...)
	}
	return failure
}

const (
	movingError   = "ERR the command did not run: its keys are being moved between servers"
	tryAgainReply = "-TRYAGAIN Multiple keys request during rehashing of slot"
	// demotedReply ends a blocked command whose server has become a replica.
	demotedReply = "-UNBLOCKED force unblock"
)

// isElsewhere reports whether a reply says that the keys are not, or not all, on that server.
func isElsewhere(reply []byte) bool {
	_, redirected := readRedirect(reply)
	return redirected || hasPrefix(reply, tryAgainReply)
}

// redirect decides whether a failed part is sent again, and sets p.node to where.
// That takes a read from a replica, or a server's word that nothing ran.
func (s *session) redirect(st *step, p *part, cause []byte) (again, asking bool) {
	b := s.backend
	if p.replica {
		// Whatever a replica has against a read, the primary has the last word.
		p.node, p.replica = b.layout.Load().owner(p.slot), false
		return true, false
	}
	if hasPrefix(cause, "-CLUSTERDOWN") || IsDemotion(cause) {
		b.refreshFrom(nil)
	}
	if IsDemotion(cause) && p.link != nil {
		p.link.conn.Demoted()
	}
	if !b.isCluster() || p.slot == noSlot && !st.unknown {
		return false, false
	}
	if st.blocks && hasPrefix(cause, demotedReply) {
		_ = s.lose(p.link, net.ErrClosed) // Redis closes it after that reply
		return true, false
	}
	if hasPrefix(cause, tryAgainReply) {
		p.node = b.layout.Load().owner(p.slot)
		return true, false
	}
	r, found := readRedirect(cause)
	if !found || r.slot != p.slot && !st.unknown {
		return false, false
	}
	target := b.target(r, p.node)
	if target == nil || target == p.node {
		return false, false
	}
	if p.node = target; !r.ask && b.layout.Load().owner(r.slot) != target {
		b.refreshFrom(target)
	}
	return true, r.ask
}
