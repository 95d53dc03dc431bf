package sliced

import (
	"context"
	"errors"
	"io"
	"slices"
)

// Reader is one client's place in an object. It holds one slice at a time.
type Reader struct {
	pool   *Pool
	object *Object
	shared *object
	// origin returns the way to fetch a slice. It is nil if there is none.
	origin func() Fetch
	// download is the one that the reader keeps going, if any.
	download *download

	position, end int64
	index         int64
	piece         *piece
	// asked is set once the reader has begun a fetch.
	asked bool
}

// Open returns a reader of the whole object, which must be closed. origin is called on the
// reader's goroutine each time that a slice must be fetched, and is nil if none can be.
func (p *Pool) Open(o *Object, origin func() Fetch) *Reader {
	p.mu.Lock()
	defer p.mu.Unlock()
	return &Reader{pool: p, object: o, shared: p.use(o), origin: origin, end: o.Length}
}

// Supply takes over a response that has the slice at index, or all of them. With finish, a whole
// one is stored to its end even if no reader stays. The channel is closed when the response has ended.
func (r *Reader) Supply(body Body, index int64, finish bool) <-chan struct{} {
	p, o := r.pool, r.shared
	p.mu.Lock()
	defer p.mu.Unlock()
	d := p.newDownload(o, index, body.Whole)
	d.finish, d.wanted = d.finish || finish, d.next
	if o.pieces[d.next] == nil {
		o.pieces[d.next] = &piece{owner: d}
	}
	r.follow(d)
	go p.run(d, body)
	return d.done
}

// follow needs the lock.
func (r *Reader) follow(d *download) {
	if d != nil {
		d.readers++
	}
	if old := r.download; old != nil {
		old.readers--
		old.poke()
	}
	r.download = d
}

// Close may be called again.
func (r *Reader) Close() {
	r.pool.mu.Lock()
	defer r.pool.mu.Unlock()
	if r.shared != nil {
		r.follow(nil)
		r.pool.release(r.shared)
		r.shared, r.piece = nil, nil
	}
}

// Cut has the reader give the bytes from start up to end.
func (r *Reader) Cut(start, end int64) { r.position, r.end = start, end }

// Ready reports whether Next is sure not to wait.
func (r *Reader) Ready() bool {
	return r.position >= r.end || r.piece != nil && r.index == r.position/Size && r.piece.has(int(r.position%Size))
}

// Next returns more bytes. At the end its error is io.EOF.
func (r *Reader) Next(ctx context.Context, _ []byte) ([]byte, error) {
	if r.position >= r.end {
		return nil, io.EOF
	}
	data, _, err := r.peek(ctx)
	r.position += int64(len(data))
	return data, err
}

// Start waits for the first byte, and says where it came from. If it fails, nothing has been lost
// by asking. For an object that cannot be fetched again, it also looks for the last byte.
func (r *Reader) Start(ctx context.Context) (Source, error) {
	_, source, err := r.peek(ctx)
	if source == Origin && !r.asked {
		source = Shared
	}
	if last := (r.end - 1) / Size; err == nil && r.origin == nil && last != r.index && !r.isComing(last) {
		if body, _ := r.pool.cache.Part(ctx, r.object.Head, r.object.name(last)); body == nil {
			err = r.failed(ErrLost)
		}
	}
	return source, err
}

func (r *Reader) isComing(index int64) bool {
	r.pool.mu.Lock()
	defer r.pool.mu.Unlock()
	return r.shared.pieces[index] != nil || r.downloadFor(index) != nil
}

// peek tries a slice twice, since the first fetch may have been another client's, or on a connection that had gone idle.
func (r *Reader) peek(ctx context.Context) (data []byte, source Source, err error) {
	for range 2 {
		if index := r.position / Size; r.piece == nil || r.index != index {
			r.piece, r.index = nil, index // the old slice can be freed during the wait
			r.piece = r.obtain(index)
		}
		if data, source, err = r.piece.from(ctx, int(r.position%Size)); err == nil {
			return data[:min(int64(len(data)), r.end-r.position)], source, nil
		}
		if r.piece = nil; ctx.Err() != nil || errors.Is(err, ErrChanged) {
			break
		}
	}
	return nil, source, r.failed(err)
}

func (r *Reader) failed(err error) error {
	if errors.Is(err, ErrChanged) || errors.Is(err, ErrLost) {
		r.object.Discard()
	}
	return err
}

// downloadFor needs the lock.
func (r *Reader) downloadFor(index int64) *download {
	if i := slices.IndexFunc(r.shared.downloads, func(d *download) bool { return d.reaches(index) }); i >= 0 {
		return r.shared.downloads[i]
	}
	return nil
}

// obtain files the piece before it asks the cache, so that no slice is fetched twice at once.
func (r *Reader) obtain(index int64) *piece {
	p, o := r.pool, r.shared
	p.mu.Lock()
	defer p.mu.Unlock()
	if d := r.download; d != nil && !d.sole && d.next < index {
		r.follow(nil) // the cache had what it would bring
	}
	if slice := o.pieces[index]; slice != nil {
		if slice.owner != nil {
			r.follow(slice.owner)
		}
		return slice
	}
	slice := &piece{}
	o.pieces[index] = slice
	p.mu.Unlock()
	body, fromTier := p.cache.Part(p.background, r.object.Head, r.object.name(index))
	var fetch Fetch
	if len(body) != r.object.sizeOf(index) && r.origin != nil {
		fetch = r.origin()
	}
	p.mu.Lock()
	switch d := r.downloadFor(index); {
	case slice.owner != nil: // a download has come by meanwhile
		r.follow(slice.owner)
	case len(body) == r.object.sizeOf(index):
		delete(o.pieces, index)
		source := Memory
		if fromTier {
			source = Tier
		}
		slice.publish(body, source, io.EOF)
	case d == nil && fetch == nil:
		delete(o.pieces, index)
		slice.publish(nil, Origin, ErrLost)
	default:
		if d == nil {
			d = p.newDownload(o, index, !r.object.Ranged && !o.ranged)
			r.asked = true
			go p.fetchAndRun(d, fetch, index)
		}
		d.assign(index, slice)
		r.follow(d)
	}
	return slice
}
