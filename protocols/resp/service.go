package resp

import (
	"context"
	"net"
	"strconv"
	"sync"
	"time"

	"github.com/hearthcache/hearth/protocols/resp/internal/wire"
)

const (
	maxServiceConnections = 4
	// maxOwnReply bounds a reply to the proxy's own commands.
	maxOwnReply = 64 << 20
)

// exchange writes requests and reads that many replies, within the timeout and ctx.
func exchange(ctx context.Context, conn net.Conn, reader *wire.Reader, timeout time.Duration, requests []byte, count int) ([]wire.Value, error) {
	_ = conn.SetDeadline(time.Now().Add(timeout)) // on a closed connection the write fails
	defer func() { _ = conn.SetDeadline(time.Time{}) }()
	defer context.AfterFunc(ctx, func() { _ = conn.Close() })()
	if _, err := conn.Write(requests); err != nil {
		return nil, err
	}
	replies := make([]wire.Value, 0, count)
	for range count {
		reply, err := reader.Value()
		if err != nil {
			return replies, err
		}
		replies = append(replies, reply)
	}
	return replies, nil
}

// service makes the proxy's own reads, under its own account.
type service struct {
	upstream *upstream
	turns    chan struct{}

	mu     sync.Mutex
	idle   []*serviceConn
	closed bool
}

type serviceConn struct {
	net.Conn
	reader       *wire.Reader
	db, protocol int
}

func newService(u *upstream) *service {
	return &service{upstream: u, turns: make(chan struct{}, maxServiceConnections)}
}

// ask returns the replies to count requests, which must be safe to send twice.
func (s *service) ask(ctx context.Context, db, protocol int, requests []byte, count int) ([]wire.Value, error) {
	ctx, cancel := context.WithTimeout(ctx, s.upstream.timeout)
	defer cancel()
	select {
	case s.turns <- struct{}{}:
		defer func() { <-s.turns }()
	case <-ctx.Done():
		return nil, ctx.Err()
	}
	for {
		conn := s.takeIdle()
		reused := conn != nil
		if !reused {
			dialled, err := s.upstream.backend.DialService(ctx)
			if err != nil {
				return nil, err
			}
			conn = &serviceConn{Conn: dialled, reader: wire.NewReader(dialled, maxOwnReply), protocol: 2}
		}
		replies, err := s.askOn(ctx, conn, db, protocol, requests, count)
		if err == nil {
			s.upstream.backend.Count(count, 0)
			s.putIdle(conn)
			return replies, nil
		}
		// Redis may have closed an idle connection long ago.
		if _ = conn.Close(); !reused || ctx.Err() != nil {
			s.upstream.backend.Count(count, count)
			return nil, err
		}
	}
}

func (s *service) askOn(ctx context.Context, conn *serviceConn, db, protocol int, requests []byte, count int) ([]wire.Value, error) {
	var batch []byte
	switches := 0
	if conn.protocol != protocol {
		batch, switches = wire.AppendCommand(batch, "HELLO", strconv.Itoa(protocol)), switches+1
	}
	if conn.db != db {
		batch, switches = wire.AppendCommand(batch, "SELECT", strconv.Itoa(db)), switches+1
	}
	conn.db, conn.protocol = db, protocol
	replies, err := exchange(ctx, conn, conn.reader, s.upstream.timeout, append(batch, requests...), switches+count)
	if err != nil {
		return nil, err
	}
	return replies[switches:], firstError(replies[:switches])
}

func firstError(replies []wire.Value) error {
	for _, reply := range replies {
		if reply.IsError() {
			return reply.Err()
		}
	}
	return nil
}

func (s *service) takeIdle() *serviceConn {
	s.mu.Lock()
	defer s.mu.Unlock()
	if len(s.idle) == 0 {
		return nil
	}
	conn := s.idle[len(s.idle)-1]
	s.idle = s.idle[:len(s.idle)-1]
	return conn
}

func (s *service) putIdle(conn *serviceConn) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.closed {
		_ = conn.Close()
	} else {
		s.idle = append(s.idle, conn)
	}
}

func (s *service) close() {
	s.mu.Lock()
	defer s.mu.Unlock()
	for _, conn := range s.idle {
		_ = conn.Close()
	}
	s.idle, s.closed = nil, true
}
