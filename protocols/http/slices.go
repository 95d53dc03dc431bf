package http

import (
	"context"
	"crypto/rand"
	"crypto/sha256"
	"errors"
	"fmt"
	"net/http"
	"strconv"
	"strings"
	"time"

	"github.com/hearthcache/hearth/engine"
	"github.com/hearthcache/hearth/protocols/http/internal/coding"
	"github.com/hearthcache/hearth/protocols/http/internal/field"
	"github.com/hearthcache/hearth/protocols/http/internal/sliced"
	"github.com/hearthcache/hearth/protocols/http/internal/stored"
	"github.com/hearthcache/hearth/protocols/http/internal/upstream"
)

// A body that is fetched by ranges, or is too large for one entry, is stored as a head and slices.
// The head is the entry under the request's key. It has the fields of a 200, and is refreshed,
// varied and purged like any other. The slices belong to the package sliced.

const (
	reasonNoValidator engine.Reason = "the origin sent a range with no strong validator to tie the slices together"
	reasonWrongRange  engine.Reason = "the origin sent another range than it was asked for"
	// wholeBodyAsked stands for the index of a slice in a request with no Range.
	wholeBodyAsked = -1
)

// relaysRange reports whether a range should go to the origin as the client sent it. Asking for a
// slice instead would only waste a request on a key that has just proved uncacheable.
func (q *request) relaysRange(fill *engine.Fill) bool {
	return q.firstSlice() != wholeBodyAsked && fill.WasUncacheable()
}

// firstSlice returns the slice that the client needs first, as far as that is known without the length.
func (q *request) firstSlice() int64 {
	ranges := q.ranges()
	if ranges == nil || len(ranges) == 1 && ranges[0] == (field.ByteRange{First: 0, Last: -1}) {
		return wholeBodyAsked
	}
	return max(ranges[0].First, 0) / sliced.Size
}

func setSliceRange(header http.Header, index int64) {
	if delete(header, "Range"); index != wholeBodyAsked {
		header.Set("Range", fmt.Sprintf("bytes=%d-%d", index*sliced.Size, (index+1)*sliced.Size-1))
	}
}

// askForSlice replaces the client's Range in a fill's request, and returns the slice that it asks for.
func (q *request) askForSlice(header http.Header, previous *engine.Entry, head stored.Head) int64 {
	index := q.firstSlice()
	if head.Sliced && index == wholeBodyAsked {
		// If the origin sends a body in place of a 304, it is likely one whose slices are all here.
		if s := stored.SlicesOf(previous.Value()); s.Ranged && s.Verifiable {
			index = 0
		}
	}
	setSliceRange(header, index)
	return index
}

// arrival is what a response says about the body that it has a part of, before any hook changes it.
type arrival struct {
	stored.Slices
	originStatus int
	index        int64
	// partial is set if the response has only the slice at index, and useless if it has another range, or none.
	partial, useless bool
}

// inspect reads the answer to a request for a slice. It turns a 206 into the 200 that it is a part of.
func inspect(response *http.Response, index int64) arrival {
	a := arrival{originStatus: response.StatusCode, index: index}
	switch a.Length = response.ContentLength; {
	case index != wholeBodyAsked && response.StatusCode == http.StatusPartialContent:
		span, length, valid := field.ParseContentRange(response.Header.Get("Content-Range"))
		a.useless = !valid || span.Start != index*sliced.Size || span.End != min(span.Start+sliced.Size, length) ||
			response.ContentLength >= 0 && response.ContentLength != span.End-span.Start
		if a.useless {
			return a
		}
		a.Length, a.Ranged, a.partial = length, true, span.End-span.Start < length
		if response.StatusCode = http.StatusOK; a.partial || response.ContentLength >= 0 {
			response.ContentLength = length
			response.Header.Set("Content-Length", strconv.FormatInt(length, 10))
		}
		response.Header.Set("Accept-Ranges", "bytes")
		for _, name := range [...]string{"Content-Range", "Content-Md5", "Content-Digest"} {
			delete(response.Header, name)
		}
	case index != wholeBodyAsked && response.StatusCode == http.StatusRequestedRangeNotSatisfiable:
		a.useless = true
	case response.StatusCode != http.StatusOK:
		return a
	default:
		a.Ranged = index == wholeBodyAsked && field.Has(response.Header.Get("Accept-Ranges"), "bytes")
	}
	if a.partial || a.Length < 0 || a.Length > sliced.Size {
		a.Identity, a.Verifiable = identify(response.Header)
	}
	return a
}

// identify digests what must be the same in all the responses that slices are taken from.
func identify(header http.Header) (identity [16]byte, strong bool) {
	etag := header.Get("Etag")
	control, _ := field.ResponseControl(header)
	sum := sha256.Sum256(fmt.Appendf(nil, "%q %q %q %t", etag, header.Get("Last-Modified"), header["Content-Encoding"], control.Private || control.NoStore))
	return [16]byte(sum[:]), strings.HasPrefix(etag, `"`) || etag == "" && hasStrongDate(header) && header["Content-Encoding"] == nil
}

// largestWhole returns the largest body that is better kept in one entry than in slices.
func (q *request) largestWhole() int64 {
	largest := min(q.route.maxObject, q.server.cache.Usage().Limits.Bytes/4)
	if tier := q.server.cache.Tier(); tier != nil {
		if size, inTier := tier.Capacity(); size > 0 {
			largest = min(largest, inTier)
		}
	}
	return max(largest, sliced.Size)
}

// largestOnDisk returns the largest body that is stored in slices from start to end.
func (q *request) largestOnDisk() int64 {
	if tier := q.server.cache.Tier(); tier != nil && q.route.maxObject >= sliced.Size {
		size, _ := tier.Capacity()
		return size / 2
	}
	return 0
}

// mayHold reports whether there is memory for a client to read a whole body. Without a disk that
// follows from refusing fills, but each read from a disk makes another copy for a slow client to keep.
func (q *request) mayHold(body []byte) bool {
	s := q.server
	if len(body) <= sliced.Size || s.cache.Tier() == nil || s.pins.Bytes.Load() <= q.setup.fillBudget {
		return true
	}
	return s.pins.Has(body) || s.pins.Bytes.Load() <= s.cache.Usage().Limits.Bytes
}

// passForMemory answers a request whose body mayHold has refused.
func (x *exchange) passForMemory() {
	x.lookup.Outcome, x.cacheStatus = engine.OutcomeBypass, field.CacheStatus{Forward: "bypass"}
	if x.wants.OnlyIfCached {
		x.refuse(http.StatusGatewayTimeout, "the request says only-if-cached, and there is no memory to read the response into")
		return
	}
	x.server.counters.originFetches.Add(1)
	x.pass(nil)
}

func (q *request) compresses(length int64) bool {
	return q.route.compress && length <= q.route.maxObject
}

// needsSlices reports whether a response is for receiveSliced.
func (q *request) needsSlices(a arrival, response *http.Response) bool {
	switch {
	case a.partial || a.useless:
		return true
	case response.StatusCode != http.StatusOK || a.Length <= sliced.Size || response.ContentLength != a.Length || a.Length <= q.largestWhole():
		return false
	case q.compresses(a.Length) && !q.has("Range") && coding.Worthwhile(response.Header, a.Length): // it spills if it is still too large
		return false
	}
	// Without a disk, slices are worth their memory only to those who ask for ranges and can get them.
	return a.Length <= q.largestOnDisk() || a.Ranged && a.Verifiable && q.ranges() != nil && q.route.maxObject >= sliced.Size
}

// loosePart is a response to a request for a slice that is not stored.
type loosePart struct {
	source
	span field.Span
}

func (q *request) receiveSliced(fill *engine.Fill, response *http.Response, a arrival, delay time.Duration) fetched {
	result := fetched{reply: relayed(response), originStatus: a.originStatus}
	if a.useless {
		result.reply.stream = &loosePart{source: result.reply.stream}
	} else if a.partial {
		start := a.index * sliced.Size
		result.reply.stream = &loosePart{result.reply.stream, field.Span{Start: start, End: min(start+sliced.Size, a.Length)}}
	}
	c := q.considerSliced(fill, response, &a, delay)
	if c == nil {
		return result
	}
	head := fill.Preview(q.lookup, &c.draft)
	if !a.Verifiable && !head.Tiered() { // memory would lose slices that nothing can replace
		fill.Abandon()
		return result
	}
	// Those who joined must find the download, so it starts before the fill ends.
	reader := q.openSlices(head)
	prefetching := q.lookup.Job != nil && q.lookup.Found() == nil && head.Tiered()
	done := reader.Supply(sliced.Body{ReadCloser: response.Body, Whole: !a.partial}, a.index, prefetching)
	_, result.storing = fill.Complete(q.lookup, &c.draft)
	result.reply.stream, result.reply.trailer = reader, nil
	if q.lookup.Job != nil { // its context ends when it returns
		reader.Close()
		<-done
	}
	return result
}

// considerSliced is consider for a head. It gives a the version of its slices.
func (q *request) considerSliced(fill *engine.Fill, response *http.Response, a *arrival, delay time.Duration) *candidate {
	switch {
	case a.originStatus == http.StatusRequestedRangeNotSatisfiable, !a.useless && response.StatusCode != http.StatusOK:
		fill.Abandon()
	case a.useless:
		fill.Uncacheable(q.lookup, reasonWrongRange)
	case a.partial && !a.Verifiable:
		fill.Uncacheable(q.lookup, reasonNoValidator)
	case q.route.maxObject < sliced.Size:
		fill.Uncacheable(q.lookup, reasonTooLarge)
	default:
		_, _ = rand.Read(a.Version[:]) // it cannot fail
		if head, sound := q.open(q.lookup.Found()); sound && head.Sliced && a.Verifiable {
			if old := stored.SlicesOf(q.lookup.Found().Value()); old.Identity == a.Identity && old.Length == a.Length {
				a.Version = old.Version
			}
		}
		return q.considerHead(fill, response.Header, a.Slices, delay)
	}
	return nil
}

func (q *request) considerHead(fill *engine.Fill, header http.Header, s stored.Slices, delay time.Duration) *candidate {
	if q.compresses(s.Length) { // slices are never compressed, so those who take a coding need another variant
		varyByCoding(header, s.Length)
	}
	c, why := q.judge(http.StatusOK, header, 0, delay)
	if c != nil {
		c.setSlices(s)
	}
	return q.review(fill, http.StatusOK, c, why)
}

func (c *candidate) setSlices(s stored.Slices) {
	c.draft.Value, c.draft.Length, c.draft.InParts = stored.EncodeSliced(c.header, c.terms, s), s.Length, true
}

// renewSliced follows a 304 for a head, which keeps its slices.
func (q *request) renewSliced(fill *engine.Fill, previous *engine.Entry, header http.Header, delay time.Duration) fetched {
	result := fetched{reply: &reply{status: http.StatusOK, header: header}, originStatus: http.StatusNotModified}
	q.status = http.StatusOK
	if c := q.considerHead(fill, header, stored.SlicesOf(previous.Value()), delay); c != nil {
		previous, result.storing = fill.Complete(q.lookup, &c.draft)
	}
	result.reply.stream = q.openSlices(previous)
	return result
}

// openSlices returns the body of a head.
func (q *request) openSlices(head *engine.Entry) *sliced.Reader {
	s := stored.SlicesOf(head.Value())
	var origin func() sliced.Fetch
	if s.Verifiable {
		origin = func() sliced.Fetch { return q.sliceFetch(head, s) }
	}
	cache := q.server.cache
	return q.server.slices.Open(&sliced.Object{
		Head: head, Version: s.Version, Length: s.Length, Ranged: s.Ranged, Patience: q.route.unattendedTimeout(),
		Discard: func() { discardVersion(cache, head, s.Version) },
	}, origin)
}

// discardVersion drops a head, and any copy or renewal of it that leads to the same slices.
func discardVersion(cache *engine.Cache, head *engine.Entry, version [16]byte) {
	for _, entry := range append(cache.Peek(string(head.FullKey())), head) {
		if opened, _ := stored.Open(entry.Value(), entry.Body()); opened.Sliced && stored.SlicesOf(entry.Value()).Version == version {
			cache.Discard(entry)
		}
	}
}

// dropCredentials takes from a request for a slice those that its head cannot have been fetched with.
// Everyone gets the slice, and the head shows nothing of what the origin tells such a client.
func (q *request) dropCredentials(header http.Header, entry *engine.Entry) {
	if !q.personal() {
		return
	}
	head, _ := stored.Open(entry.Value(), entry.Body())
	control, _ := field.ResponseControl(head.Header())
	credentialed := head.Flags&stored.Credentialed != 0
	if q.carries("Cookie") && !credentialed {
		delete(header, "Cookie")
	}
	if q.carries("Authorization") && (!credentialed || !sharesAuthorized(control)) {
		delete(header, "Authorization")
	}
}

// sliceFetch returns a fetch that asks as this client would, and takes only the body that s describes.
func (q *request) sliceFetch(head *engine.Entry, s stored.Slices) sliced.Fetch {
	twin := q.detach() // the request's own memory is used again once it has been answered
	header := twin.outbound("1.1")
	twin.dropCredentials(header, head)
	for _, name := range [...]string{"If-None-Match", "If-Modified-Since", "If-Range"} {
		delete(header, name)
	}
	return func(ctx context.Context, index int64) (sliced.Body, error) {
		setSliceRange(header, index)
		twin.server.counters.sliceFetches.Add(1)
		twin.server.counters.originFetches.Add(1)
		response, err := twin.send(ctx, header, nil)
		if err != nil {
			return sliced.Body{}, err
		}
		a := inspect(response, index)
		switch status := response.StatusCode; {
		case status == http.StatusOK && a.Identity == s.Identity && (a.Length == s.Length || a.Length < 0):
			return sliced.Body{ReadCloser: response.Body, Whole: !a.partial}, nil
		case status == http.StatusOK, a.useless, status == http.StatusNotFound, status == http.StatusGone:
			err = sliced.ErrChanged
		default:
			err = upstream.StatusError(status)
		}
		_ = response.Body.Close()
		return sliced.Body{}, err
	}
}

// hasSpans makes sure, before anything is sent, that a reply can give its first bytes. If not, it
// answers the request in another way.
func (x *exchange) hasSpans(r *reply, spans []field.Span) bool {
	var err error
	switch body := r.stream.(type) {
	case *loosePart:
		for _, span := range spans {
			if span.Start < body.span.Start || span.End > body.span.End || body.span.End == 0 {
				err = sliced.ErrLost
			}
		}
	case *sliced.Reader:
		if len(spans) > 0 && x.method != http.MethodHead {
			body.Cut(spans[0].Start, spans[0].End)
			err = x.startSlices(body)
		}
	}
	if err == nil {
		return true
	}
	r.close()
	_, answered := errors.AsType[upstream.StatusError](err)
	x.lookup.Outcome, x.cacheStatus = engine.OutcomeMiss, field.CacheStatus{Forward: "partial"}
	switch {
	case x.context().Err() != nil:
		x.abort()
	case answered, errors.Is(err, sliced.ErrChanged), errors.Is(err, sliced.ErrLost):
		x.server.counters.originFetches.Add(1)
		x.pass(nil)
	default:
		x.fail(err, nil)
	}
	return false
}

// startSlices has the request count as what its first slice was.
func (x *exchange) startSlices(body *sliced.Reader) error {
	source, err := body.Start(x.context())
	switch {
	case err != nil || !x.cacheStatus.Hit:
	case source == sliced.Origin:
		x.lookup.Outcome, x.cacheStatus = engine.OutcomeMiss, field.CacheStatus{Forward: "partial", Stored: true}
	case source == sliced.Shared:
		x.cacheStatus = field.CacheStatus{Forward: "partial", Collapsed: true}
	case source == sliced.Tier:
		x.cacheStatus.Disk = true
	}
	return err
}
