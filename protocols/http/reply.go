package http

import (
	"context"
	"net/http"
	"strconv"
	"time"

	"github.com/hearthcache/hearth/engine"
	"github.com/hearthcache/hearth/protocols/http/internal/field"
	"github.com/hearthcache/hearth/protocols/http/internal/stored"
)

const plainText = "text/plain; charset=utf-8"

// reply is a response to send. Its body is in stream if that is set.
type reply struct {
	status int
	header http.Header
	body   []byte
	stream source
	// trailer is filled in by the time that stream ends.
	trailer *http.Header
	// private is set if the response is for this client alone, whose conditions only the origin can then judge.
	private bool
	// unshared is set if nothing else uses header, which sending may then change.
	unshared bool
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
	r := storedReply(head, header, entry.Body())
	if head.Sliced {
		r.stream = x.openSlices(entry)
	}
	x.serve(r)
}

func storedReply(head stored.Head, header http.Header, body []byte) *reply {
	r := &reply{status: head.Status, header: header, body: body}
	if trailer := head.Trailer(); trailer != nil {
		r.trailer = &trailer
	}
	return r
}

// serve sends a response that the origin gave without seeing the client's conditions and ranges.
func (x *exchange) serve(r *reply) {
	if !x.mayHold(r.body) {
		x.passForMemory()
		return
	}
	x.server.pins.Add(r.body, 1)
	defer x.server.pins.Add(r.body, -1)
	x.publicise(r.header)
	switch {
	case r.status/100 == 2 && !r.private && x.notModified(r.header):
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

func (q *request) conditional() bool { return q.has("If-None-Match") || q.has("If-Modified-Since") }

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
