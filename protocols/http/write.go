package http

import (
	"errors"
	"io"
	"maps"
	"net/http"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/hearthcache/hearth/engine"
	"github.com/hearthcache/hearth/protocols/http/internal/field"
	"github.com/hearthcache/hearth/protocols/http/internal/http1"
	"github.com/hearthcache/hearth/protocols/http/internal/inbound"
)

const (
	briefBody = 16 << 10
	// statusClientGone is logged for a request that its client did not wait for.
	statusClientGone = 499
)

func (x *exchange) copyHeader(header http.Header) {
	out := x.w.Header()
	out["Content-Type"] = nil // or net/http guesses one
	for name, values := range header {
		out[name] = values[:len(values):len(values)]
	}
}

func (x *exchange) write(r *reply) {
	defer r.close()
	if !r.unshared || !inbound.UseHeader(x.w, r.header) {
		x.copyHeader(r.header)
	}
	header, sendsBody := x.w.Header(), x.method != http.MethodHead && http1.AllowsBody(r.status)
	// HTTP/1.1 can send a trailer only after chunks.
	whole := r.stream == nil || r.stream.Ready() && field.First(r.header, "Content-Length") == "0"
	if sendsBody && whole && r.trailer != nil && len(*r.trailer) > 0 {
		header["Trailer"] = []string{strings.Join(slices.Sorted(maps.Keys(*r.trailer)), ", ")}
	}
	if sendsBody && header["Trailer"] != nil && x.r.Proto == "HTTP/1.1" {
		delete(header, "Content-Length")
	}
	out := clientWriter{x}
	if out.WriteHeader(r.status); !sendsBody || x.bodyless {
		return
	}
	if r.stream == nil {
		_, _ = out.Write(r.body) // a client that has gone needs no more
	} else {
		if x.loan != nil && field.IsEventStream(r.header) {
			x.loan.Endless()
		}
		x.stream(r.stream, isBrief(r.header))
	}
	if r.trailer == nil || len(*r.trailer) == 0 {
		return
	}
	if x.r.ProtoMajor == 1 {
		x.flush() // or net/http would send a short body with its length
	}
	for name, values := range *r.trailer {
		x.w.Header()[http.TrailerPrefix+name] = values
	}
}

// isBrief reports whether a body is so short that it most likely came along with its head.
func isBrief(header http.Header) bool {
	length, err := strconv.Atoi(field.First(header, "Content-Length"))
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
		data, err := body.Next(x.context(), scratch[:])
		if _, failure := (clientWriter{x}).Write(data); failure != nil {
			x.abort()
		}
		if errors.Is(err, io.EOF) {
			return
		} else if err != nil {
			if x.context().Err() == nil {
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
	x.expectNothing()
}

// expectProgress gives the client its timeout from now. Under HTTP/2 that is costly, so the
// deadline has some slack, and moves only once that is used up.
func (x *exchange) expectProgress() {
	if x.loan.Direct() {
		return
	}
	if timeout := x.setup.limits.ClientTimeout; time.Until(x.progressBy) < timeout {
		x.progressBy = time.Now().Add(timeout + min(time.Second, timeout/8))
		_ = x.client.SetWriteDeadline(x.progressBy)
	}
}

func (x *exchange) expectNothing() {
	x.progressBy = time.Time{}
	_ = x.client.SetWriteDeadline(x.progressBy)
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
		var buffer [96]byte
		header["Cache-Status"] = append(header["Cache-Status"], string(c.cacheStatus.Append(buffer[:0])))
	}
	c.status = status
	status, allowed := c.personaliseHeader(status, header)
	var denial *reply
	if c.bodyless = !allowed || !http1.AllowsBody(status); !allowed {
		denial = refusal(http.StatusForbidden, "the request is denied")
		clear(header)
		c.copyHeader(denial.header)
		status = denial.status
	}
	if c.r.ProtoMajor == 1 && (c.lastOnConnection || c.body.Unfinished() || c.listener.Closing()) {
		header.Set("Connection", "close")
	}
	// Whoever has the response can rely on its being counted. One that shares a fetch counts once that has ended.
	if c.status = status; !c.lookup.Joined() {
		c.finish()
	}
	if c.w.WriteHeader(status); denial != nil {
		_, _ = c.w.Write(denial.body) // a client that has gone needs no more
	}
}

// personaliseHeader makes the changes of personalise, and returns the status to send.
func (x *exchange) personaliseHeader(status int, header http.Header) (_ int, allowed bool) {
	runHooks := x.lookedUp && x.lookup.WantsResponse()
	if !runHooks && !x.editsResponses() {
		return status, true
	}
	view := &responseView{status: status, header: header}
	allowed = x.personalise(view, runHooks)
	view.edits.Apply(header)
	header["Content-Type"] = slices.Clip(header["Content-Type"]) // even if it is nil: see copyHeader
	return view.status, allowed
}

func (c clientWriter) Write(data []byte) (written int, err error) {
	if c.bodyless {
		return 0, http.ErrBodyNotAllowed
	}
	for written < len(data) && err == nil {
		var n int
		c.expectProgress()
		n, err = c.w.Write(data[written:min(len(data), written+inbound.MaxWrite)])
		written += n
	}
	c.sent += int64(written)
	return written, err
}
