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
	reasonPersonal   engine.Reason = "the request has Cookie or Authorization, and the origin states no lifetime"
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
	// stated is set if the origin gave a lifetime, and vouched if by that the response may answer later requests.
	stated, vouched bool
	trailer         http.Header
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
	age := field.InitialAge(header, q.server.clock.Wall(), delay)
	if !stated {
		lifetime = q.route.unstatedLifetime(status, header)
	}
	if q.forwardedScheme() != "" && len(q.setup.proxies) > 0 {
		vary = strings.TrimSuffix(claimsVary+","+vary, ",")
	}
	c := &candidate{status: status, header: maps.Clone(header), draft: engine.Draft{
		Age: age, Lifetime: lifetime,
		Unstated:   !stated && q.anonymous() && len(header["Set-Cookie"]) == 0,
		NeverStale: control.NoCache || control.MustRevalidate || control.ProxyRevalidate,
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
	c.stated, c.vouched = stated, stated && !q.lifetimeByHook(control) && lifetime+control.StaleWhileRevalidate.Value+control.StaleIfError.Value > 0
	if head, _ := q.open(q.lookup.Found()); q.personal() || head.Flags&stored.Credentialed != 0 {
		c.terms.Flags |= stored.Credentialed
	}
	if q.edited {
		c.terms.Flags |= stored.Edited
	}
	c.setTerms(control, &q.route.policy)
	c.encode(max(length, 0))
	return c, ""
}

// mayStore reports whether a response's head allows it to be stored, before any hook is asked.
func (q *request) mayStore(response *http.Response) bool {
	control, targeted := field.ResponseControl(response.Header)
	_, stated := field.Lifetime(response.Header, control, targeted)
	return q.forbidden(response.StatusCode, response.Header, control, stated) == "" && (stated || q.anonymous())
}

// lifetimeByHook reports whether a fetched hook changed the lifetime, and did not say that everyone may have the response.
func (q *request) lifetimeByHook(control field.Control) bool {
	return q.editedLifetime && !control.Public && !control.SharedMaxAge.Given
}

// unstatedLifetime is default_ttl, or else a guess.
func (p *policy) unstatedLifetime(status int, header http.Header) time.Duration {
	if p.defaultTTL.Given && status < http.StatusInternalServerError {
		return p.defaultTTL.Value
	}
	return min(field.HeuristicLifetime(header), p.heuristicMax)
}

// confine follows the store hooks, and reports whether the response may still be stored. Only the
// origin's own word, or a hook's, shares a response with, or from, a request that has credentials. One that must
// be revalidated for every request needs only an ETag; a Last-Modified may be the same on every client's page.
func (c *candidate) confine(q *request) bool {
	if c.vouched {
		return true
	}
	reused := c.draft.Lifetime > 0 || !c.draft.NeverStale
	if q.shared || !reused && c.stated && len(c.header["Etag"]) > 0 {
		c.terms.Flags &^= stored.Anonymous
		stored.ClearFlags(c.draft.Value, stored.Anonymous)
		return true
	}
	return q.anonymous()
}

func (q *request) forbidden(status int, header http.Header, control field.Control, stated bool) engine.Reason {
	switch {
	case !storableStatus(status), control.MustUnderstand && http.StatusText(status) == "":
		return reasonStatus
	case control.NoStore && !control.MustUnderstand:
		return reasonNoStore
	case control.Private:
		return reasonPrivate
	case q.carries("Authorization") && !sharesAuthorized(control):
		return reasonAuthorized
	case !stated && !control.Public && !field.CacheableByDefault(status):
		return reasonUnstated
	case !stated && !q.route.storeCookies && len(header["Set-Cookie"]) > 0:
		return reasonCookie
	case field.IsEventStream(header):
		return reasonStream
	}
	return ""
}

// sharesAuthorized reports whether a response to a request with Authorization may be stored (RFC 9111, 3.5).
func sharesAuthorized(control field.Control) bool {
	return control.Public || control.SharedMaxAge.Given || control.MustRevalidate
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

// setTerms decides what may be done with the response once it is stale.
func (c *candidate) setTerms(control field.Control, p *policy) {
	draft, terms := &c.draft, &c.terms
	if control.Immutable {
		terms.Flags |= stored.Immutable
	}
	if !c.vouched {
		terms.Flags |= stored.Anonymous
	}
	if control.SharedMaxAge.Given {
		terms.Flags |= stored.SharedMaxAge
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
	c.draft.Value, c.draft.Length = stored.WithTrailer(stored.Encode(c.status, c.header, length, c.terms), c.trailer), length
}

// setBody completes the draft.
func (c *candidate) setBody(body []byte) {
	if c.draft.Body = body; c.draft.Length != int64(len(body)) || len(c.trailer) > 0 {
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
