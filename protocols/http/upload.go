package http

import (
	"errors"
	"io"
	"net/http"
	"sync"
	"time"
)

var errUploadEnded = errors.New("the request has been answered")

// upload is a client's body on its way to an origin. The transport reads it on a goroutine of
// its own, which may outlive the handler. A nil upload is no body.
type upload struct {
	source   io.Reader
	length   int64 // -1 if unknown
	trailer  http.Header
	client   *http.ResponseController
	patience time.Duration

	mu                        sync.Mutex
	dog                       *watchdog
	started, complete, closed bool
	failure                   error
}

func (u *upload) Read(p []byte) (int, error) {
	if done := u.beforeRead(); done != nil {
		return 0, done
	}
	n, err := u.source.Read(p)
	u.mu.Lock()
	defer u.mu.Unlock()
	if u.complete = errors.Is(err, io.EOF); !u.complete {
		u.failure = err
	}
	if !u.closed && u.failure == nil {
		_ = u.client.SetReadDeadline(time.Time{})
	}
	if u.dog != nil {
		u.dog.timer.Reset(u.dog.patience)
	}
	return n, err
}

// beforeRead moves the blame for a wait from the origin to the client.
func (u *upload) beforeRead() error {
	u.mu.Lock()
	defer u.mu.Unlock()
	switch {
	case u.complete:
		return io.EOF
	case u.closed:
		return errUploadEnded
	case u.dog != nil:
		u.dog.timer.Stop()
	}
	u.started = true
	return u.client.SetReadDeadline(time.Now().Add(u.patience))
}

// Close does nothing, so that another origin can be tried.
func (*upload) Close() error { return nil }

func (u *upload) locked(use func()) {
	if u != nil {
		u.mu.Lock()
		defer u.mu.Unlock()
		use()
	}
}

func (u *upload) watchedBy(dog *watchdog) { u.locked(func() { u.dog = dog }) }

// end must be called before the handler returns. It keeps net/http from waiting for the rest.
func (u *upload) end() {
	u.locked(func() {
		if u.closed = true; !u.complete {
			_ = u.client.SetReadDeadline(time.Now())
		}
	})
}

func (u *upload) begun() (begun bool) {
	u.locked(func() { begun = u.started })
	return begun
}

func (u *upload) unfinished() (unfinished bool) {
	u.locked(func() { unfinished = !u.complete })
	return unfinished
}

// fault returns the error with which the client broke off, if it did.
func (u *upload) fault() (failure error) {
	u.locked(func() { failure = u.failure })
	return failure
}

func (u *upload) broken() bool { return u.fault() != nil }
