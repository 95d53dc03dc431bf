// Package eventloop serves many connections from a few goroutines. On Linux each
// core has a loop that waits with epoll and runs the handlers of the connections
// that are ready, so a request costs one read and one write, and no goroutine is
// woken. TLS and other systems have a goroutine for each connection instead.
package eventloop

import (
	"net"
	"runtime"
	"sync"
	"sync/atomic"
	"time"

	"github.com/hearthcache/hearth/protocols/internal/stream"
)

// maxLoops bounds the loops of a Group.
const maxLoops = 16

// Conn is a connection in a Group. Any goroutine may call its methods, unless one says otherwise.
type Conn interface {
	// Start has handle called whenever there is new input. Once that returns Stop, or
	// reading fails, done is called on a goroutine of its own. It must call Close.
	Start(handle stream.Handler, done func(error))
	// Batch may precede Start.
	Batch(batching Batching)
	// Wake has the handler called again soon, with or without new input.
	Wake()
	// WillBlock must be called by the handler before it waits for anything but a
	// short lock, since it would hold up the loop's other connections. done may call it too.
	WillBlock()
	// Rest and Discard give done the input that has not been used.
	Rest() []byte
	Discard(n int)

	// TryWrite returns how much the system took without waiting. Write takes the
	// rest, and reports any error. The two must not run at the same time.
	TryWrite(data []byte) int
	Write(data []byte) (int, error)
	// AbortWrites makes every Write fail, one that is waiting included.
	AbortWrites()
	// CloseWrite reports whether it could tell the peer that no more will come.
	CloseWrite() bool
	// Close ends reading with net.ErrClosed. It may wait for the handler to return.
	Close()
}

// Batching lets a connection gain from being served together with others.
type Batching struct {
	// Preview may be shown the input ahead of the handler. It appends hashes for the
	// group's preload function, and must not wait.
	Preview func(hashes []uint64, input []byte) []uint64
	// Flush is called soon after each call of the handler, and sends what that has left
	// to send. It may run at the same time as the handler's next call, or done.
	Flush func()
}

// Group is the loops of one server. They start with the first connection.
type Group struct {
	buffers *stream.Pool
	preload func(hashes []uint64)
	next    atomic.Uint32

	mu     sync.Mutex
	loops  []*loop
	closed bool
}

// NewGroup returns a group with one lane for each thread that runs Go code. preload
// is given what Batching.Preview has found in a batch, before any of that is handled.
func NewGroup(buffers *stream.Pool, preload func(hashes []uint64)) *Group {
	return &Group{buffers: buffers, preload: preload, loops: make([]*loop, min(runtime.GOMAXPROCS(0), maxLoops))}
}

// NextLane spreads new clients over the loops. Connections in one lane share a loop.
func (g *Group) NextLane() int { return int(g.next.Add(1) % uint32(len(g.loops))) }

// Adopt takes over a connection, which from then on is used only through the result.
func (g *Group) Adopt(conn net.Conn, lane int) Conn {
	if adopted := g.adoptIntoLoop(conn, lane); adopted != nil {
		return adopted
	}
	return &portable{conn: conn, Reader: g.buffers.NewReader(conn), Writer: g.buffers.NewWriter(conn)}
}

// Close ends the loops. The connections must have been closed.
func (g *Group) Close() {
	g.mu.Lock()
	defer g.mu.Unlock()
	g.closed = true
	for i, l := range g.loops {
		if g.loops[i] = nil; l != nil {
			l.stop()
		}
	}
}

// portable is a connection that is read by a goroutine of its own.
type portable struct {
	conn net.Conn
	*stream.Reader
	stream.Writer
	flush func()
}

func (p *portable) Batch(batching Batching) { p.flush = batching.Flush }

func (p *portable) Start(handle stream.Handler, done func(error)) {
	p.Reader.Start(func(input []byte) (int, stream.Next) {
		if p.flush != nil {
			defer p.flush()
		}
		return handle(input)
	}, done)
}

func (*portable) WillBlock() {}

func (p *portable) Write(data []byte) (int, error) { return p.conn.Write(data) }

func (p *portable) AbortWrites() { _ = p.conn.SetWriteDeadline(time.Unix(1, 0)) } // it may be closed already

func (p *portable) CloseWrite() bool {
	plain, isTCP := p.conn.(*net.TCPConn)
	return isTCP && plain.CloseWrite() == nil
}

func (p *portable) Close() {
	_ = p.conn.Close()
	p.Wake()
}
