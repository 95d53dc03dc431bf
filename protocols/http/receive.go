package http

import (
	"cmp"
	"context"
	"errors"
	"io"
	"maps"
	"net/http"
	"time"

	"github.com/hearthcache/hearth/engine"
	"github.com/hearthcache/hearth/protocols/http/internal/stored"
	"github.com/hearthcache/hearth/protocols/http/internal/transfer"
)

func (q *request) receive(fill *engine.Fill, response *http.Response, delay time.Duration) fetched {
	q.compress(response, q.route.compress && !q.mayStore(response))
	result := fetched{reply: relayed(response), originStatus: response.StatusCode}
	c := q.consider(fill, response.StatusCode, response.Header, response.ContentLength, delay)
	if c == nil {
		return result
	}
	if response.ContentLength == 0 {
		c.trailer = q.sharedTrailer(response.Trailer)
		c.setBody(nil)
		_, result.storing = fill.Complete(q.lookup, &c.draft)
		return result
	}
	t := q.newIncoming(c, response.ContentLength)
	if t == nil {
		fill.Abandon()
		return result
	}
	result.storing, result.reply.stream, t.announced = true, t.NewReader(), response.Header["Trailer"]
	fill.Share(t)
	go q.detach().pump(fill, c, t, response)
	return result
}

// sharedTrailer returns what other clients may have of a trailer.
func (q *request) sharedTrailer(trailer http.Header) http.Header {
	if trailer["Set-Cookie"] != nil && !q.route.storeCookies {
		trailer = maps.Clone(trailer)
		delete(trailer, "Set-Cookie")
	}
	return trailer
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
	// announced is the Trailer field. trailer is set by the time that the body ends.
	announced []string
	trailer   http.Header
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
func (q *request) pump(fill *engine.Fill, c *candidate, t *incoming, response *http.Response) {
	body := response.Body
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
		if err == nil && t.Received()+int64(n) == t.length { // HTTP/2 tells of the end, and of a trailer, apart from the data
			_, err = body.Read(make([]byte, 1))
			err = cmp.Or(err, http.ErrContentLength)
		}
		if errors.Is(err, io.EOF) {
			c.trailer = q.sharedTrailer(response.Trailer)
			t.trailer = c.trailer
		}
		if storing && spillAt > 0 && t.Received()+int64(n) > spillAt {
			if s := q.newSpill(fill, c, body); s != nil {
				s.add(t.Whole(n), err)
				t.Outgrow()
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
