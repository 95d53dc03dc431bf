package dns

import (
	"net/netip"
	"sync"

	"github.com/hearthcache/hearth/engine"
	"github.com/hearthcache/hearth/protocols/dns/internal/mmsg"
	"github.com/hearthcache/hearth/protocols/dns/internal/packet"
	"github.com/hearthcache/hearth/protocols/dns/upstream"
)

// udpMiss is a UDP client's query that waits. Most need no goroutine: the reader
// sends them upstream with the rest of its batch, and the goroutine that reads the
// upstream's socket stores each answer and replies. Anything unusual on the way,
// such as a slow or truncated reply, moves the query to a goroutine, which carries
// on with exchange.end as for any other transport.
type udpMiss struct {
	exchange
	listener *udpListener
	socket   *mmsg.Socket
	// peer gets the reply. It is the client, or its proxy.
	peer    netip.AddrPort
	control []byte
	attempt upstream.Attempt
}

// replyScratch is the memory in which an upstream's reply becomes a client's.
type replyScratch struct {
	message packet.Message
	drafter drafter
	draft   engine.Draft
	reply   [replyRoom]byte
}

var (
	udpMisses      = sync.Pool{New: func() any { return &udpMiss{} }}
	replyScratches = sync.Pool{New: func() any { return &replyScratch{} }}
)

// await takes over the query of a reader whose exchange has to wait. It copies
// control, and may leave a query for an upstream in out.
func (l *udpListener) await(socket *mmsg.Socket, x *exchange, peer netip.AddrPort, control []byte, out *mmsg.Writer) {
	m := udpMisses.Get().(*udpMiss)
	x.moveTo(&m.exchange)
	m.listener, m.socket, m.peer, m.control = l, socket, peer, append(m.control[:0], control...)
	l.work.Add(1)
	if !m.start(out) {
		l.run(m.wait)
	}
}

// start reports whether it has sent the query upstream. If so, m belongs to that socket's goroutine.
func (m *udpMiss) start(out *mmsg.Writer) bool {
	s, group := m.server, m.query.Group
	if _, mayBeStale := m.req.StaleAfter(); m.result.Status != engine.Lead || mayBeStale || m.result.Fill.CanBorrow() || m.consults(group) {
		return false
	}
	if s.failures.holds(m.keyHash()) || !s.fetches.acquire(m.config.MaxPending) {
		return false
	}
	if m.started = &m.attempt; s.pool.Start(&m.attempt, group, m.question(), &m.config.Upstream, m, out) {
		return true
	}
	m.started = nil
	s.fetches.release()
	return false
}

// Receive implements udpmux.Receiver.
func (m *udpMiss) Receive(packed []byte, out *mmsg.Writer) bool {
	scratch := replyScratches.Get().(*replyScratch)
	defer replyScratches.Put(scratch)
	if !m.attempt.Settles(packed, &scratch.message) {
		return false
	}
	s, fill := m.server, m.result.Fill
	m.started = nil
	s.fetches.release()
	var err error
	if scratch.draft, err = m.receive(&scratch.drafter, &scratch.message, nil); err != nil {
		fill.Fail(&m.req, err)
	} else {
		entry, _ := fill.Complete(&m.req, &scratch.draft)
		if f := fromEntry(entry, s.clock.Now()); m.render(scratch.reply[:], f) && m.detour(f) == nil {
			if reply := m.finish(); reply != nil {
				out.Add(m.socket, reply, m.control, m.peer)
			}
			fill.Release()
			m.release(out)
			return true
		}
	}
	m.result.Status, m.reply = engine.Join, nil // the goroutine finds the fill ended
	m.HandOver()
	return true
}

// release ends a query that never had a goroutine. Nothing else refers to it, so its memory can be reused.
func (m *udpMiss) release(out *mmsg.Writer) {
	l := m.listener
	m.server.pending.release()
	m.req, m.config, m.listener, m.socket = engine.Request{}, nil, nil, nil
	udpMisses.Put(m)
	out.DoneAfterFlush(&l.work) // a listener that is stopping closes its socket with the last query
}

// HandOver implements udpmux.Receiver.
func (m *udpMiss) HandOver() { go m.wait() }

// wait ends the listener's count of the query.
func (m *udpMiss) wait() {
	defer m.listener.work.Done()
	if reply := m.end(m.listener.waiting); reply != nil {
		m.socket.Send(reply, m.control, m.peer)
	}
}
