package http

import (
	"net/http"
	"net/netip"
	"strings"
	"time"

	"github.com/hearthcache/hearth/engine"
	"github.com/hearthcache/hearth/protocols/http/internal/field"
	"github.com/hearthcache/hearth/protocols/http/internal/http1"
	"github.com/hearthcache/hearth/protocols/http/internal/stored"
	"github.com/hearthcache/hearth/protocols/http/remap"
)

const methodPurge = "PURGE"

// request is what the cache knows of a request, from whichever of the lane, net/http and the
// refresh queue it came. In the lane, its strings are views of the connection's buffer: whatever
// leaves the request is cloned.
type request struct {
	server *Server
	setup  *Setup
	route  *route
	lookup *engine.Request

	method string
	url    remap.URL
	// The fields are in header or, in the lane, in lines.
	header http.Header
	lines  *http1.RequestHead
	wants  field.Control

	// status is the response's, once there is one.
	status int
	// answer is what a hook answered with.
	answer *reply
	// keyed is set once the lookup has fixed the key.
	keyed bool
}

func (s *Server) newRequest() *request {
	q := &request{server: s}
	q.adopt(&engine.Request{})
	return q
}

func (q *request) adopt(lookup *engine.Request) {
	q.lookup, lookup.Detail, lookup.Usable = lookup, q, q.usable
}

// detach returns a copy for a fetch that may outlive the request.
func (q *request) detach() *request {
	twin := *q
	twin.adopt(q.lookup.Clone())
	return &twin
}

// field returns all the lines of a field, given by its canonical name, as one list.
func (q *request) field(name string) (value string, present bool) {
	if q.lines != nil {
		return q.lines.Field(name)
	}
	return field.Joined(q.header, name), len(q.header[name]) > 0
}

func (q *request) has(name string) bool {
	_, present := q.field(name)
	return present
}

// personal reports whether the request says who its client is.
func (q *request) personal() bool { return q.has("Authorization") || q.has("Cookie") }

// looped reports whether the request has been through this process before.
func (q *request) looped() bool {
	via, _ := q.field("Via")
	return strings.Contains(via, q.server.pseudonym)
}

// begin looks up a request whose setup, route, method, URL and fields are set.
func (q *request) begin(client netip.Addr, hasBody bool) engine.Result {
	q.status, q.answer, q.keyed, q.wants = 0, nil, false, q.directives()
	lookup := q.lookup
	lookup.Key, lookup.Client, lookup.Route = q.route.appendKey(lookup.Key[:0], &q.url), client, &q.route.Route
	// A fetch that began earlier validates nothing.
	lookup.Access, lookup.Alone = q.access(hasBody), q.wants.NoCache || q.wants.OnlyIfCached
	lookup.Unsent = q.wants.OnlyIfCached || q.method == methodPurge
	result := q.server.cache.Lookup(lookup)
	q.keyed = true
	return result
}

func (q *request) directives() (wants field.Control) {
	if list, present := q.field("Cache-Control"); present {
		wants = field.ParseControl(list)
	} else if pragma, present := q.field("Pragma"); present {
		wants.NoCache = field.Has(pragma, "no-cache")
	}
	if q.route.ignoreReloads {
		wants.NoCache, wants.MaxAge, wants.MinFresh = false, field.Seconds{}, field.Seconds{}
	}
	return wants
}

func (q *request) access(hasBody bool) engine.Access {
	switch reads := q.method == http.MethodGet || q.method == http.MethodHead; {
	case !reads && safeMethod(q.method), reads && (hasBody || q.overridesMethod()), q.upgrade() != "":
		return engine.NoAccess
	case !reads, q.has("If-Match"), q.has("If-Unmodified-Since"): // only an origin can judge these two
		return engine.Observe
	case q.method == http.MethodHead, q.hasForeignRange(), q.wants.NoStore, q.wants.OnlyIfCached:
		return engine.ReadOnly
	}
	return engine.ReadWrite
}

// overridesMethod reports whether an origin may take the request for one with another method.
func (q *request) overridesMethod() bool {
	return q.has("X-Http-Method-Override") || q.has("X-Http-Method") || q.has("X-Method-Override")
}

// disguisesOverride reports whether a field is one of those, spelt so that only an origin would know it.
func disguisesOverride(name string) bool {
	seen := asCGISees(name)
	return seen != name && (seen == "X-Http-Method-Override" || seen == "X-Http-Method" || seen == "X-Method-Override")
}

// asCGISees allows for CGI and its heirs, which cannot tell an underscore in a name from a dash.
func asCGISees(name string) string {
	if strings.Contains(name, "_") {
		return http.CanonicalHeaderKey(strings.ReplaceAll(name, "_", "-"))
	}
	return name
}

func safeMethod(method string) bool {
	return method == http.MethodGet || method == http.MethodHead || method == http.MethodOptions || method == http.MethodTrace
}

// upgrade returns the protocols that the client asks to switch to. A switch to HTTP/2 is
// ignored, because it would carry further requests to the origin past the rules.
func (q *request) upgrade() string {
	protocols, present := q.field("Upgrade")
	if !present {
		return ""
	}
	if connection, _ := q.field("Connection"); !field.Has(connection, "upgrade") {
		return ""
	}
	for protocol := range field.Members(strings.ToLower(protocols)) {
		if strings.HasPrefix(protocol, "h2") || strings.HasPrefix(protocol, "http/") || strings.HasPrefix(protocol, "tls/") {
			return ""
		}
	}
	return protocols
}

// open returns an entry's head, if the entry is sound and meant for requests like this one.
func (q *request) open(entry *engine.Entry) (stored.Head, bool) {
	if entry == nil {
		return stored.Head{}, false
	}
	head, sound := stored.Open(entry.Value(), entry.Body())
	return head, sound && q.mayShare(head)
}

func (q *request) mayShare(head stored.Head) bool {
	return head.Flags&stored.Anonymous == 0 || !q.personal()
}

// usable decides whether an entry answers the request without the origin. It also keeps the
// request out of shared fetches that the entry shows to be no use to it.
func (q *request) usable(entry *engine.Entry, now engine.Instant) bool {
	head, sound := stored.Open(entry.Value(), entry.Body())
	// A missing slice would have to be fetched and stored.
	if !sound || head.Sliced && q.method == http.MethodGet && (q.wants.NoStore || q.wants.OnlyIfCached) {
		return false
	}
	if !q.mayShare(head) {
		q.lookup.Access = engine.Observe
		return false
	}
	wants, left := &q.wants, entry.Expires().Sub(now)
	if !reusable(entry.Lifetime(), head) {
		q.lookup.Alone = true
	}
	switch {
	case wants.NoCache, wants.MinFresh.Given && left < wants.MinFresh.Value:
		return false
	case wants.MaxAge.Given && now.Sub(entry.Born()) >= wants.MaxAge.Value && (left <= 0 || head.Flags&stored.Immutable == 0):
		return false
	case left > 0:
		return true
	case entry.NeverStale():
		return false
	}
	// An entry that the refresh queue cannot renew is left to the client's own request: see lead.
	return wants.MaxStale.Given && -left <= wants.MaxStale.Value || -left < head.StaleWhileRevalidate && entry.Repeatable()
}

// reusable reports whether a response can ever answer a request that did not go to the origin itself.
func reusable(lifetime time.Duration, head stored.Head) bool {
	return lifetime > 0 || head.StaleWhileRevalidate > 0
}

// revalidatesLate reports whether an expired entry is within stale-while-revalidate for this request.
func (q *request) revalidatesLate(entry *engine.Entry) bool {
	head, ok := q.open(entry)
	if !ok || entry.NeverStale() || q.wants.NoCache || q.wants.MaxAge.Given || q.wants.MinFresh.Given {
		return false
	}
	return q.lookup.Now().Sub(entry.Expires()) < head.StaleWhileRevalidate
}

// fallsBackOn reports whether the entry may stand in for an origin that has failed.
func (q *request) fallsBackOn(entry *engine.Entry) bool {
	head, ok := q.open(entry)
	if !ok || entry.NeverStale() || q.lookup.Access > engine.ReadOnly {
		return false
	}
	_, allowed := q.lookup.StaleAfter()
	window := max(head.StaleIfError, q.wants.StaleIfError.Value)
	return allowed || window > 0 && q.server.clock.Now().Sub(entry.Expires()) < window
}

// renewIfStale starts the refresh that stale-while-revalidate promises.
func (q *request) renewIfStale(entry *engine.Entry, head stored.Head) {
	if overdue := q.lookup.Now().Sub(entry.Expires()); overdue >= 0 && overdue < head.StaleWhileRevalidate && !q.wants.OnlyIfCached {
		q.server.cache.Refresh(entry, nil)
	}
}

// AppendVariant implements engine.Varier.
func (q *request) AppendVariant(dst []byte, vary string) []byte {
	for name := range strings.SplitSeq(vary, ",") {
		value, present := q.forwardedField(name)
		dst = field.AppendVariant(dst, name, value, present)
	}
	return dst
}

// forwardedField is field as the origin sees it. Otherwise a client could have the response to a
// request without some field stored for those with it.
func (q *request) forwardedField(name string) (value string, present bool) {
	if connection, _ := q.field("Connection"); !field.Has(connection, name) && (!describesClient(name) || q.fromProxy()) {
		value, present = q.field(name)
	}
	if client := q.lookup.Client; name == "X-Forwarded-For" && client.IsValid() {
		return value + "," + client.String(), true
	}
	return value, present
}

// fromProxy is true of a prefetch too, whose fields have been through this test.
func (q *request) fromProxy() bool {
	return q.lookup.Job != nil || q.setup.proxies.Contains(q.lookup.Client)
}

// describesClient reports whether origins take a field as a proxy's word on the URL that was asked
// for. It is not in the key, so from anyone else it could poison the cache.
func describesClient(name string) bool {
	switch asCGISees(name) {
	case "Forwarded", "X-Forwarded-Host", "X-Forwarded-Port", "X-Forwarded-Prefix", "X-Forwarded-Proto", "X-Forwarded-Scheme",
		"X-Forwarded-Ssl", "X-Original-Url", "X-Rewrite-Url":
		return true
	}
	return false
}
