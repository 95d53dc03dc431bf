package http

import (
	"context"
	"errors"
	"net/http"
	"strings"
	"time"

	"github.com/hearthcache/hearth/engine"
	"github.com/hearthcache/hearth/protocols/http/internal/field"
	"github.com/hearthcache/hearth/protocols/http/internal/stored"
	"github.com/hearthcache/hearth/protocols/http/internal/upstream"
)

// longestBackOff bounds the Retry-After that holds back refreshes.
const longestBackOff = time.Hour

var errBackingOff = errors.New("the origin has asked for a pause")

// fetched is what a fill's leader gets from it. One of err, borrowed and reply is set.
type fetched struct {
	err      error
	borrowed *engine.Entry
	reply    *reply
	// originStatus differs from the reply's after a revalidation.
	originStatus int
	// storing is set if the response is stored, or will be once it is whole.
	storing bool
}

func (f fetched) discard() {
	if f.reply != nil {
		f.reply.close()
	}
}

// fetch drives a fill until the head of the response is known. The fill has then ended, or a
// transfer is going on with it. ctx must not be the client's: others may be waiting.
func (q *request) fetch(ctx context.Context, protocol string, fill *engine.Fill, previous *engine.Entry) fetched {
	if entry := fill.Borrow(ctx, q.lookup); entry != nil {
		return fetched{borrowed: entry}
	}
	if q.unattended && q.destination().origins.BacksOff() {
		fill.Skip(errBackingOff)
		return fetched{err: errBackingOff}
	}
	a, err := q.ask(ctx, protocol, previous)
	if err == nil && a.known != nil && !sameETag(a.known, a.Header) {
		_ = a.Body.Close()
		a, err = q.ask(ctx, protocol, nil)
	}
	if err == nil {
		err = q.runFetched(ctx, a.Response, &a.arrived)
	}
	if errors.Is(err, errDenied) {
		fill.Abandon()
		return fetched{err: err}
	} else if err != nil {
		fill.Fail(q.lookup, err)
		return fetched{err: err}
	}
	q.status, q.lookup.Length = a.StatusCode, max(a.ContentLength, 0)
	if q.unattended && (q.status == http.StatusTooManyRequests || q.status == http.StatusServiceUnavailable) {
		q.destination().origins.BackOff(min(field.RetryAfter(a.Header), longestBackOff))
	}
	result := q.accept(fill, a, previous)
	result.originStatus, result.reply.private = a.arrived.originStatus, !result.storing && q.knownPrivate()
	return result
}

// originAnswer is a response to a fill's request.
type originAnswer struct {
	*http.Response
	arrived arrival
	delay   time.Duration
	// known has the stored fields, if the response is a 304 to their validators.
	known http.Header
}

// ask sends a fill's request, with the validators of the previous entry in place of the client's
// conditions. Those stay if the response will not be stored anyway.
func (q *request) ask(ctx context.Context, protocol string, previous *engine.Entry) (a originAnswer, err error) {
	header := q.outbound(protocol)
	head, sound := q.open(previous)
	slice := q.askForSlice(header, previous, head)
	var known http.Header
	if delete(header, "If-Range"); !q.conditional() || !q.knownPrivate() {
		delete(header, "If-None-Match")
		delete(header, "If-Modified-Since")
		if sound && head.Flags&stored.Edited == 0 {
			known = head.Header()
		}
	}
	validating := addValidators(header, known)
	began := q.server.clock.Now()
	if a.Response, err = q.send(ctx, header, nil); err != nil { //nolint:bodyclose // the caller does
		return a, err
	}
	a.arrived, a.delay = inspect(a.Response, slice), q.server.clock.Now().Sub(began)
	if validating && a.StatusCode == http.StatusNotModified {
		a.known = known
	}
	return a, nil
}

// accept decides what the origin's answer means for the previous entry, and for the cache.
func (q *request) accept(fill *engine.Fill, a originAnswer, previous *engine.Entry) fetched {
	switch head, sound := q.open(previous); {
	case a.known != nil && a.StatusCode == http.StatusNotModified:
		_ = a.Body.Close()
		q.server.counters.revalidated.Add(1)
		if head.Sliced {
			return q.renewSliced(fill, previous, renewed(a.known, a.Header), a.delay)
		}
		return q.renew(fill, storedReply(head, renewed(a.known, a.Header), previous.Body()), a.delay)
	case sound && isFailure(a.StatusCode) && !isFailure(head.Status):
		fill.Fail(q.lookup, upstream.StatusError(a.StatusCode))
	case sound && q.lookup.Job != nil && head.Status < http.StatusMultipleChoices && turnsAway(a.StatusCode):
		// The origin may want something that only a client has, so the next one renews the entry.
		q.server.hints.note(q.lookup, hintNeedsClient)
		fill.Abandon()
	case q.needsSlices(a.arrived, a.Response):
		return q.receiveSliced(fill, a.Response, a.arrived, a.delay)
	default:
		return q.receive(fill, a.Response, a.delay)
	}
	return fetched{reply: relayed(a.Response)}
}

// sameETag reports whether a 304 is about the stored response (RFC 9111, 4.3.4). Compression makes an ETag weak.
func sameETag(known, update http.Header) bool {
	etag := field.First(update, "Etag")
	return etag == "" || strings.TrimPrefix(etag, "W/") == strings.TrimPrefix(field.First(known, "Etag"), "W/")
}

// turnsAway reports whether a status may be about who asks, and not about the page.
func turnsAway(status int) bool {
	return status/100 == 3 || status/100 == 4 && status != http.StatusNotFound && status != http.StatusGone
}

func addValidators(header, known http.Header) bool {
	etag, modified := known.Get("Etag"), known.Get("Last-Modified")
	if etag != "" {
		header.Set("If-None-Match", etag)
	}
	if modified != "" {
		header.Set("If-Modified-Since", modified)
	}
	return etag != "" || modified != ""
}

// consider returns the response as a candidate if it is to be stored, and otherwise ends the fill.
func (q *request) consider(fill *engine.Fill, status int, header http.Header, length int64, delay time.Duration) *candidate {
	c, why := q.judge(status, header, length, delay)
	return q.review(fill, status, c, why)
}

// review is consider for a response that has been judged.
func (q *request) review(fill *engine.Fill, status int, c *candidate, why engine.Reason) *candidate {
	if c != nil && fill.Review(q.lookup, &c.draft) {
		if c.confine(q) {
			q.server.hints.forget(q.lookup, q.privateHint())
			q.server.hints.forget(q.lookup, hintNeedsClient)
			return c
		}
		why = reasonPersonal
	}
	if isFailure(status) {
		// This says nothing about the key, and the origin needs shared fetches now most of all.
		fill.Fail(q.lookup, upstream.StatusError(status))
		return nil
	}
	if status != http.StatusNotModified { // or a URL that has become public would not be found to be
		q.server.hints.note(q.lookup, q.privateHint())
	}
	if status == http.StatusNotModified || q.personal() && q.lookup.Found() != nil {
		// What one client is told in private leaves the public response standing.
		fill.Abandon()
	} else {
		fill.Uncacheable(q.lookup, why)
	}
	return nil
}

func (q *request) renew(fill *engine.Fill, renewal *reply, delay time.Duration) fetched {
	result := fetched{reply: renewal, originStatus: http.StatusNotModified}
	if q.status = renewal.status; q.route.compress {
		varyByCoding(renewal.header, int64(len(renewal.body)))
	}
	if c := q.consider(fill, renewal.status, renewal.header, int64(len(renewal.body)), delay); c != nil {
		if renewal.trailer != nil {
			c.trailer = *renewal.trailer
		}
		c.setBody(renewal.body)
		_, result.storing = fill.Complete(q.lookup, &c.draft)
	}
	return result
}
