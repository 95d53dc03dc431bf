package inbound

import (
	"context"
	"errors"
	"fmt"
	"net/http"
	"runtime/debug"
	"slices"
	"strconv"
	"strings"
	"sync"
	"time"

	"github.com/hearthcache/hearth/protocols/http/internal/field"
	"github.com/hearthcache/hearth/protocols/http/internal/http1"
)

// watchAfter is how long a request is under way before its connection is watched for the client's leaving.
const watchAfter = 50 * time.Millisecond

var errClientStalled = errors.New("the client did not take the response")

// direct is the http.ResponseWriter of a request that is served without net/http. It sends what net/http would.
type direct struct {
	conn *Conn
	loan Loan
	ctx  loanContext
	// header is own, or the map that the handler has given to UseHeader.
	header, own http.Header
	names       []string
	head        http1.RequestHead
	request     http.Request
	fields      http.Header // of the request
	// watch runs watchClient, and watching waits for that.
	watch    *time.Timer
	watching sync.WaitGroup
	// served keeps a late watchClient from clearing the deadline that ends it. The loan's lock guards it.
	served bool
	// out is what has not been sent yet.
	out []byte
	// left is how much of the body is still to be written, or -1 if it goes in chunks.
	left                      int64
	status                    int
	bodyless, closing, broken bool
}

// loanContext is the connection's context, in which LoanOf finds the loan.
type loanContext struct {
	context.Context
	loan *Loan
}

func (c *loanContext) Value(key any) any {
	if key == (loanKey{}) {
		return c.loan
	}
	return c.Context.Value(key)
}

func (s *Server) newDirect() *direct {
	if d, ok := s.directs.Get().(*direct); ok {
		return d
	}
	return &direct{own: http.Header{}, fields: http.Header{}}
}

// Keep saves a second reading of a request that TryLane is about to decline.
func (c *Conn) Keep(head *http1.RequestHead) {
	c.parsed = c.Listener.server.newDirect()
	head.CloneInto(&c.parsed.head)
}

// plainRequest takes the request in head if it has no body and nothing unusual, and otherwise returns nil.
func (c *Conn) plainRequest(head []byte) (d *direct) {
	s := c.Listener.server
	if d, c.parsed = c.parsed, nil; d != nil || !s.Limits().FastLane {
		return d
	}
	if d = s.newDirect(); !d.head.Parse(string(head)) {
		s.directs.Put(d)
		return nil
	}
	return d
}

// serve runs the handler on this goroutine, and reports whether the connection goes on. The
// request has no URL or RemoteAddr, and it is reused once the handler has returned.
func (d *direct) serve(c *Conn) bool {
	s := c.Listener.server
	c.reader.Discard(int(d.loan.Frame.Size))
	d.head.AddTo(d.fields)
	d.ctx = loanContext{c.gone, &d.loan}
	d.request = *(&http.Request{
		Method: d.head.Method, RequestURI: d.head.Target, Host: d.head.Host, Header: d.fields, Body: http.NoBody,
		Proto: "HTTP/1.1", ProtoMajor: 1, ProtoMinor: 1,
	}).WithContext(&d.ctx)
	buffer := s.Buffers.Get()
	d.conn, d.header, d.out, d.status, d.closing, d.broken = c, d.own, buffer[:0], 0, false, false

	if d.watching.Add(1); d.watch == nil {
		d.watch = time.AfterFunc(watchAfter, d.watchClient)
	} else {
		d.watch.Reset(watchAfter)
	}
	whole := d.run(c.Listener.handler)
	s.Buffers.Put(buffer)
	if d.watch.Stop() {
		d.watching.Done()
	} else if d.endWatch(); d.loan.ended { // a probe may still use the loan
		return whole
	}
	clear(d.own)
	clear(d.fields)
	d.conn, d.header, d.out, d.request, d.loan, d.ctx = nil, nil, nil, http.Request{}, Loan{}, loanContext{}
	s.directs.Put(d)
	return whole
}

func (d *direct) watchClient() {
	defer d.watching.Done()
	d.loan.mu.Lock()
	served := d.served
	if !served {
		_ = d.loan.SetReadDeadline(time.Time{})
	}
	d.loan.mu.Unlock()
	if !served {
		_ = d.loan.awaitInput() // the loan has taken note
	}
}

func (d *direct) endWatch() {
	d.loan.mu.Lock()
	d.served = true
	_ = d.loan.SetReadDeadline(time.Unix(1, 0))
	d.loan.mu.Unlock()
	d.watching.Wait()
	d.served = false
	d.conn.stopLingering()
}

// run reports whether the whole response was sent, and another may follow.
func (d *direct) run(handler http.Handler) (whole bool) {
	defer func() {
		if cause := recover(); cause != nil && cause != any(http.ErrAbortHandler) {
			d.conn.Listener.server.Log.Error(fmt.Sprintf("panic serving %s: %v\n%s", d.conn.Address, cause, debug.Stack()))
		}
	}()
	handler.ServeHTTP(d, &d.request)
	if d.status == 0 {
		d.WriteHeader(http.StatusOK)
	}
	if d.left < 0 {
		trailer := http.Header{}
		for name, values := range d.header {
			if name, trails := strings.CutPrefix(name, http.TrailerPrefix); trails {
				trailer[name] = values
			}
		}
		d.out = http1.AppendLastChunk(d.out, trailer)
	}
	return d.FlushError() == nil && d.left <= 0 && !d.closing
}

func (d *direct) Header() http.Header { return d.header }

// UseHeader makes header that of a response until WriteHeader, which saves copying it. It reports false if w cannot do that.
func UseHeader(w http.ResponseWriter, header http.Header) bool {
	d, isDirect := w.(*direct)
	if !isDirect || len(d.header) > 0 {
		return false
	}
	d.header = header
	return true
}

func (d *direct) WriteHeader(status int) {
	if d.status != 0 {
		return
	}
	d.out, d.names = http1.AppendStatusLine(d.out, status), d.names[:0]
	for name := range d.header {
		switch {
		case name == "Content-Length" && !http1.AllowsBody(status), name == "Content-Type" && status == http.StatusNotModified:
		case !strings.HasPrefix(name, http.TrailerPrefix):
			d.names = append(d.names, name)
		}
	}
	slices.Sort(d.names)
	for _, name := range d.names {
		d.out = http1.AppendField(d.out, name, d.header[name]...)
	}
	if clear(d.names); status < http.StatusOK {
		d.out = append(d.out, "\r\n"...)
		_ = d.FlushError() // the final response meets the same error
		return
	}
	if _, dated := d.header["Date"]; !dated {
		d.out = append(time.Now().UTC().AppendFormat(append(d.out, "Date: "...), http.TimeFormat), "\r\n"...)
	}
	d.status, d.closing = status, field.First(d.header, "Connection") == "close"
	d.left, d.bodyless = 0, d.request.Method == http.MethodHead || !http1.AllowsBody(status)
	if !d.bodyless {
		var err error
		if d.left, err = strconv.ParseInt(field.First(d.header, "Content-Length"), 10, 64); err != nil {
			d.left, d.out = -1, append(d.out, "Transfer-Encoding: chunked\r\n"...)
		}
	}
	d.out, d.header = append(d.out, "\r\n"...), d.own
}

func (d *direct) Write(data []byte) (int, error) {
	const chunkFraming = 32
	if d.status == 0 {
		d.WriteHeader(http.StatusOK)
	}
	switch size := int64(len(data)); {
	case size == 0:
		return 0, nil
	case d.bodyless:
		return 0, http.ErrBodyNotAllowed
	case d.left < 0:
		d.out = append(strconv.AppendInt(d.out, size, 16), "\r\n"...)
	case size > d.left:
		return 0, http.ErrContentLength
	default:
		d.left -= size
	}
	buffered := max(min(len(data), cap(d.out)-len(d.out)-chunkFraming), 0)
	if d.out = append(d.out, data[:buffered]...); buffered < len(data) {
		if d.FlushError() != nil || !d.conn.Write(data[buffered:]) {
			d.broken = true
			return 0, errClientStalled
		}
	}
	if d.left < 0 {
		d.out = append(d.out, "\r\n"...)
	}
	return len(data), nil
}

// FlushError is for http.ResponseController.
func (d *direct) FlushError() error {
	if len(d.out) > 0 {
		d.conn.Listener.server.Writes.Join()
		d.broken, d.out = d.broken || !d.conn.Write(d.loan.beginResponse(d.out)), d.out[:0]
	}
	if d.broken {
		return errClientStalled
	}
	return nil
}

// SetWriteDeadline has nothing to do, since each write to a Conn is bounded by ClientTimeout.
func (*direct) SetWriteDeadline(time.Time) error { return nil }
