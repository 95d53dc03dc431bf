package backend

import (
	"context"
	"fmt"
	"net"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/hearthcache/hearth/protocols/resp/internal/wire"
)

const maxControlReply = 16 << 20

// signIn authenticates conn if there is a password, and closes it on failure.
func signIn(conn *Conn, limit time.Duration, username, password string) (*Conn, error) {
	if password == "" {
		return conn, nil
	}
	words := []string{"AUTH", username, password}
	if username == "" {
		words = []string{"AUTH", password}
	}
	reply, err := exchange(conn, limit, words...)
	if err == nil {
		err = reply.Err()
	}
	if err != nil {
		_ = conn.Close()
		return nil, fmt.Errorf("signing in to %s: %w", conn.RemoteAddr(), err)
	}
	return conn, nil
}

// exchange runs one command on a connection that has nothing else to say.
func exchange(conn net.Conn, limit time.Duration, words ...string) (wire.Value, error) {
	_ = conn.SetDeadline(time.Now().Add(limit))
	defer func() { _ = conn.SetDeadline(time.Time{}) }()
	if _, err := conn.Write(wire.AppendCommand(nil, words...)); err != nil {
		return wire.Value{}, err
	}
	return wire.NewReader(conn, maxControlReply).Value()
}

func (n *node) dialService(ctx context.Context, limit time.Duration) (*Conn, error) {
	conn, err := n.dial(ctx)
	if err != nil {
		return nil, err
	}
	defer context.AfterFunc(ctx, func() { _ = conn.Close() })()
	config := &n.backend.config
	if slices.Contains(config.Sentinel, n.address) {
		return signIn(conn, limit, config.SentinelUsername, config.SentinelPassword)
	}
	return signIn(conn, limit, config.Username, config.Password)
}

// control is the connection on which the backend asks a server about itself.
type control struct {
	mu    sync.Mutex
	conn  *Conn
	unpin func() bool // stops conn from being closed with the node
	// closes counts the times that the server has closed the connection.
	closes atomic.Int64
}

// ask runs a command that changes nothing, under the proxy's own account. An
// error reply is a value like any other.
func (n *node) ask(words ...string) (wire.Value, error) {
	c := &n.control
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.conn != nil && c.conn.Retired() {
		c.drop()
	}
	for {
		reused := c.conn != nil
		if !reused {
			conn, err := n.dialService(n.ctx, n.backend.config.ConnectTimeout)
			if err != nil {
				n.unresponsive.Store(isTimeout(err))
				return wire.Value{}, err
			}
			c.conn, c.unpin = conn, context.AfterFunc(n.ctx, func() { _ = conn.Close() })
		}
		began := time.Now()
		reply, err := exchange(c.conn, n.backend.config.ConnectTimeout, words...)
		retired := c.conn.Retired() // being cut says nothing about the server
		if !retired || err == nil {
			n.unresponsive.Store(isTimeout(err))
		}
		if err == nil {
			n.roundTrip.Store(int64(time.Since(began)))
			return reply, nil
		}
		if !retired && !isTimeout(err) {
			c.closes.Add(1)
		}
		if c.drop(); !reused || isTimeout(err) {
			return wire.Value{}, err
		}
	}
}

func (c *control) drop() {
	c.unpin()
	_ = c.conn.Close()
	c.conn = nil
}

// learn is ask, with an error reply as an error that says what to do about it.
func (n *node) learn(words ...string) (wire.Value, error) {
	reply, err := n.ask(words...)
	switch {
	case err != nil:
		return reply, fmt.Errorf("asking %s: %w", n.address, err)
	case isDenial(reply):
		return reply, fmt.Errorf("%s refuses %s to the proxy's own account, which is set in resp.upstream: %w", n.address, words[0], reply.Err())
	case reply.IsError():
		return reply, fmt.Errorf("%s on %s: %w", words[0], n.address, reply.Err())
	}
	return reply, nil
}

func isDenial(reply wire.Value) bool {
	return hasPrefix(reply.Raw, "-NOAUTH") || hasPrefix(reply.Raw, "-NOPERM")
}

func hasPrefix(text []byte, prefix string) bool {
	return len(text) >= len(prefix) && string(text[:len(prefix)]) == prefix
}
