// Package sliced keeps a large body in the cache as aligned slices, and reads it back from there
// and from the origin. Those who want the same slice share one fetch, and read it as it arrives.
//
// Slices are named by a version that is drawn at random for each body, so those of two bodies
// never meet, and a purge of the response's head leaves nothing that leads to them.
package sliced

import (
	"context"
	"errors"
	"io"
	"strconv"
	"sync"
	"time"

	"github.com/hearthcache/hearth/engine"
)

// Size is the size of every slice but the last.
const Size = 1 << 20

// mostUnattended bounds the downloads that go on with no reader.
const mostUnattended = 64

var (
	// ErrChanged means that the origin no longer has the body that the slices are of.
	ErrChanged = errors.New("the object has changed at the origin")
	// ErrLost means that a slice is gone, and nothing could show that another fetch gave the same body.
	ErrLost = errors.New("a slice is missing, and the origin gave no validator to fetch it by")
)

// Object is a body in slices.
type Object struct {
	// Head is the entry that describes it.
	Head    *engine.Entry
	Version [16]byte
	Length  int64
	// Ranged is set if the origin can send one slice.
	Ranged bool
	// Patience is how long a download may go on with no reader.
	Patience time.Duration
	// Discard drops the head of an object that can never be completed.
	Discard func()
}

func (o *Object) count() int64 { return (o.Length + Size - 1) / Size }

func (o *Object) sizeOf(index int64) int { return int(min(Size, o.Length-index*Size)) }

func (o *Object) name(index int64) string { return string(strconv.AppendInt(o.Version[:], index, 10)) }

// Body is a response from the origin: one slice or, with Whole, all of them.
type Body struct {
	io.ReadCloser
	Whole bool
}

// Fetch asks the origin for a slice. It may outlive the request that made it.
type Fetch func(ctx context.Context, index int64) (Body, error)

// Pool knows the objects that are being read.
type Pool struct {
	cache *engine.Cache
	// background is the parent of fetches.
	background context.Context

	// mu also guards the fields of each object and download, and the owner of each piece.
	mu         sync.Mutex
	objects    map[[16]byte]*object
	unattended int
}

// NewPool returns a pool whose fetches end with background.
func NewPool(background context.Context, cache *engine.Cache) *Pool {
	return &Pool{cache: cache, background: background, objects: map[[16]byte]*object{}}
}

// object is what the readers of one body share.
type object struct {
	// Object is the latest reader's, whose head knows best whether slices go to the tier.
	*Object
	// users counts readers and downloads.
	users int
	// pieces are the slices on their way from the cache or the origin. One stays until it is stored.
	pieces    map[int64]*piece
	downloads []*download
	// ranged is set once the origin has sent a single slice, whatever the head says.
	ranged bool
}

// use needs the lock, as does release.
func (p *Pool) use(o *Object) *object {
	shared := p.objects[o.Version]
	if shared == nil {
		shared = &object{pieces: map[int64]*piece{}}
		p.objects[o.Version] = shared
	}
	shared.Object = o
	shared.users++
	return shared
}

func (p *Pool) release(o *object) {
	if o.users--; o.users == 0 {
		delete(p.objects, o.Version)
	}
}

// piece is one slice, which readers may follow while it arrives.
type piece struct {
	// owner is the download that will supply it, or nil while the cache is being asked.
	owner *download

	mu   sync.Mutex
	data []byte
	// err is io.EOF once the slice is whole.
	err    error
	source Source
	// changed is closed when there is more. It exists only while someone waits.
	changed chan struct{}
}

// Source is where a slice came from.
type Source uint8

// The sources.
const (
	Origin Source = iota
	// Shared is the origin, by way of a fetch that another reader began.
	Shared
	Memory
	Tier
)

func (p *piece) publish(data []byte, source Source, err error) {
	p.mu.Lock()
	defer p.mu.Unlock()
	p.data, p.source, p.err = data, source, err
	if p.changed != nil {
		close(p.changed)
		p.changed = nil
	}
}

func (p *piece) has(offset int) bool {
	p.mu.Lock()
	defer p.mu.Unlock()
	return offset < len(p.data)
}

// from waits for the bytes from offset on, which is within the slice.
func (p *piece) from(ctx context.Context, offset int) ([]byte, Source, error) {
	for {
		p.mu.Lock()
		data, source, err := p.data, p.source, p.err
		if p.changed == nil && err == nil && offset >= len(data) {
			p.changed = make(chan struct{})
		}
		changed := p.changed
		p.mu.Unlock()
		if offset < len(data) {
			return data[offset:], source, nil
		} else if err != nil {
			return nil, source, err
		}
		select {
		case <-changed:
		case <-ctx.Done():
			return nil, source, ctx.Err()
		}
	}
}
