package resp

import (
	"errors"
	"net"
	"net/netip"
	"sync"
	"time"

	"github.com/hearthcache/hearth/engine"
	"github.com/hearthcache/hearth/protocols/internal/listen"
	"github.com/hearthcache/hearth/protocols/internal/stream"
	"github.com/hearthcache/hearth/protocols/resp/internal/cachekey"
	"github.com/hearthcache/hearth/protocols/resp/internal/clientlist"
	"github.com/hearthcache/hearth/protocols/resp/internal/command"
	"github.com/hearthcache/hearth/protocols/resp/internal/commandstats"
	"github.com/hearthcache/hearth/protocols/resp/internal/connstate"
	"github.com/hearthcache/hearth/protocols/resp/internal/eventloop"
	"github.com/hearthcache/hearth/protocols/resp/internal/outbox"
	"github.com/hearthcache/hearth/protocols/resp/internal/tracking"
	"github.com/hearthcache/hearth/protocols/resp/internal/wire"
)

const (
	// A client's next command waits while it has this many calls under way, or this
	// many bytes in them and in replies that it has not taken.
	maxPending = 1024
	maxHeld    = 1 << 20
	// maxUnauthenticatedInput takes the place of MaxInput before authentication.
	maxUnauthenticatedInput = 1 << 20
	// readAheadAfter is how long a client may take no replies before its input is
	// read all the same: it may be one that reads nothing until it has written everything.
	readAheadAfter = 200 * time.Millisecond
)

var errClientLeft = errors.New("the client has left")

// session is one client. Its reader takes commands, the reader of its link takes
// replies, and each holds the lock except while it waits.
type session struct {
	server   *Server
	listener *listener
	conn     eventloop.Conn
	// lane is the event loop of the client and of its link.
	lane    int
	client  netip.Addr
	listing clientlist.Client

	mu sync.Mutex
	// moved is signalled whenever calls end or the client takes replies.
	moved  sync.Cond
	parser wire.Parser
	state  connstate.State
	// transaction is set between MULTI and its end.
	transaction *transaction
	out         outbox.Outbox
	// link is nil before the first command and after a loss.
	link *link
	// unreachable is why there is no link, for the rest of one batch of input.
	unreachable error
	// spare is the call that the next command will use. justHit is set if
	// it has been a hit, with no wait since.
	spare   *call
	justHit bool

	// The calls whose replies are owed, in order.
	first, last *call
	pending     int
	held        int
	// How many of them block, change the state, hold up later commands, or may write unnamed keys.
	blocking, changing, barriers, undeclared int

	// needsQuiet holds up the next command until no call is under way.
	needsQuiet bool
	// readingAhead is set while input is read but not used.
	readingAhead bool
	// recheck asks for a new link before any further command.
	recheck bool
	// writer says where the last write went, for WAIT.
	writer writer
	// fence is behind the client's writes to keys that it did not name. scriptQueued
	// is set if the next EXEC may make some.
	fence        tracking.Fence
	scriptQueued bool
	// backlogged is set when a shared link has brought more than the client would take.
	backlogged bool
	// redisID is what Redis has answered to CLIENT ID, or 0.
	redisID int64
	// The last command, its counters, and when it came.
	lastCommand *command.Command
	counters    *commandstats.Counters
	lastActive  engine.Instant
	// draining is set when the server is stopping, and inputEnded when no more
	// input is read. Once ending is set, none is used either.
	draining, inputEnded, ending bool
}

// newSession takes over a connection that has had its TLS handshake.
func newSession(l *listener, conn net.Conn) *session {
	server := l.server
	s := &session{server: server, listener: l, lane: server.loops.NextLane()}
	if address, isTCP := conn.RemoteAddr().(*net.TCPAddr); isTCP {
		s.client = address.AddrPort().Addr().Unmap()
	}
	s.listing.Remote, s.listing.Local, s.listing.Since = conn.RemoteAddr(), conn.LocalAddr(), server.clock.Now()
	s.listing.Kill = func() { go s.abort() }
	s.state.Scope = cachekey.Scope{Protocol: 2, User: connstate.DefaultUser}
	s.moved.L = &s.mu
	bare, _ := listen.Unwrap(conn) // the addresses above are those of any PROXY header
	s.conn = server.loops.Adopt(bare, s.lane)
	s.out.Init(s.conn, &server.buffers, &s.mu, s.notify)
	s.publish()
	server.clientList.Add(&s.listing)
	return s
}

// close answers what has been asked, however reading ended, and frees everything.
func (s *session) close(error) {
	s.mu.Lock()
	s.inputEnded, s.readingAhead = true, false
	s.process(s.conn.Rest())
	s.out.Flush()
	// Redis must hear at once that a blocked client has left, or it pops for nobody.
	// Any other call is waited for, so that a write's entries are dropped after it.
	told := s.blocking > 0 && s.link.closeWrite()
	for s.first != nil && (told || !s.first.blocks) {
		s.moved.Wait()
	}
	s.ending = true
	s.lose(errClientLeft)
	s.endTransaction()
	for s.out.Flush(); s.out.Busy(); {
		s.moved.Wait()
	}
	s.mu.Unlock()
	s.conn.Discard(len(s.conn.Rest()))
	s.server.clientList.Remove(&s.listing)
	s.conn.Close()
	s.listener.forget(s)
}

// drain has the session end once it is between commands and outside a transaction.
func (s *session) drain() {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.draining = true
	s.conn.Wake()
}

// abort ends the session whatever it is doing.
func (s *session) abort() {
	s.conn.AbortWrites()
	s.mu.Lock()
	defer s.mu.Unlock()
	s.out.Break()
	s.end()
	s.lose(errClientLeft)
	s.notify()
}

// end closes the connection once the calls under way have been answered.
func (s *session) end() {
	s.ending = true
	s.conn.Wake()
}

// notify wakes whoever waits for calls to end or for the client to take replies.
func (s *session) notify() {
	s.moved.Broadcast()
	switch {
	case s.inputEnded:
	case s.out.Broken():
		s.end()
	case s.draining || s.ending && s.blocking == 0 || s.readingAhead && s.hasRoom():
		s.conn.Wake()
	}
}

func (s *session) receive(input []byte) (int, stream.Next) {
	s.mu.Lock()
	defer s.mu.Unlock()
	used := s.process(input)
	if unused := len(input) - used; !s.ending && (unused > s.server.limits.Load().MaxInput || unused > maxUnauthenticatedInput && s.needsAuth()) {
		s.rejectInput(wire.ProtocolError("too much pending input"))
	}
	switch {
	case s.ending && s.blocking > 0 && !s.draining && !s.out.Broken():
		return len(input), stream.Watch // QUIT waits for a blocked command, unless the client leaves
	case s.ending, s.draining && (s.blocking > 0 || used == len(input) && s.changing == 0 && s.transaction == nil):
		return used, stream.Stop
	case s.blocking > 0 || s.changing > 0 || s.state.Muted() || s.state.Tunnel:
		return used, stream.Watch
	}
	return used, stream.More
}

func (s *session) needsAuth() bool { return s.link != nil && !s.state.Authenticated }

// process takes the commands in input that can be taken now, and returns their length.
// The caller sees to it that their replies are flushed.
func (s *session) process(input []byte) (used int) {
	limits := s.server.limits.Load()
	s.parser.MaxBulk, s.parser.MaxInline, s.unreachable = limits.MaxBulk, limits.MaxInline, nil
	if s.recheck && !s.ending && !s.inputEnded {
		s.connect(nil)
	}
	if s.link != nil && len(input) > 0 {
		s.link.bypassed = true
	}
	for used < len(input) && s.awaitRoom() {
		s.parser.Unauthenticated = !s.state.Authenticated
		n, err := s.parser.Next(input[used:])
		if err != nil {
			s.parseFailed(err)
			continue
		}
		if n == 0 {
			break
		}
		if s.dispatch(s.parser.Args, s.parser.Frame) {
			used += n
		}
	}
	s.parser.Release()
	s.listing.SetActivity(s.lastCommand, s.lastActive)
	if s.spare != nil {
		s.server.recycle(s.spare)
		s.spare, s.justHit = nil, false
	}
	if s.link != nil {
		s.link.flush()
	}
	return used
}

// flushReplies follows receive, once the other clients of the batch have been served.
func (s *session) flushReplies() {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.out.Flush()
}

func (s *session) parseFailed(err error) {
	// Only Redis can say whether this client needs to authenticate.
	if s.link == nil && (errors.Is(err, wire.ErrUnauthenticatedCount) || errors.Is(err, wire.ErrUnauthenticatedBulk)) {
		if s.connect(nil); s.unreachable == nil {
			return
		}
		s.sendLast(failureReply(s.unreachable))
		return
	}
	s.rejectInput(err)
}

func (s *session) rejectInput(err error) {
	s.server.protocolErrors.Add(1)
	s.sendLast(wire.Error("ERR " + err.Error()))
}

// sendLast ends the session with a reply that follows all that are owed.
func (s *session) sendLast(reply []byte) {
	s.answer(s.server.newCall(), reply)
	s.ending = true
}

func (s *session) hasRoom() bool {
	return s.barriers == 0 && s.pending < maxPending && s.held+s.out.Size() < maxHeld && (!s.needsQuiet || s.first == nil)
}

// awaitRoom reports whether the next command may be taken. It waits if the wait
// depends on Redis alone. If it does not, the client's input must be read
// meanwhile, and notify wakes the reader.
func (s *session) awaitRoom() bool {
	if !s.hasRoom() && !s.readingAhead {
		s.flush()
		s.waitForRoom()
	}
	s.readingAhead = !s.hasRoom()
	return !s.ending && !s.readingAhead
}

func (s *session) waitForRoom() {
	s.willBlock()
	impatient := false
	timer := time.AfterFunc(readAheadAfter, func() {
		s.mu.Lock()
		defer s.mu.Unlock()
		impatient = !s.inputEnded
		s.moved.Broadcast()
	})
	defer timer.Stop()
	for !s.hasRoom() && !s.ending && (s.first == nil || !s.first.blocks) && (!impatient || s.out.Size() == 0) {
		s.moved.Wait()
	}
}

// willBlock must precede any wait of the client's reader.
func (s *session) willBlock() {
	s.justHit = false
	s.conn.WillBlock()
}

// flush sends what has been gathered for both sides. It must precede any wait,
// and may itself release the lock.
func (s *session) flush() {
	s.out.Flush()
	if s.link != nil {
		s.link.flush()
	}
}
