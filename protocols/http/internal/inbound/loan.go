package inbound

import (
	"context"
	"errors"
	"io"
	"net"
	"net/http"
	"sync"
	"sync/atomic"

	"github.com/hearthcache/hearth/protocols/http/internal/http1"
	"github.com/hearthcache/hearth/protocols/internal/stream"
)

// loanKey finds the Loan in a request's context.
type loanKey struct{}

// Loan is a connection as net/http sees it while it answers one request: the stream ends where
// that request does. So net/http buffers nothing of the next, and its Close returns the connection.
type Loan struct {
	lender *Conn
	net.Conn
	Frame   http1.Frame
	pending Pending
	// direct is set for a request that is so plain that net/http is not needed.
	direct *direct
	departure

	// reading guards reader and left. An upload's Read may be on another goroutine.
	reading sync.Mutex
	reader  *stream.Reader
	// left counts the request's bytes that net/http has not read; it is negative for no limit.
	left int64

	answered, hijacked atomic.Bool
	returned           chan struct{}
	returning          sync.Once
}

// LoanOf returns the loan of a request's context. It is nil unless the request came over HTTP/1.
func LoanOf(ctx context.Context) *Loan {
	loan, _ := ctx.Value(loanKey{}).(*Loan)
	return loan
}

// TakePending returns the lane's work to the first who asks. A nil Loan has none.
func (l *Loan) TakePending() (pending Pending) {
	if l != nil {
		pending, l.pending = l.pending, nil
	}
	return pending
}

// Direct reports whether the request is served without net/http. Each write then has its deadline already. It is false for nil.
func (l *Loan) Direct() bool { return l != nil && l.direct != nil }

func (l *Loan) enter(state http.ConnState) {
	l.answered.CompareAndSwap(false, state == http.StateIdle)
	l.hijacked.CompareAndSwap(false, state == http.StateHijacked)
}

func (l *Loan) Read(p []byte) (n int, err error) {
	l.reading.Lock()
	defer l.reading.Unlock()
	switch {
	case l.hijacked.Load():
		l.left = -1
	case l.answered.Load():
		return 0, io.EOF
	case l.left == 0:
		// net/http is watching for the client to leave. The next request ends that, but stays with the Conn.
		return 0, l.awaitInput()
	case l.left > 0:
		p = p[:min(int64(len(p)), l.left)]
	}
	if n = copy(p, l.reader.Rest()); n > 0 {
		l.reader.Discard(n)
	} else {
		n, err = l.Conn.Read(p)
		l.noteRead(err)
	}
	if l.left > 0 {
		l.left -= int64(n)
	}
	return n, err
}

// reusable reports, once the Loan has returned, whether the connection stands at the start of a request.
func (l *Loan) reusable() bool {
	if !l.answered.Load() {
		return false
	}
	l.reading.Lock()
	defer l.reading.Unlock()
	return l.left == 0
}

// Close leaves it to the Conn to close an HTTP/1 connection.
func (l *Loan) Close() error {
	l.returning.Do(func() { close(l.returned) })
	if l.Frame.HTTP2 {
		return l.Conn.Close()
	}
	return nil
}

// CloseWrite half-closes the connection, as a tunnel needs.
func (l *Loan) CloseWrite() error {
	if half, ok := l.Conn.(interface{ CloseWrite() error }); ok {
		return half.CloseWrite()
	}
	return errors.ErrUnsupported
}

// Write sends net/http's response.
func (l *Loan) Write(p []byte) (int, error) {
	rest := l.beginResponse(p)
	n, err := l.Conn.Write(rest)
	return n + len(p) - len(rest), err
}
