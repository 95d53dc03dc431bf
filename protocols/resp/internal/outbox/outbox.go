// Package outbox holds what a peer has not taken yet, so that nobody waits on its socket.
package outbox

import (
	"io"
	"sync"

	"github.com/hearthcache/hearth/protocols/internal/stream"
)

// shareFrom is the size from which Share does not copy.
const shareFrom = 8 << 10

// Writer is the sending side of a connection.
type Writer interface {
	// TryWrite returns how much the system took without waiting.
	TryWrite(data []byte) int
	io.Writer
}

// Outbox is a queue of bytes for one connection. Its owner's lock guards it.
type Outbox struct {
	writer Writer
	pool   *stream.Pool
	mu     *sync.Mutex
	moved  func()
	pump   func() // bound once, so that starting it allocates nothing

	// chunks[first:] are waiting. size also counts the one that pump is writing.
	chunks  []chunk
	first   int
	size    int
	pumping bool
	broken  bool
}

type chunk struct {
	data []byte
	lent *stream.Buffer // nil for shared data
}

// Init prepares the outbox. moved is called, with mu held, after each write that had to wait.
func (o *Outbox) Init(writer Writer, pool *stream.Pool, mu *sync.Mutex, moved func()) {
	*o = Outbox{writer: writer, pool: pool, mu: mu, moved: moved, pump: o.writeAll}
}

// Size is the number of bytes not yet sent.
func (o *Outbox) Size() int { return o.size }

// Busy reports whether a write is waiting for the peer.
func (o *Outbox) Busy() bool { return o.pumping }

// Broken reports whether the peer is gone. Everything is then thrown away.
func (o *Outbox) Broken() bool { return o.broken }

// Break gives the peer up.
func (o *Outbox) Break() { o.broken = true }

// Add copies data.
func (o *Outbox) Add(data []byte) {
	for len(data) > 0 && !o.broken {
		if n := len(o.chunks); n == o.first || len(o.chunks[n-1].data) == cap(o.chunks[n-1].data) {
			o.Flush()
			lent := o.pool.Get()
			o.chunks = append(o.chunks, chunk{lent[:0], lent})
		}
		last := &o.chunks[len(o.chunks)-1]
		n := min(len(data), cap(last.data)-len(last.data))
		last.data, data = append(last.data, data[:n]...), data[n:]
		o.size += n
	}
}

// Share is Add for data that never changes.
func (o *Outbox) Share(data []byte) {
	if len(data) < shareFrom || o.broken {
		o.Add(data)
		return
	}
	o.chunks = append(o.chunks, chunk{data: data[:len(data):len(data)]})
	o.size += len(data)
}

// Flush sends what the socket takes at once, and leaves the rest to a goroutine.
func (o *Outbox) Flush() {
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

func (o *Outbox) take() chunk {
	taken := o.chunks[o.first]
	o.chunks[o.first] = chunk{}
	if o.first++; o.first > len(o.chunks)/2 {
		kept := copy(o.chunks, o.chunks[o.first:])
		clear(o.chunks[kept:])
		o.chunks, o.first = o.chunks[:kept], 0
	}
	return taken
}

func (o *Outbox) recycle(c chunk) {
	if c.lent != nil {
		o.pool.Put(c.lent)
	}
}

func (o *Outbox) writeAll() {
	o.mu.Lock()
	defer o.mu.Unlock()
	for o.pumping {
		next := o.take()
		if !o.broken {
			o.mu.Unlock()
			_, err := o.writer.Write(next.data)
			o.mu.Lock()
			o.broken = o.broken || err != nil
		}
		o.size -= len(next.data)
		o.recycle(next)
		o.pumping = o.first < len(o.chunks)
		o.moved()
	}
}
