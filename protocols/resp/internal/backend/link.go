package backend

import (
	"context"
	"errors"
	"io"
	"net"
	"os"
	"slices"
	"sync/atomic"
	"time"

	"github.com/hearthcache/hearth/protocols/resp/internal/wire"
)

// maxHeldReply bounds a reply that cannot be streamed, because it must be merged or looked at.
const maxHeldReply = 256 << 20

// link is a connection to one server. It belongs to a pool or to one session at a
// time, so a huge reply or a slow reader holds up nobody else.
type link struct {
	node *node
	conn *Conn
	in   *queue
	// claims counts the sessions that wait for this very link.
	claims atomic.Int32

	who           identity
	name          string // as given by the last client to name itself on it
	idleSince     time.Time
	out           []byte
	chunk, unread []byte
	// owed counts the parts whose replies have yet to be read.
	owed int
	err  error
	// dirty links hold state that no other session may meet. Kept ones hold
	// state that their session needs, and it ends if it loses one.
	dirty, kept bool
	// A tap only carries MONITOR lines or key events, and takes no other command.
	tap bool
}

func (n *node) openLink(ctx context.Context) (*link, error) {
	conn, err := n.dial(ctx)
	if err != nil {
		return nil, err
	}
	l := &link{node: n, conn: conn, in: newQueue(nil)}
	conn.OnCut(func(cause error) {
		l.in.end(cause)
		l.close()
	})
	if !n.backend.spawn(l.pump) {
		_ = conn.Close()
		return nil, errClosed
	}
	return l, nil
}

// pump reads even while the link is idle, so that one that the server has closed is never used.
func (l *link) pump() {
	defer l.conn.Close()
	defer context.AfterFunc(l.node.backend.ctx, l.close)()
	_, err := io.CopyBuffer(l.in, struct{ io.Reader }{l.conn}, make([]byte, 16<<10))
	if err == nil {
		err = errors.New("the server closed the connection")
	}
	l.in.end(err)
}

// close is safe from any goroutine, and does not wait for TLS to say goodbye.
func (l *link) close() {
	l.in.end(net.ErrClosed)
	_ = l.conn.SetReadDeadline(time.Unix(1, 0)) // the pump then closes it
}

func (l *link) quiet() bool {
	waiting, err := l.in.state()
	return !waiting && err == nil && len(l.unread) == 0 && !l.conn.Retired()
}

// poll reports whether there are unread bytes.
func (l *link) poll() (bool, error) {
	if l.err != nil {
		return false, l.err
	}
	var err error
	if len(l.unread) == 0 {
		l.chunk, err = l.in.take(l.chunk)
		l.unread = l.chunk
	}
	return len(l.unread) > 0, err
}

// transmit writes what has been put in l.out.
func (s *session) transmit(l *link) {
	const piece = 1 << 20 // each gets the whole timeout
	for data := range slices.Chunk(l.out, piece) {
		if l.err != nil {
			break
		}
		_ = l.conn.SetWriteDeadline(time.Now().Add(s.backend.config.Timeout))
		if _, err := l.conn.Write(data); err != nil {
			_ = s.lose(l, err)
		}
	}
	l.out = emptied(l.out)
}

// lose gives up a link. Nothing that was written to it is sent again, unless it was a read.
func (s *session) lose(l *link, err error) error {
	if l.err == nil {
		l.err = err
		l.close()
		if s.err == nil {
			s.backend.refreshFrom(nil)
		}
		s.closing = s.closing || l.kept
	}
	return l.err
}

// waitKind is how long to wait for a server, and what may happen meanwhile.
type waitKind uint8

const (
	midValue   waitKind = iota // up to the timeout; the output may be inside a value
	forReply                   // up to the timeout, relaying other links' messages
	forBlocked                 // until the client leaves, relaying likewise
)

// fill waits until l has unread bytes.
func (s *session) fill(l *link, how waitKind) error {
	var limit <-chan time.Time
	for {
		ready, err := l.poll()
		switch {
		case ready:
			return nil
		case err != nil:
			return s.lose(l, err)
		case how != midValue:
			s.relayMessages(l)
		}
		s.flush()
		if _, left := s.requests.state(); how == forBlocked && (left != nil || s.closing) {
			s.end(net.ErrClosed)
		}
		if how == forBlocked {
			s.permit.end()
		} else if !l.node.healthy() {
			s.permit.shorten()
		}
		if limit == nil && how != forBlocked {
			limit = s.startTimer(how).C
		}
		if !s.pause(limit) {
			if ready, _ = l.poll(); !ready {
				if !s.hurried {
					l.conn.TimedOut()
				}
				return s.lose(l, os.ErrDeadlineExceeded)
			}
		}
		if s.err != nil {
			return s.lose(l, s.err)
		}
	}
}

// startTimer uses one timer for each kind of wait, since relaying a message waits inside another wait.
func (s *session) startTimer(how waitKind) *time.Timer {
	// The margin lets the error of one server arrive before the front end gives up on them all.
	timeout := s.backend.config.Timeout * 9 / 10
	if s.hurried {
		timeout = s.hurriedWait()
	}
	if s.timers[how] == nil {
		s.timers[how] = time.NewTimer(timeout)
	} else {
		s.timers[how].Reset(timeout)
	}
	return s.timers[how]
}

// stream hands the next value to sink, piece by piece.
func (s *session) stream(l *link, sink func([]byte)) error {
	var scanner wire.Scanner
	for {
		if err := s.fill(l, midValue); err != nil {
			return err
		}
		n, done, err := scanner.Scan(l.unread)
		if err != nil {
			return s.lose(l, err)
		}
		sink(l.unread[:n])
		if l.unread = l.unread[n:]; done {
			return nil
		}
	}
}

// hold appends the next value to dst. One that takes dst past limit is skipped.
func (s *session) hold(l *link, dst []byte, limit int) ([]byte, error) {
	size := len(dst)
	err := s.stream(l, func(piece []byte) {
		if size += len(piece); size <= limit {
			dst = append(dst, piece...)
		}
	})
	if err == nil && size > limit {
		return nil, wire.ErrReplyTooLarge
	}
	return dst, err
}

// relay streams the next value to the client, whose stream is ruined if only part of it comes.
func (s *session) relay(l *link) {
	if err := s.stream(l, s.emit); err != nil {
		s.end(err)
	}
}

// peek waits for the next reply and returns its type. Pushes that come first are relayed.
func (s *session) peek(l *link, how waitKind) (byte, error) {
	for {
		if err := s.fill(l, how); err != nil {
			return 0, err
		}
		if l.unread[0] != '>' {
			return l.unread[0], nil
		}
		s.relayMessage(l)
	}
}

// next appends the next reply to dst.
func (s *session) next(l *link, dst []byte) ([]byte, error) {
	if _, err := s.peek(l, forReply); err != nil {
		return nil, err
	}
	return s.hold(l, dst, maxHeldReply)
}

func (s *session) request(l *link, frame []byte) {
	l.node.requests.Add(1)
	l.out = append(l.out, frame...)
	s.transmit(l)
}

// call runs one command on a link that owes nothing. A failure comes back as an error reply.
func (s *session) call(l *link, frame []byte) []byte {
	s.request(l, frame)
	reply, err := s.next(l, nil)
	if err != nil {
		return lostReply(l.node, err)
	}
	return reply
}

func lostReply(n *node, err error) []byte {
	if errors.Is(err, wire.ErrReplyTooLarge) {
		return wire.Error("ERR the reply is too large to put together from several servers")
	}
	n.failures.Add(1)
	return wire.Error(failurePrefix + "no reply from " + n.address + ", so the command may have run: " + err.Error())
}

func isError(reply []byte) bool { return len(reply) > 0 && (reply[0] == '-' || reply[0] == '!') }

// emptied keeps a buffer for reuse unless it has grown large.
func emptied(buffer []byte) []byte {
	if cap(buffer) > 2*queueSize {
		return nil
	}
	return buffer[:0]
}
