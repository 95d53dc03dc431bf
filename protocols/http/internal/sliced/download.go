package sliced

import (
	"errors"
	"io"
	"slices"
	"time"
)

// download is one response from the origin, cut into slices by a goroutine of its own. It runs no
// further than a reader has asked for, so its memory is one slice.
type download struct {
	object *object
	// next is the first slice that it has not begun, and end the first that it does not have.
	next, end int64
	// wanted is the last slice that a reader waits for.
	wanted int64
	// sole is set if the origin has no other way to a later slice than through this one.
	sole bool
	// finish has it run to the end once its readers have gone.
	finish  bool
	readers int
	// unattended is when it began to do that, or zero.
	unattended time.Time
	wake, done chan struct{}
}

// newDownload needs the lock, as do assign and poke.
func (p *Pool) newDownload(o *object, index int64, whole bool) *download {
	d := &download{object: o, next: index, end: index + 1, wanted: -1, wake: make(chan struct{}, 1), done: make(chan struct{})}
	if whole {
		d.takeWhole(!o.Ranged)
	}
	o.users++
	o.downloads = append(o.downloads, d)
	return d
}

func (d *download) takeWhole(sole bool) {
	// What it would cost to reach a slice again is worth saving, if there is a disk to save it on.
	d.next, d.end, d.sole, d.finish = 0, d.object.count(), sole, sole && d.object.Head.Tiered()
}

func (d *download) reaches(index int64) bool {
	return index < d.end && (index == d.next || d.sole && index > d.next)
}

func (d *download) assign(index int64, slice *piece) {
	slice.owner, d.wanted = d, max(d.wanted, index)
	d.poke()
}

func (d *download) poke() {
	select {
	case d.wake <- struct{}{}:
	default:
	}
}

func (p *Pool) fetchAndRun(d *download, fetch Fetch, index int64) {
	body, err := fetch(p.background, index)
	if err != nil {
		p.end(d, err)
		return
	}
	p.mu.Lock()
	if body.Whole {
		d.takeWhole(true)
	} else {
		d.next, d.end, d.sole, d.object.ranged = index, index+1, false, true
	}
	p.mu.Unlock()
	p.run(d, body)
}

var (
	errNotReached = errors.New("the origin's response ended before the slice")
	errUnread     = errors.New("the slice was slow to arrive, and nobody was reading it")
)

func (p *Pool) isUnread(d *download) bool {
	p.mu.Lock()
	defer p.mu.Unlock()
	return d.readers == 0
}

func (p *Pool) run(d *download, body io.ReadCloser) {
	err := errNotReached
	for {
		o, index, slice := p.await(d)
		if slice == nil {
			break
		}
		if failure := p.receive(d, o, index, slice, body); failure != nil {
			err = failure
			break
		}
	}
	_ = body.Close()
	p.end(d, err)
}

// await returns the next slice once it is wanted, or nil if it never will be.
func (p *Pool) await(d *download) (*Object, int64, *piece) {
	p.mu.Lock()
	defer p.mu.Unlock()
	for d.next < d.end && d.wanted < d.next && d.readers > 0 {
		p.mu.Unlock()
		<-d.wake
		p.mu.Lock()
	}
	o, index := d.object, d.next
	if index == d.end || d.wanted < index && !p.goesOnUnattended(d) {
		d.end = index // so that no reader chooses it any more
		return nil, 0, nil
	}
	d.next++
	switch slice := o.pieces[index]; {
	case slice == nil:
		o.pieces[index] = &piece{owner: d}
	case slice.owner == nil:
		slice.owner = d
	case slice.owner != d:
		return o.Object, index, &piece{} // another download has it in hand
	}
	return o.Object, index, o.pieces[index]
}

func (p *Pool) goesOnUnattended(d *download) bool {
	if d.finish && d.unattended.IsZero() && p.unattended < mostUnattended {
		p.unattended++
		d.unattended = time.Now()
	}
	return !d.unattended.IsZero() && time.Since(d.unattended) < d.object.Patience
}

// receive stores a slice before any reader has its last byte, so that reader's next request finds it.
func (p *Pool) receive(d *download, o *Object, index int64, slice *piece, body io.Reader) error {
	data := make([]byte, o.sizeOf(index))
	for have, began := 0, time.Now(); ; {
		n, err := body.Read(data[have:])
		if have += n; have == len(data) {
			break
		}
		if errors.Is(err, io.EOF) {
			return io.ErrUnexpectedEOF
		} else if err != nil {
			return err
		}
		if time.Since(began) > o.Patience && p.isUnread(d) { // a body may trickle for ever
			return errUnread
		}
		slice.publish(data[:have], Origin, nil)
	}
	p.cache.StorePart(p.background, o.Head, o.name(index), data)
	p.mu.Lock()
	if d.object.pieces[index] == slice {
		delete(d.object.pieces, index)
	}
	last := d.next == d.end
	p.mu.Unlock()
	if last { // a connection is used again only if its body was read to the end
		defer body.Read(make([]byte, 1)) //nolint:errcheck // only the read matters
	}
	slice.publish(data, Origin, io.EOF)
	return nil
}

// end fails the slices that the download was to supply.
func (p *Pool) end(d *download, err error) {
	p.mu.Lock()
	defer p.mu.Unlock()
	o := d.object
	for index, slice := range o.pieces {
		if slice.owner == d {
			delete(o.pieces, index)
			slice.publish(nil, Origin, err)
		}
	}
	if !d.unattended.IsZero() {
		p.unattended--
	}
	o.downloads = slices.DeleteFunc(o.downloads, func(other *download) bool { return other == d })
	p.release(o)
	close(d.done)
}
