package inbound

import (
	"context"
	"errors"
	"io"
	"os"
	"sync"
	"time"

	"github.com/hearthcache/hearth/protocols/internal/stream"
)

// responseStart is how every response begins.
const responseStart = "HTTP/1."

// firstProbe is the time to the first probe. Later waits grow fourfold.
const firstProbe = 10 * time.Millisecond

// departure finds out whether the client of a Loan has left. The end of its input does not tell,
// since a client may half-close and wait. So the response is begun early, a byte at a time: a
// socket that is closed answers that with a reset, and the next write fails.
type departure struct {
	// gone ends with the connection, or once its client is known to have left.
	gone  context.Context
	leave context.CancelFunc

	mu sync.Mutex
	// probed is how much of responseStart has been sent ahead of the response.
	probed int
	// ended is set at the end of input, and endless if that must be taken for leaving.
	ended, endless, responding bool
}

// Context returns a context that ends once the client is known to have left.
func (l *Loan) Context() context.Context { return l.gone }

// Endless says that the response may be silent for very long. A client that ends its input has then left.
func (l *Loan) Endless() {
	l.mu.Lock()
	defer l.mu.Unlock()
	if l.endless = true; l.ended {
		l.leave()
	}
}

// awaitInput returns when the next request begins, which stays with the Conn, or the input ends.
func (l *Loan) awaitInput() error {
	err := l.reader.Run(func([]byte) (int, stream.Next) { return 0, stream.Stop })
	l.noteRead(err)
	return err
}

func (l *Loan) noteRead(err error) {
	if err == nil || errors.Is(err, os.ErrDeadlineExceeded) || l.hijacked.Load() {
		return
	}
	l.mu.Lock()
	defer l.mu.Unlock()
	switch {
	case l.endless || !errors.Is(err, io.EOF):
		l.leave()
	case !l.ended:
		l.ended = true
		time.AfterFunc(firstProbe, l.probe)
	}
}

func (l *Loan) probe() {
	l.mu.Lock()
	defer l.mu.Unlock()
	if l.responding || l.Frame.HTTP2 || l.probed == len(responseStart) {
		return
	}
	if _, err := io.WriteString(l.Conn, responseStart[l.probed:][:1]); err != nil {
		l.leave()
		return
	}
	time.AfterFunc(firstProbe<<(2*l.probed), l.probe)
	l.probed++
}

// beginResponse ends the probes, and returns data without the start that they have sent.
func (l *Loan) beginResponse(data []byte) []byte {
	l.mu.Lock()
	defer l.mu.Unlock()
	sent := min(l.probed, len(data))
	l.responding, l.probed = true, l.probed-sent
	return data[sent:]
}
