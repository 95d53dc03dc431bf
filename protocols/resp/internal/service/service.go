// Package service makes the proxy's own requests of Redis, under its own account.
package service

import (
	"context"
	"net"
	"strconv"
	"sync"
	"time"

	"github.com/hearthcache/hearth/protocols/resp/internal/backend"
	"github.com/hearthcache/hearth/protocols/resp/internal/wire"
)

const (
	maxConnections = 4
	// MaxReply bounds a reply to the proxy's own commands.
	MaxReply = 64 << 20
)

// Exchange writes requests and reads that many replies, within the timeout and ctx.
func Exchange(ctx context.Context, conn net.Conn, reader *wire.Reader, timeout time.Duration, requests []byte, count int) ([]wire.Value, error) {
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

// Pool holds the few connections for that. Its methods may run concurrently.
type Pool struct {
	backend *backend.Backend
	timeout time.Duration
	slots   chan struct{}

	mu     sync.Mutex
	idle   []*connection
	closed bool
}

type connection struct {
	*backend.Conn
	reader       *wire.Reader
	db, protocol int
}

// New returns a pool with no connections yet.
func New(b *backend.Backend, timeout time.Duration) *Pool {
	return &Pool{backend: b, timeout: timeout, slots: make(chan struct{}, maxConnections)}
}

// Ask returns the replies to count requests, which must be safe to send twice.
func (p *Pool) Ask(ctx context.Context, db, protocol int, requests []byte, count int) ([]wire.Value, error) {
	ctx, cancel := context.WithTimeout(ctx, p.timeout)
	defer cancel()
	select {
	case p.slots <- struct{}{}:
		defer func() { <-p.slots }()
	case <-ctx.Done():
		return nil, ctx.Err()
	}
	for {
		conn := p.takeIdle()
		reused := conn != nil
		if !reused {
			dialled, err := p.backend.DialService(ctx)
			if err != nil {
				return nil, err
			}
			conn = &connection{Conn: dialled, reader: wire.NewReader(dialled, MaxReply), protocol: 2}
		}
		replies, err := p.askOn(ctx, conn, db, protocol, requests, count)
		if err == nil {
			p.backend.Count(count, 0)
			p.putIdle(conn)
			return replies, nil
		}
		// Redis may have closed an idle connection long ago.
		if _ = conn.Close(); !reused || ctx.Err() != nil {
			p.backend.Count(count, count)
			return nil, err
		}
	}
}

func (p *Pool) askOn(ctx context.Context, conn *connection, db, protocol int, requests []byte, count int) ([]wire.Value, error) {
	var batch []byte
	switches := 0
	if conn.protocol != protocol {
		batch, switches = wire.AppendCommand(batch, "HELLO", strconv.Itoa(protocol)), switches+1
	}
	if conn.db != db {
		batch, switches = wire.AppendCommand(batch, "SELECT", strconv.Itoa(db)), switches+1
	}
	conn.db, conn.protocol = db, protocol
	replies, err := Exchange(ctx, conn, conn.reader, p.timeout, append(batch, requests...), switches+count)
	if err != nil {
		return nil, err
	}
	return replies[switches:], FirstError(replies[:switches])
}

// FirstError returns the first error among replies, or nil.
func FirstError(replies []wire.Value) error {
	for _, reply := range replies {
		if reply.IsError() {
			return reply.Err()
		}
	}
	return nil
}

func (p *Pool) takeIdle() *connection {
	p.mu.Lock()
	defer p.mu.Unlock()
	for len(p.idle) > 0 {
		conn := p.idle[len(p.idle)-1]
		if p.idle = p.idle[:len(p.idle)-1]; !conn.Retired() { // the backend closes any other
			return conn
		}
	}
	return nil
}

func (p *Pool) putIdle(conn *connection) {
	p.mu.Lock()
	defer p.mu.Unlock()
	if p.closed {
		_ = conn.Close()
	} else {
		p.idle = append(p.idle, conn)
	}
}

// Close closes the connections, each as it falls idle.
func (p *Pool) Close() {
	p.mu.Lock()
	defer p.mu.Unlock()
	for _, conn := range p.idle {
		_ = conn.Close()
	}
	p.idle, p.closed = nil, true
}
