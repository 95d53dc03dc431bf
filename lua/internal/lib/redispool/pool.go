// Package redispool is the Redis client of scripts. Unlike the usual libraries, it
// bounds the size of a reply before it allocates.
package redispool

import (
	"bufio"
	"context"
	"crypto/tls"
	"errors"
	"net"
	"os"
	"time"

	"github.com/tidwall/redcon"

	"github.com/hearthcache/hearth/engine"
)

// checkAfter is the idle time after which a connection may have been closed by its server.
const checkAfter = 100 * time.Millisecond

// Config describes a server and the limits of a pool.
type Config struct {
	Dial func(context.Context) (net.Conn, error)
	// TLS is nil for plain text.
	TLS *tls.Config
	// Greeting holds the commands that start each connection.
	Greeting [][]string
	// Size bounds the connections, and MaxReply the bytes of a reply.
	Size, MaxReply int
}

// Pool lends each call a connection. It is safe for concurrent use.
type Pool struct {
	config Config
	calls  chan struct{} // holds a token for each call under way
	idle   chan *connection
}

type connection struct {
	net.Conn
	reader *bufio.Reader
	used   time.Time
}

// New returns a pool with no connection yet.
func New(config Config) *Pool {
	return &Pool{config: config, calls: make(chan struct{}, config.Size), idle: make(chan *connection, config.Size)}
}

// Call sends a command, never twice, and returns its reply. A missing value is nil,
// or false within a list. An error reply is a ServerError.
func (p *Pool) Call(ctx context.Context, command []string) (engine.Value, error) {
	select {
	case p.calls <- struct{}{}:
		defer func() { <-p.calls }()
	case <-ctx.Done():
		return engine.Value{}, ctx.Err()
	}
	c, err := p.take(ctx)
	if err != nil {
		return engine.Value{}, err
	}
	reply, reusable, err := c.exchange(ctx, command, p.config.MaxReply)
	if reusable {
		p.idle <- c // there is room, since each connection was made for a token
	} else {
		_ = c.Close()
	}
	return reply, err
}

func (p *Pool) take(ctx context.Context) (*connection, error) {
	for {
		select {
		case c := <-p.idle:
			if time.Since(c.used) < checkAfter || c.isOpen() {
				return c, nil
			}
			_ = c.Close()
		default:
			return p.connect(ctx)
		}
	}
}

func (p *Pool) connect(ctx context.Context) (*connection, error) {
	conn, err := p.config.Dial(ctx)
	if err != nil {
		return nil, err
	}
	if p.config.TLS != nil {
		conn = tls.Client(conn, p.config.TLS)
	}
	c := &connection{Conn: conn, reader: bufio.NewReader(conn)}
	for _, command := range p.config.Greeting {
		if _, reusable, err := c.exchange(ctx, command, p.config.MaxReply); err != nil || !reusable {
			_ = c.Close()
			return nil, errors.Join(err, ctx.Err())
		}
	}
	return c, nil
}

// CloseIdle closes the connections that no call is using.
func (p *Pool) CloseIdle() {
	for {
		select {
		case c := <-p.idle:
			_ = c.Close()
		default:
			return
		}
	}
}

// isOpen looks for the end of the stream. A deadline in the past would not read at all.
func (c *connection) isOpen() bool {
	_ = c.SetReadDeadline(time.Now().Add(200 * time.Microsecond))
	_, err := c.reader.Peek(1)
	return errors.Is(err, os.ErrDeadlineExceeded) && c.SetReadDeadline(time.Time{}) == nil
}

func (c *connection) exchange(ctx context.Context, command []string, maxReply int) (reply engine.Value, reusable bool, err error) {
	stop := context.AfterFunc(ctx, func() { _ = c.SetDeadline(time.Now()) })
	request := redcon.AppendArray(nil, len(command))
	for _, argument := range command {
		request = redcon.AppendBulkString(request, argument)
	}
	if _, err = c.Write(request); err == nil {
		reply, err = readReply(c.reader, maxReply)
	}
	c.used = time.Now()
	_, refused := errors.AsType[ServerError](err)
	return reply, stop() && (err == nil || refused) && c.reader.Buffered() == 0, err
}
