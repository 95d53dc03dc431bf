package upstream

import (
	"bufio"
	"context"
	"crypto/rand"
	"crypto/tls"
	"encoding/binary"
	"errors"
	"fmt"
	"io"
	"net"
	"net/netip"
	"slices"
	"sync"
	"time"

	"github.com/hearthcache/hearth/protocols/dns/wire"
)

const (
	streamIdleTimeout = 30 * time.Second
	// maxCalls keeps a free id easy to find.
	maxCalls = 1 << 14
	// maxConnections bounds the tries of one query on connections that break.
	maxConnections = 3
)

var errBroken = errors.New("the connection ended")

// streamDialer keeps one TCP or TLS connection to a server.
type streamDialer struct {
	tls *tls.Config

	mu      sync.Mutex
	current *stream
}

// stream is a connection that carries many queries at once.
type stream struct {
	// ready is closed once conn is set, and ended once err is.
	ready, ended chan struct{}
	conn         net.Conn
	err          error
	writing      sync.Mutex

	mu       sync.Mutex
	calls    map[uint16]call
	lastRead time.Time
}

type call struct {
	query []byte
	reply chan []byte
}

// overStream tries again on a new connection if one breaks, since a server may
// close it at any moment, and some do after each reply.
func (s *server) overStream(ctx context.Context, query []byte, settings *Settings, deadline time.Time) ([]byte, error) {
	ctx, cancel := context.WithDeadlineCause(ctx, deadline, errTimeout)
	defer cancel()
	for fruitless := 0; ; {
		st := s.openStream(settings)
		reply, err := st.exchange(ctx, query)
		if !errors.Is(err, errBroken) || ctx.Err() != nil {
			return reply, err
		}
		if !st.readSince(time.Time{}) {
			if fruitless++; fruitless == maxConnections {
				return nil, err
			}
		}
	}
}

func (s *server) openStream(settings *Settings) *stream {
	d := &s.streams
	d.mu.Lock()
	defer d.mu.Unlock()
	if d.current != nil {
		select {
		case <-d.current.ended:
		default:
			return d.current
		}
	}
	st := &stream{ready: make(chan struct{}), ended: make(chan struct{}), calls: map[uint16]call{}}
	d.current = st
	s.pool.busy.Go(func() {
		defer close(st.ended)
		if st.conn, st.err = s.dial(settings); st.err != nil {
			return
		}
		defer context.AfterFunc(s.pool.lifetime, func() { _ = st.conn.Close() })()
		close(st.ready)
		st.err = fmt.Errorf("%w: %w", errBroken, st.read(settings.Timeout))
		_ = st.conn.Close()
	})
	return st
}

func (s *server) dial(settings *Settings) (net.Conn, error) {
	dialer := &net.Dialer{Timeout: settings.Timeout}
	if source := settings.sourceFor(s.target.Address.Addr()); source.IsValid() {
		dialer.LocalAddr = net.TCPAddrFromAddrPort(netip.AddrPortFrom(source, 0))
	}
	if s.streams.tls == nil {
		return dialer.DialContext(s.pool.lifetime, "tcp", s.target.Address.String())
	}
	return (&tls.Dialer{NetDialer: dialer, Config: s.streams.tls}).DialContext(s.pool.lifetime, "tcp", s.target.Address.String())
}

// read hands replies to their calls until the connection fails or sits idle.
func (st *stream) read(timeout time.Duration) error {
	reader := bufio.NewReader(st.conn)
	for {
		_ = st.conn.SetReadDeadline(time.Now().Add(streamIdleTimeout + timeout)) // if it is closed, the read says so
		var length [2]byte
		if _, err := io.ReadFull(reader, length[:]); err != nil {
			return err
		}
		reply := make([]byte, binary.BigEndian.Uint16(length[:]))
		if _, err := io.ReadFull(reader, reply); err != nil {
			return err
		}
		if len(reply) < wire.HeaderSize {
			return errors.New("malformed reply")
		}
		id := binary.BigEndian.Uint16(reply)
		st.mu.Lock()
		if c, waiting := st.calls[id]; waiting && wire.Answers(reply, c.query) {
			st.lastRead = time.Now()
			select {
			case c.reply <- reply:
			default: // a duplicate
			}
		}
		st.mu.Unlock()
	}
}

func (st *stream) readSince(when time.Time) bool {
	st.mu.Lock()
	defer st.mu.Unlock()
	return st.lastRead.After(when)
}

func (st *stream) exchange(ctx context.Context, query []byte) ([]byte, error) {
	select {
	case <-st.ready:
	case <-st.ended:
		return nil, st.err
	case <-ctx.Done():
		return nil, context.Cause(ctx)
	}
	frame := slices.Concat([]byte{byte(len(query) >> 8), byte(len(query))}, query)
	c := call{query: frame[2:], reply: make(chan []byte, 1)}
	id, err := st.register(c)
	if err != nil {
		return nil, err
	}
	defer st.forget(id)
	sent := time.Now()
	st.write(ctx, frame)
	select {
	case reply := <-c.reply:
		return reply, nil
	case <-st.ended:
		if len(c.reply) > 0 {
			return <-c.reply, nil
		}
		return nil, st.err
	case <-ctx.Done():
		// A connection that a firewall has forgotten gives no other sign.
		if waited := time.Since(sent); !st.readSince(sent) && (waited >= leastPatience || errors.Is(context.Cause(ctx), errTimeout)) {
			_ = st.conn.Close()
		}
		return nil, context.Cause(ctx)
	}
}

// write ends the connection if it fails, which the caller sees as ended.
func (st *stream) write(ctx context.Context, frame []byte) {
	deadline, _ := ctx.Deadline()
	st.writing.Lock()
	defer st.writing.Unlock()
	if ctx.Err() != nil {
		return
	}
	_ = st.conn.SetWriteDeadline(deadline)
	if _, err := st.conn.Write(frame); err != nil {
		_ = st.conn.Close()
	}
}

// register gives the call's query a random id that is not in use.
func (st *stream) register(c call) (uint16, error) {
	st.mu.Lock()
	defer st.mu.Unlock()
	for len(st.calls) < maxCalls {
		_, _ = rand.Read(c.query[:2]) // never fails
		if id := binary.BigEndian.Uint16(c.query); st.calls[id].reply == nil {
			st.calls[id] = c
			return id, nil
		}
	}
	return 0, errors.New("too many queries on one connection")
}

func (st *stream) forget(id uint16) {
	st.mu.Lock()
	defer st.mu.Unlock()
	delete(st.calls, id)
}
