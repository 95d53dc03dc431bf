package http

import (
	"context"
	"errors"
	"io"
	"net/http"
	"time"

	"github.com/hearthcache/hearth/engine"
	"github.com/hearthcache/hearth/protocols/http/internal/stored"
	"github.com/hearthcache/hearth/protocols/http/internal/transfer"
)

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
	header := q.outbound(protocol)
	for _, name := range [...]string{"If-None-Match", "If-Modified-Since", "If-Range"} {
		delete(header, name)
	}
	var known http.Header
	head, sound := q.open(previous)
	if sound {
		known = head.Header()
	}
	slice := q.askForSlice(header, previous, head)
	validating := sound && addValidators(header, known)

	began := q.server.clock.Now()
	response, err := q.send(ctx, header, nil)
	if err != nil {
		fill.Fail(q.lookup, err)
		return fetched{err: err}
	}
	arrived := inspect(response, slice)
	q.status, q.lookup.Length = response.StatusCode, max(response.ContentLength, 0)
	delay := q.server.clock.Now().Sub(began)
	switch {
	case validating && q.status == http.StatusNotModified:
		_ = response.Body.Close()
		q.server.counters.revalidated.Add(1)
		if head.Sliced {
			return q.renewSliced(fill, previous, renewed(known, response.Header), delay)
		}
		return q.renew(fill, &reply{status: head.Status, header: renewed(known, response.Header), body: previous.Body()}, delay)
	case sound && isFailure(q.status) && !isFailure(head.Status):
		fill.Fail(q.lookup, statusError(q.status))
		return fetched{reply: relayed(response), originStatus: q.status}
	case q.needsSlices(arrived, response):
		return q.receiveSliced(fill, response, arrived, delay)
	}
	result := q.receive(fill, response, delay)
	result.originStatus = arrived.originStatus
	return result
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
	switch {
	case c != nil && fill.Review(q.lookup, &c.draft):
		return c
	case isFailure(status):
		// This says nothing about the key, and the origin needs shared fetches now most of all.
		fill.Fail(q.lookup, statusError(status))
	case q.personal() && q.lookup.Found() != nil:
		// What one client is told in private leaves the public response standing.
		fill.Abandon()
	default:
		fill.Uncacheable(q.lookup, why)
	}
	return nil
}

func (q *request) renew(fill *engine.Fill, renewal *reply, delay time.Duration) fetched {
	result := fetched{reply: renewal, originStatus: http.StatusNotModified}
	q.status = renewal.status
	if c := q.consider(fill, renewal.status, renewal.header, int64(len(renewal.body)), delay); c != nil {
		c.setBody(renewal.body)
		_, result.storing = fill.Complete(q.lookup, &c.draft)
	}
	return result
}

func (q *request) receive(fill *engine.Fill, response *http.Response, delay time.Duration) fetched {
	result := fetched{reply: relayed(response), originStatus: response.StatusCode}
	c := q.consider(fill, response.StatusCode, response.Header, response.ContentLength, delay)
	if c == nil {
		return result
	}
	if response.ContentLength == 0 {
		_, result.storing = fill.Complete(q.lookup, &c.draft)
		return result
	}
	t := q.newIncoming(c, response.ContentLength)
	if t == nil {
		fill.Abandon()
		return result
	}
	result.storing, result.reply.stream, result.reply.trailer = true, t.NewReader(), nil
	fill.Share(t)
	go q.detach().pump(fill, c, t, response.Body)
	return result
}

// incoming is a response on its way into the cache, as those who joined its fetch see it.
type incoming struct {
	*transfer.Transfer
	head          stored.Head
	length        int64 // -1 if unknown
	born, began   engine.Instant
	lifetime      time.Duration
	vary, variant string
	tags          []string
}

// newIncoming returns nil if there is no memory for the body.
func (q *request) newIncoming(c *candidate, length int64) *incoming {
	body := transfer.Start(length, q.route.maxObject, transfer.Budget{
		Used: &q.server.buffered, Limit: q.setup.fillBudget,
		Pins: &q.server.pins, MaxPinned: max(q.setup.fillBudget, q.server.cache.Usage().Limits.Bytes),
	})
	if body == nil {
		return nil
	}
	head, _ := stored.Open(stored.Encode(c.status, c.header, 0, c.terms), nil)
	now := q.server.clock.Now()
	t := &incoming{
		Transfer: body, head: head, length: length, lifetime: c.draft.Lifetime,
		born: now.Add(-c.draft.Age), began: now, vary: c.draft.Vary, tags: c.draft.Tags,
	}
	if t.vary != "" {
		t.variant = string(q.AppendVariant(nil, t.vary))
	}
	return t
}

// pump moves a body from the origin into a transfer, and ends the fill. The entry is in place
// before any client has the last byte, so that client's next request is a hit.
func (q *request) pump(fill *engine.Fill, c *candidate, t *incoming, body io.ReadCloser) {
	defer body.Close()
	defer fill.Abandon() // a spill may not have reached its end
	spillAt := q.spillAt(c, t.length)
	for storing := true; ; {
		room, fits := t.Room()
		unread := q.server.clock.Now().Sub(t.began) > q.route.unattendedTimeout() && t.CloseIfUnread()
		if storing && (!fits || unread) {
			if storing = false; t.Received() > q.route.maxObject {
				fill.Uncacheable(q.lookup, reasonTooLarge)
			} else {
				fill.Abandon()
			}
		}
		if !storing && !t.AwaitReaders() {
			t.Publish(0, context.Canceled)
			return
		}
		n, err := body.Read(room)
		if err == nil && t.Received()+int64(n) == t.length {
			err = io.EOF
		}
		if storing && spillAt > 0 && t.Received()+int64(n) > spillAt {
			if s := q.newSpill(fill, c, body); s != nil {
				s.add(t.Whole(n), err)
				body, storing = s, false
			}
			spillAt = 0
		}
		switch {
		case err == nil || !storing:
		case !errors.Is(err, io.EOF):
			fill.Fail(q.lookup, err)
		case t.Received()+int64(n) > q.route.maxObject:
			fill.Uncacheable(q.lookup, reasonTooLarge)
		default:
			c.setBody(t.Whole(n))
			fill.Complete(q.lookup, &c.draft)
		}
		if t.Publish(n, err); err != nil {
			return
		}
	}
}
