package resp

import (
	"net"
	"sync"

	"github.com/hearthcache/hearth/protocols/internal/stream"
)

// shareFrom is the size from which an entry is sent from the cache's own memory.
const shareFrom = 8 << 10

// outbox holds what a client has not taken yet, so that nobody waits on its
// socket. The session's lock guards it.
type outbox struct {
	conn   net.Conn
	writer stream.Writer
	pool   *stream.Pool
	mu     *sync.Mutex
	// moved is called, with the lock held, after each write that had to wait.
	moved func()
	pump  func() // bound once, so that starting it allocates nothing

	// chunks[first:] are waiting. size also counts the one that pump is writing.
	chunks  []chunk
	first   int
	size    int
	pumping bool
	// broken is set once the client is gone; everything is then thrown away.
	broken bool
}

type chunk struct {
	data []byte
	lent *stream.Buffer // nil for shared data
}

func (o *outbox) init(conn net.Conn, pool *stream.Pool, mu *sync.Mutex, moved func()) {
	*o = outbox{conn: conn, writer: pool.NewWriter(conn), pool: pool, mu: mu, moved: moved, pump: o.writeAll}
}

// add copies data.
func (o *outbox) add(data []byte) {
	for len(data) > 0 && !o.broken {
		if n := len(o.chunks); n == o.first || len(o.chunks[n-1].data) == cap(o.chunks[n-1].data) {
			o.flush()
			lent := o.pool.Get()
			o.chunks = append(o.chunks, chunk{lent[:0], lent})
		}
		last := &o.chunks[len(o.chunks)-1]
		n := min(len(data), cap(last.data)-len(last.data))
		last.data, data = append(last.data, data[:n]...), data[n:]
		o.size += n
	}
}

// share is add for data that never changes.
func (o *outbox) share(data []byte) {
	if len(data) < shareFrom || o.broken {
		o.add(data)
		return
	}
	o.chunks = append(o.chunks, chunk{data: data[:len(data):len(data)]})
	o.size += len(data)
}

// flush sends what the socket takes at once, and leaves the rest to a goroutine.
func (o *outbox) flush() {
	for !o.pumping && o.first < len(o.chunks) {
		next := &o.chunks[o.first]
		n := o.writer.TryWrite(next.data)
		o.size -= n
		if next.data = next.data[n:]; len(next.data) > 0 {
			o.pumping = true
			go o.pump()
			return
		}
		o.recycle(o.take())
	}
}

func (o *outbox) take() chunk {
	taken := o.chunks[o.first]
	o.chunks[o.first] = chunk{}
	if o.first++; o.first > len(o.chunks)/2 {
		kept := copy(o.chunks, o.chunks[o.first:])
		clear(o.chunks[kept:])
		o.chunks, o.first = o.chunks[:kept], 0
	}
	return taken
}

func (o *outbox) recycle(c chunk) {
	if c.lent != nil {
		o.pool.Put(c.lent)
	}
}

func (o *outbox) writeAll() {
	o.mu.Lock()
	defer o.mu.Unlock()
	for o.pumping {
		next := o.take()
		if !o.broken {
			o.mu.Unlock()
			_, err := o.conn.Write(next.data)
			o.mu.Lock()
			o.broken = o.broken || err != nil
		}
		o.size -= len(next.data)
		o.recycle(next)
		o.pumping = o.first < len(o.chunks)
		o.moved()
	}
}
