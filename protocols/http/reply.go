package http

import (
	"context"
	"errors"
	"io"
	"net/http"
	"strconv"
	"time"

	"github.com/hearthcache/hearth/engine"
	"github.com/hearthcache/hearth/protocols/http/internal/field"
	"github.com/hearthcache/hearth/protocols/http/internal/inbound"
	"github.com/hearthcache/hearth/protocols/http/internal/stored"
)

const (
	plainText = "text/plain; charset=utf-8"
	briefBody = 16 << 10
	// statusClientGone is logged for a request that its client did not wait for.
	statusClientGone = 499
)

// reply is a response to send. Its body is in stream if that is set.
type reply struct {
	status int
	header http.Header
	body   []byte
	stream source
	// trailer is filled in by the time that stream ends.
	trailer *http.Header
}

// source is a body that is still arriving.
type source interface {
	// Ready reports whether Next is sure not to wait.
	Ready() bool
	// Next returns more bytes, which may be in scratch. At the end its error is io.EOF.
	Next(ctx context.Context, scratch []byte) ([]byte, error)
	Close()
}

func (r *reply) close() {
	if r.stream != nil {
		r.stream.Close()
	}
}

// notice is a response of Hearth's own.
func notice(status int, text string) *reply {
	body := strconv.Itoa(status) + " " + http.StatusText(status) + ": " + text + "\n"
	return &reply{status: status, body: []byte(body), header: http.Header{
		"Content-Type": {plainText}, "Content-Length": {strconv.Itoa(len(body))},
	}}
}

func refusal(status int, why string) *reply {
	r := notice(status, why)
	r.header.Set("Cache-Control", "no-store")
	return r
}

func (x *exchange) refuse(status int, why string) { x.write(refusal(status, why)) }

func seconds(d time.Duration) int64 { return int64(d / time.Second) }

// freshness returns Age and the ttl of Cache-Status, which is negative once the entry is stale.
func freshness(entry *engine.Entry, now engine.Instant) (age, ttl int64) {
	age = seconds(min(now.Sub(entry.Born()), field.LongestDelta))
	if ttl = seconds(entry.Lifetime()) - age; now >= entry.Expires() {
		return age, min(ttl, -1)
	}
	return age, max(ttl, 0)
}

func (x *exchange) serveEntry(entry *engine.Entry) {
	head, ok := x.open(entry)
	if !ok { // a module chose an entry that usable had turned down
		x.cacheStatus = field.CacheStatus{Forward: "bypass"}
		x.lookup.Outcome = engine.OutcomeBypass
		x.pass(nil)
		return
	}
	if x.cacheStatus.Hit {
		x.renewIfStale(entry, head)
	}
	header := head.Header()
	age, ttl := freshness(entry, x.server.clock.Now())
	header["Age"] = []string{strconv.FormatInt(age, 10)}
	x.cacheStatus.TTL, x.cacheStatus.HasTTL = ttl, true
	r := &reply{status: head.Status, header: header, body: entry.Body()}
	if head.Sliced {
		r.stream = x.openSlices(entry)
	}
	x.serve(r)
}

// serve sends a response that the origin gave without seeing the client's conditions and ranges.
func (x *exchange) serve(r *reply) {
	x.server.pins.Add(r.body, 1)
	defer x.server.pins.Add(r.body, -1)
	x.publicise(r.header)
	switch {
	case r.status/100 == 2 && x.notModified(r.header):
		r.close()
		for _, name := range [...]string{"Content-Length", "Content-Type", "Content-Encoding", "Content-Language", "Content-Range", "Trailer"} {
			delete(r.header, name)
		}
		x.write(&reply{status: http.StatusNotModified, header: r.header})
	default:
		x.serveBody(r)
	}
}

// publicise turns an origin's fields into those that clients see.
func (x *exchange) publicise(header http.Header) {
	for name, values := range header {
		if stored.Hidden(name) {
			delete(header, name)
		} else if x.setup.table.Reverses() && (name == "Location" || name == "Content-Location") {
			header[name] = []string{x.setup.table.Reverse(values[0])}
		}
	}
}

// notModified evaluates the client's conditions as RFC 9111, 4.3.2, has a cache do.
func (q *request) notModified(header http.Header) bool {
	if tags, present := q.field("If-None-Match"); present {
		return field.ETagMatches(tags, header.Get("Etag"))
	}
	text, _ := q.field("If-Modified-Since")
	since, valid := field.ParseDate(text)
	if !valid {
		return false
	}
	modified, known := field.Date(header, "Last-Modified")
	if !known {
		modified, known = field.Date(header, "Date")
	}
	return known && !modified.After(since)
}

func (x *exchange) copyHeader(header http.Header) {
	out := x.w.Header()
	out["Content-Type"] = nil // or net/http guesses one
	for name, values := range header {
		out[name] = values[:len(values):len(values)]
	}
}

func (x *exchange) write(r *reply) {
	defer r.close()
	x.copyHeader(r.header)
	out := clientWriter{x}
	out.WriteHeader(r.status)
	if x.method == http.MethodHead || r.status == http.StatusNoContent || r.status == http.StatusNotModified {
		return
	}
	if r.stream == nil {
		_, _ = out.Write(r.body) // a client that has gone needs no more
		return
	}
	x.stream(r.stream, isBrief(r.header))
	if r.trailer != nil {
		for name, values := range *r.trailer {
			x.w.Header()[http.TrailerPrefix+name] = values
		}
	}
}

// isBrief reports whether a body is so short that it most likely came along with its head.
func isBrief(header http.Header) bool {
	length, err := strconv.Atoi(header.Get("Content-Length"))
	return err == nil && length <= briefBody
}

// stream forwards bytes as they arrive; with holdHead, the head goes out with the first of them.
// If the body is cut short, so is the client's connection.
func (x *exchange) stream(body source, holdHead bool) {
	scratch := x.server.clients.Buffers.Get()
	defer x.server.clients.Buffers.Put(scratch)
	for ; ; holdHead = false {
		if !holdHead && !body.Ready() {
			x.flush()
		}
		data, err := body.Next(x.r.Context(), scratch[:])
		if _, failure := (clientWriter{x}).Write(data); failure != nil {
			x.abort()
		}
		if errors.Is(err, io.EOF) {
			return
		} else if err != nil {
			if x.r.Context().Err() == nil {
				x.lookup.Outcome = engine.OutcomeError
			}
			x.flush()
			x.abort()
		}
	}
}

// flush comes before a wait that is not the client's fault.
func (x *exchange) flush() {
	x.expectProgress()
	if x.client.Flush() != nil {
		x.abort()
	}
	_ = x.client.SetWriteDeadline(time.Time{})
}

func (x *exchange) expectProgress() {
	_ = x.client.SetWriteDeadline(time.Now().Add(x.setup.limits.ClientTimeout))
}

// abort ends the handler, and resets the stream or closes the connection.
func (x *exchange) abort() {
	if x.status == 0 {
		x.status = statusClientGone
	}
	panic(http.ErrAbortHandler)
}

// clientWriter is the way to the client for every final response.
type clientWriter struct{ *exchange }

func (c clientWriter) Header() http.Header { return c.w.Header() }

func (c clientWriter) WriteHeader(status int) {
	header := c.w.Header()
	if c.cacheStatus != (field.CacheStatus{}) {
		header.Add("Cache-Status", string(c.cacheStatus.Append(nil)))
	}
	if c.r.ProtoMajor == 1 && (c.lastOnConnection || c.body.unfinished() || c.listener.Closing()) {
		header.Set("Connection", "close")
	}
	// Whoever has the response can rely on its being counted. One that shares a fetch counts once that has ended.
	if c.status = status; !c.lookup.Joined() {
		c.finish()
	}
	c.w.WriteHeader(status)
}

func (c clientWriter) Write(data []byte) (written int, err error) {
	for written < len(data) && err == nil {
		var n int
		c.expectProgress()
		n, err = c.w.Write(data[written:min(len(data), written+inbound.MaxWrite)])
		written += n
	}
	c.sent += int64(written)
	return written, err
}
