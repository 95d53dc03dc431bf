package upstream

import (
	"bufio"
	"context"
	"crypto/rand"
	"encoding/binary"
	"errors"
	"fmt"
	"net"
	"sync"

	"github.com/hearthcache/hearth/protocols/dns/internal/packet"
	"github.com/hearthcache/hearth/protocols/dns/wire"
)

// maxCalls keeps a free id easy to find.
const maxCalls = 1 << 14

// stream is DNS over TCP or TLS (RFC 7766, 7858).
type stream struct {
	conn    net.Conn
	writing sync.Mutex
	// ended is closed once err is set.
	ended chan struct{}
	err   error

	mu    sync.Mutex
	calls map[uint16]call
}

type call struct {
	query []byte
	reply chan []byte
}

func newStream(conn net.Conn) *stream {
	st := &stream{conn: conn, ended: make(chan struct{}), calls: map[uint16]call{}}
	go func() { // close waits for it
		st.err = fmt.Errorf("%w: %w", errBroken, st.read())
		_ = conn.Close()
		close(st.ended)
	}()
	return st
}

func (st *stream) close() {
	_ = st.conn.Close()
	<-st.ended
}

// read hands replies to their calls until the connection fails.
func (st *stream) read() error {
	reader := bufio.NewReader(st.conn)
	for {
		reply, err := packet.ReadFrame(reader)
		if err != nil {
			return err
		}
		st.mu.Lock()
		if c, waiting := st.calls[binary.BigEndian.Uint16(reply)]; waiting && wire.Answers(reply, c.query) {
			select {
			case c.reply <- reply:
			default: // a duplicate
			}
		}
		st.mu.Unlock()
	}
}

func (st *stream) exchange(ctx context.Context, query []byte) ([]byte, error) {
	frame := packet.AppendFrame(nil, query)
	c := call{query: frame[packet.LengthSize:], reply: make(chan []byte, 1)}
	id, err := st.register(c)
	if err != nil {
		return nil, err
	}
	defer st.forget(id)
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
		return nil, ctx.Err()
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
