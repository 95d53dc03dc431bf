package upstream

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"maps"
	"net/http"
	"slices"
	"sync"
	"time"
)

var errUploadEnded = errors.New("the request has been answered")

// Upload is a client's body on its way to an origin. It is read on a goroutine of its own, which
// may outlive the handler. A nil Upload is no body.
type Upload struct {
	// Length is -1 if it is unknown.
	Length int64

	source    io.Reader
	trailer   http.Header // filled in by the time that source ends
	announced []string
	client    *http.ResponseController
	patience  time.Duration

	mu sync.Mutex
	// reader is the one that may read, and timed the call whose timer stops while the client is waited for.
	reader *uploadReader
	timed  *call
	// buffered is what Buffer has read ahead.
	buffered                  []byte
	started, complete, closed bool
	received                  int64
	failure                   error
}

// NewUpload wraps the body of a request, whose client may stall for patience.
func NewUpload(r *http.Request, client *http.ResponseController, patience time.Duration) *Upload {
	return &Upload{
		Length: r.ContentLength, source: r.Body, trailer: r.Trailer, announced: slices.Sorted(maps.Keys(r.Trailer)),
		client: client, patience: patience,
	}
}

// Buffer returns the whole body, which the origin still gets. It fails for more than limit bytes,
// and once the body is being sent.
func (u *Upload) Buffer(ctx context.Context, limit int) ([]byte, error) {
	if u.begun() {
		return nil, errors.New("the body has gone to the origin")
	}
	defer context.AfterFunc(ctx, func() { u.locked(u.stopReading) })()
	for u.Unfinished() && len(u.buffered) <= limit && u.Length <= int64(limit) {
		room := slices.Grow(u.buffered, 4<<10)
		n, err := u.readSource(room[len(room):cap(room)])
		if u.buffered = room[:len(room)+n]; err != nil && !errors.Is(err, io.EOF) {
			return nil, fmt.Errorf("the body did not arrive: %w", err)
		}
	}
	if u.Unfinished() || len(u.buffered) > limit {
		return nil, fmt.Errorf("the body is larger than %d bytes", limit)
	}
	return u.buffered, nil
}

// uploadReader is one call's view of an upload. That of a call that failed reads no more.
type uploadReader struct{ upload *Upload }

func (u *Upload) attach(c *call) *uploadReader {
	reader := &uploadReader{u}
	u.locked(func() { u.reader, u.timed = reader, c })
	return reader
}

// detach follows the head of a response, or the failure to get one.
func (u *Upload) detach(answered bool) {
	u.locked(func() {
		if u.timed = nil; !answered {
			u.reader = nil
		}
	})
}

func (r *uploadReader) Read(p []byte) (n int, err error) {
	u := r.upload
	u.locked(func() {
		if u.reader != r {
			err = errUploadEnded
			return
		}
		n = copy(p, u.buffered)
		if u.started, u.buffered = true, u.buffered[n:]; u.timed != nil {
			u.timed.timer.Stop() // a wait from here on is the client's fault
		}
	})
	if n == 0 && err == nil {
		n, err = u.readSource(p)
	}
	u.locked(func() {
		if u.reader == r && u.timed != nil {
			u.timed.timer.Reset(u.timed.patience)
		}
	})
	return n, err
}

func (u *Upload) readSource(p []byte) (n int, err error) {
	u.locked(func() {
		switch {
		case u.complete:
			err = io.EOF
		case u.closed:
			err = cmp.Or(u.failure, errUploadEnded)
		default:
			err = u.client.SetReadDeadline(time.Now().Add(u.patience))
		}
	})
	if err != nil {
		return 0, err
	}
	n, err = u.source.Read(p)
	u.locked(func() {
		// An origin would take what is too much for the next request, and complete what is too little from it.
		if u.received += int64(n); u.Length >= 0 && (u.received > u.Length || u.received < u.Length && errors.Is(err, io.EOF)) {
			n, err = 0, http.ErrContentLength
		}
		if u.complete = errors.Is(err, io.EOF); !u.complete {
			u.failure = err
		}
		if !u.closed && u.failure == nil {
			_ = u.client.SetReadDeadline(time.Time{})
		}
	})
	return n, err
}

func (u *Upload) locked(use func()) {
	if u != nil {
		u.mu.Lock()
		defer u.mu.Unlock()
		use()
	}
}

// End must be called before the handler returns. It keeps net/http from waiting for the rest.
func (u *Upload) End() { u.locked(func() { u.stopReading() }) }

func (u *Upload) stopReading() {
	if !u.closed && !u.complete {
		_ = u.client.SetReadDeadline(time.Now())
	}
	u.closed = true
}

func (u *Upload) begun() (begun bool) {
	u.locked(func() { begun = u.started })
	return begun
}

// Unfinished reports whether the client has more to send.
func (u *Upload) Unfinished() (unfinished bool) {
	u.locked(func() { unfinished = !u.complete })
	return unfinished
}

// Fault returns the error with which the client broke off, if it did.
func (u *Upload) Fault() (failure error) {
	u.locked(func() { failure = u.failure })
	return failure
}
