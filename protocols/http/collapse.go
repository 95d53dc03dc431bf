package http

import (
	"context"
	"errors"
	"strconv"
	"time"

	"github.com/hearthcache/hearth/engine"
	"github.com/hearthcache/hearth/protocols/http/internal/field"
	"github.com/hearthcache/hearth/protocols/http/internal/stored"
	"github.com/hearthcache/hearth/protocols/http/internal/transfer"
	"github.com/hearthcache/hearth/protocols/http/internal/upstream"
)

const (
	// credentialsWait is how long a request with credentials waits for a renewal that may turn out private.
	credentialsWait = 100 * time.Millisecond
	// variantWait is how long a request waits for the body of a variant that it does not want.
	variantWait = 250 * time.Millisecond
)

// join waits for another request's fetch, and reports whether that has settled this one.
func (x *exchange) join(joined engine.Result) bool {
	fill, found := joined.Fill, joined.Entry
	x.cacheStatus = field.CacheStatus{Forward: x.whyForward(found)}
	after, limited := x.patience(found)
	if limited && after == 0 {
		x.serveStale(found)
		return true
	}
	if x.personal() && x.knownPrivate() {
		x.lookup.Alone = true
		return false
	}
	if !limited {
		after = x.route.collapseTimeout
		// The entry shows nothing of what the origin tells such a request.
		if head, ok := x.open(found); ok && x.personal() && head.Flags&stored.Credentialed == 0 {
			after = min(after, credentialsWait)
		}
	}
	wait, cancel := context.WithTimeout(x.context(), after)
	defer cancel()
	select {
	case <-fill.Ready():
		return x.share(fill, found)
	case <-wait.Done():
	}
	switch {
	case x.context().Err() != nil:
		x.lookup.Outcome = engine.OutcomeMiss
		x.abort()
	case limited:
		x.serveStale(found)
	default:
		x.lookup.Alone = true
	}
	return limited
}

// share answers from a fill that is ready, if its response suits this request too.
func (x *exchange) share(fill *engine.Fill, found *engine.Entry) bool {
	select {
	case <-fill.Done():
	default:
		if t, streaming := fill.Progress().(*incoming); streaming {
			return x.shareTransfer(fill, t)
		}
		<-fill.Done()
	}
	entry, err := fill.Result()
	status, answered := errors.AsType[upstream.StatusError](err)
	switch head, ok := x.open(entry); {
	case ok && fill.PurgedBefore(x.lookup, entry.Tags()):
		return false
	case ok && !reusable(entry.Lifetime(), head):
		x.lookup.Alone = true
		return false
	case ok && entry.Matches(x.lookup):
		x.cacheStatus.Collapsed = true
		x.serveEntry(entry)
	case err == nil, errors.Is(err, engine.ErrNotShared):
		return false
	case errors.Is(err, errBackingOff):
		return false
	case answered && !x.fallsBackOn(found):
		x.lookup.Alone = true // an error page that may not be stored may not be shared
		return false
	default:
		x.cacheStatus.Collapsed, x.cacheStatus.OriginStatus = true, int(status)
		x.fail(err, found)
	}
	return true
}

func (x *exchange) shareTransfer(fill *engine.Fill, t *incoming) bool {
	var reader *transfer.Reader
	switch {
	case fill.PurgedBefore(x.lookup, t.tags):
		return false
	case !reusable(t.lifetime, t.head) || !x.mayShare(t.head):
	case x.lookup.Now().Sub(t.began) > t.lifetime+t.head.StaleWhileRevalidate: // it has expired on its way in
	case t.vary == "" || string(x.AppendVariant(nil, t.vary)) == t.variant:
		reader = t.NewReader()
	default:
		// Once it is stored, those who want each other variant can share a fetch of their own.
		select {
		case <-fill.Done():
			return false
		case <-time.After(min(variantWait, x.route.collapseTimeout)):
		}
	}
	if reader == nil {
		x.lookup.Alone = true // or it would join the same fill again
		return false
	}
	header := t.head.Header()
	if delete(header, "Content-Length"); t.length >= 0 {
		header.Set("Content-Length", strconv.FormatInt(t.length, 10))
	}
	header.Set("Age", strconv.FormatInt(seconds(x.server.clock.Now().Sub(t.born)), 10))
	if t.announced != nil {
		header["Trailer"] = t.announced
	}
	x.cacheStatus.Collapsed = true
	x.serve(&reply{status: t.head.Status, header: header, stream: reader, trailer: &t.trailer})
	return true
}
