package http

import (
	"maps"
	"net/http"
	"strings"
	"time"

	"github.com/hearthcache/hearth/engine"
	"github.com/hearthcache/hearth/protocols/http/internal/field"
	"github.com/hearthcache/hearth/protocols/http/internal/stored"
)

// Why a response is not stored.
const (
	reasonNoStore    engine.Reason = "the response says no-store"
	reasonPrivate    engine.Reason = "the response says private"
	reasonAuthorized engine.Reason = "the request has Authorization, and the response is not public"
	reasonStatus     engine.Reason = "responses with this status are not stored"
	reasonUnstated   engine.Reason = "the response states no freshness, and its status needs one"
	reasonCookie     engine.Reason = "the response sets a cookie and states no freshness"
	reasonVary       engine.Reason = "the response varies by *"
	reasonStream     engine.Reason = "the response is an event stream"
	reasonTooLarge   engine.Reason = "the body is larger than max_object"
	reasonManyTags   engine.Reason = "the response has too many surrogate keys"
)

// maxTags bounds a response's surrogate keys. One with more is not stored, since it could not be purged by all.
const maxTags = 1024

// candidate is a response that may be stored, as far as its head tells.
type candidate struct {
	status int
	header http.Header // as it is stored
	terms  stored.Terms
	draft  engine.Draft
}

// judge applies RFC 9111, 3, to a response whose fetch took delay. length is -1 if unknown.
func (q *request) judge(status int, header http.Header, length int64, delay time.Duration) (*candidate, engine.Reason) {
	control, targeted := field.ResponseControl(header)
	lifetime, stated := field.Lifetime(header, control, targeted)
	vary, matchable := field.Vary(header)
	tags := strings.Fields(strings.Join(header["Surrogate-Key"], " "))
	switch why := q.forbidden(status, header, control, stated); {
	case why != "":
		return nil, why
	case !matchable:
		return nil, reasonVary
	case length > q.route.maxObject:
		return nil, reasonTooLarge
	case len(tags) > maxTags:
		return nil, reasonManyTags
	}
	if !stated {
		lifetime = min(field.HeuristicLifetime(header), q.route.heuristicMax)
	}
	c := &candidate{status: status, header: maps.Clone(header), draft: engine.Draft{
		Age: field.InitialAge(header, q.server.clock.Wall(), delay), Lifetime: lifetime,
		Unstated:   !stated && !q.personal() && len(header["Set-Cookie"]) == 0,
		NeverStale: control.NoCache || control.MustRevalidate || control.ProxyRevalidate || control.SharedMaxAge.Given,
		Local:      status >= http.StatusInternalServerError,
		Vary:       vary,
	}}
	// A tag must not keep alive the whole head that it was cut from.
	for _, tag := range tags {
		c.draft.Tags = append(c.draft.Tags, strings.Clone(tag))
	}
	if !q.route.storeCookies {
		delete(c.header, "Set-Cookie")
	}
	c.draft.Extra, c.draft.Once = q.recipe(vary)
	c.setTerms(control, &q.route.policy)
	c.encode(max(length, 0))
	return c, ""
}

func (q *request) forbidden(status int, header http.Header, control field.Control, stated bool) engine.Reason {
	switch {
	case !storableStatus(status), control.MustUnderstand && http.StatusText(status) == "":
		return reasonStatus
	case control.NoStore && !control.MustUnderstand:
		return reasonNoStore
	case control.Private:
		return reasonPrivate
	case q.has("Authorization") && !control.Public && !control.SharedMaxAge.Given && !control.MustRevalidate:
		return reasonAuthorized
	case !stated && !control.Public && !field.CacheableByDefault(status):
		return reasonUnstated
	case !stated && !q.route.storeCookies && len(header["Set-Cookie"]) > 0:
		return reasonCookie
	case isStream(header):
		return reasonStream
	}
	return ""
}

// storableStatus leaves out what answers only one request's ranges or conditions, and what RFC 6585 forbids to store.
func storableStatus(status int) bool {
	switch status {
	case http.StatusPartialContent, http.StatusNotModified, http.StatusPreconditionFailed, http.StatusRequestedRangeNotSatisfiable,
		http.StatusPreconditionRequired, http.StatusTooManyRequests, http.StatusRequestHeaderFieldsTooLarge, http.StatusNetworkAuthenticationRequired:
		return false
	}
	return status >= http.StatusOK && status < 600
}

func isStream(header http.Header) bool {
	mediaType, _, _ := strings.Cut(header.Get("Content-Type"), ";")
	mediaType = field.Trim(mediaType)
	return strings.EqualFold(mediaType, "text/event-stream") || strings.EqualFold(mediaType, "multipart/x-mixed-replace")
}

// setTerms decides what may be done with the response once it is stale.
func (c *candidate) setTerms(control field.Control, p *policy) {
	draft, terms := &c.draft, &c.terms
	if control.Immutable {
		terms.Flags |= stored.Immutable
	}
	if draft.Unstated && draft.Lifetime == 0 {
		terms.Flags |= stored.Anonymous
	}
	// What was never fresh may be one client's page, kept only for its validator.
	if draft.Lifetime == 0 && control.StaleWhileRevalidate.Value+control.StaleIfError.Value == 0 {
		draft.NeverStale = true
	}
	if !draft.NeverStale {
		terms.StaleWhileRevalidate, terms.StaleIfError = control.StaleWhileRevalidate.Value, control.StaleIfError.Value
		if !control.StaleIfError.Given {
			terms.StaleIfError = (p.staleIfError + time.Second - 1).Truncate(time.Second)
		}
	}
	if draft.Lifetime > 0 || !draft.NeverStale || len(c.header["Etag"])+len(c.header["Last-Modified"]) > 0 {
		draft.Stale = max(p.keepStale, terms.StaleWhileRevalidate, terms.StaleIfError)
	}
}

func (c *candidate) encode(length int64) {
	c.draft.Value, c.draft.Length = stored.Encode(c.status, c.header, length, c.terms), length
}

// setBody completes the draft.
func (c *candidate) setBody(body []byte) {
	if c.draft.Body = body; c.draft.Length != int64(len(body)) {
		c.encode(int64(len(body)))
	}
}

// renewed returns stored fields as a 304 updates them. Those that describe the stored bytes stay (RFC 9111, 3.2).
func renewed(old, update http.Header) http.Header {
	for name, values := range update {
		switch name {
		case "Content-Length", "Content-Encoding", "Content-Range", "Content-Md5", "Content-Digest", "Etag":
		default:
			old[name] = values
		}
	}
	return old
}
