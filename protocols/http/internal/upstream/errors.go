package upstream

import (
	"errors"
	"fmt"
	"net"
	"net/http"
)

var (
	// ErrBusy says that an origin has all the connections that it may, and none came free.
	ErrBusy = errors.New("every connection to the origin is busy")

	errTimeout     = errors.New("the origin timed out")
	errRequestLine = errors.New("the method or the path cannot be sent")
	errClosed      = errors.New("the response was closed")
	// errStale says that nothing was sent, because the origin had closed the idle connection or written to it.
	errStale = errors.New("the idle connection is no longer usable")
)

// StatusError is an origin's answer that counts as a failure.
type StatusError int

func (e StatusError) Error() string { return fmt.Sprintf("the origin answered %d", int(e)) }

// Unavailable reports whether a status says that another origin might do better.
func Unavailable(status int) bool {
	return status == http.StatusBadGateway || status == http.StatusServiceUnavailable || status == http.StatusGatewayTimeout
}

// TimedOut reports whether an error is the end of a wait.
func TimedOut(err error) bool {
	failure, ok := errors.AsType[net.Error](err)
	return errors.Is(err, errTimeout) || ok && failure.Timeout()
}

// unsentError is a failure from before the origin could act on the request.
type unsentError struct{ error }

func (e unsentError) Unwrap() error { return e.error }

func neverSent(err error) bool {
	_, unsent := errors.AsType[unsentError](err)
	return unsent
}
