package http

import (
	"bufio"
	"context"
	"io"
	"net/http"
	"sync"
	"time"

	"github.com/hearthcache/hearth/engine"
	"github.com/hearthcache/hearth/protocols/http/internal/field"
)

// tunnelBuffer is small, because most tunnels are idle most of the time.
const tunnelBuffer = 4 << 10

// tunnel joins client and origin after a 101, until both have finished or neither has sent for too long.
func (x *exchange) tunnel(response *http.Response, offered string) {
	defer response.Body.Close()
	chosen := response.Header.Get("Upgrade")
	origin, writable := response.Body.(io.ReadWriteCloser)
	if !writable || !field.Has(offered, chosen) {
		x.lookup.Outcome = engine.OutcomeError
		x.refuse(http.StatusBadGateway, "the origin switched to a protocol that was not asked for")
		return
	}
	field.DropHopByHop(response.Header)
	x.status = response.StatusCode
	if _, allowed := x.personaliseHeader(x.status, response.Header); !allowed {
		x.finish()
		x.refuse(http.StatusForbidden, "the request is denied")
		return
	}
	client, buffered, err := x.client.Hijack()
	if err != nil {
		x.abort()
	}
	hangUp := func() {
		_ = client.Close()
		_ = origin.Close()
	}
	defer hangUp()
	x.finish()
	_ = client.SetWriteDeadline(time.Now().Add(x.setup.limits.ClientTimeout))
	if writeSwitch(buffered.Writer, response, chosen) != nil {
		return
	}
	_ = client.SetDeadline(time.Time{})
	// A tunnel has no end that a shutdown could wait for.
	defer context.AfterFunc(x.listener.Serving(), hangUp)()
	silence := time.AfterFunc(x.route.streamTimeout, hangUp)
	defer silence.Stop()
	carry := func(to io.Writer, from io.Reader) int64 {
		n, err := io.CopyBuffer(lively{to, silence, x.route.streamTimeout}, struct{ io.Reader }{from}, make([]byte, tunnelBuffer))
		if half, ok := to.(closeWriter); err != nil || !ok || half.CloseWrite() != nil {
			hangUp()
		}
		return n
	}
	var uplink sync.WaitGroup
	uplink.Go(func() { carry(origin, client) }) // the loan gave net/http nothing past the head
	x.sent = carry(client, origin)
	silence.Reset(min(x.route.streamTimeout, x.setup.limits.ClientTimeout))
	uplink.Wait()
}

func writeSwitch(out *bufio.Writer, response *http.Response, protocol string) error {
	header := response.Header
	header["Connection"], header["Upgrade"] = []string{"Upgrade"}, []string{protocol}
	_, _ = out.WriteString("HTTP/1.1 101 Switching Protocols\r\n") // Flush reports any error
	_ = header.Write(out)
	_, _ = out.WriteString("\r\n")
	return out.Flush()
}

type closeWriter interface{ CloseWrite() error }

// lively puts off a timer with each write.
type lively struct {
	to       io.Writer
	silence  *time.Timer
	patience time.Duration
}

func (l lively) Write(data []byte) (int, error) {
	l.silence.Reset(l.patience)
	return l.to.Write(data)
}
