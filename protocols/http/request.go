package http

import (
	"maps"
	"net/http"
	"slices"
	"strings"

	"github.com/hearthcache/hearth/engine"
	"github.com/hearthcache/hearth/protocols/http/internal/field"
	"github.com/hearthcache/hearth/protocols/http/internal/http1"
	"github.com/hearthcache/hearth/protocols/http/internal/upstream"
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

	sender
	method string
	// url is the one that matched the route.
	url remap.URL
	// filtered is set if a rule's filter refuses the request.
	filtered bool
	// The client's fields are in header or, in the lane, in lines.
	header http.Header
	lines  *http1.RequestHead
	body   *upstream.Upload
	wants  field.Control
	// spare is nil unless the request is only relayed.
	spare *relayMemory
	// interim, if set, passes a 1xx response on to the client.
	interim func(status int, header http.Header)

	// status is the response's, once there is one.
	status int
	// keyed is set once the key is fixed.
	keyed bool
	// unattended is set for a refresh that no client waits for.
	unattended bool
	hookChanges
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
	twin.header, twin.interim, twin.spare = maps.Clone(q.header), nil, nil
	twin.adopt(q.lookup.Clone())
	return &twin
}

// field returns all the lines of a field, given by its canonical name, as one. It sees what hooks have set.
func (q *request) field(name string) (value string, present bool) {
	if values, edited := q.edits.Find(name); edited {
		return field.Join(name, values), len(values) > 0
	}
	return q.clientField(name)
}

func (q *request) clientField(name string) (value string, present bool) {
	if q.lines != nil {
		return q.lines.Field(name)
	}
	return field.Joined(q.header, name), len(q.header[name]) > 0
}

func (q *request) has(name string) bool {
	_, present := q.field(name)
	return present
}

// carries reports whether the origin may learn a client's credential. One that the rule replaces
// or removes is the same for everyone. One that a hook removes may live on in a field that it sets.
func (q *request) carries(credential string) bool {
	if _, byHook := q.edits.Find(credential); !byHook {
		if _, byRule := q.route.requestHeaders.Find(credential); !byRule {
			return q.has(credential)
		}
	} else if q.has(credential) {
		return true
	}
	_, sent := q.clientField(credential)
	return sent && slices.ContainsFunc(q.edits, func(edit field.Edit) bool { return len(edit.Values) > 0 })
}

// personal reports whether the request says who its client is.
func (q *request) personal() bool { return q.carries("Authorization") || q.carries("Cookie") }

// anonymous reports whether a response that states no lifetime may be stored for others: the
// request is not personal, or its rule or a hook says that this makes no difference.
func (q *request) anonymous() bool {
	return q.shared || !q.carries("Authorization") && (q.route.ignoreCookies || !q.carries("Cookie"))
}

// looped reports whether the request has been through this process before.
func (q *request) looped() bool {
	via, _ := q.field("Via")
	return strings.Contains(via, q.server.pseudonym)
}

// begin looks up a request whose setup, sender, route, method, URL and fields are set.
func (q *request) begin() engine.Result {
	q.prepare()
	return q.noteKeyed(q.server.cache.Lookup(q.lookup))
}

func (q *request) noteKeyed(result engine.Result) engine.Result {
	q.keyed = result.Status != engine.Paused
	return result
}

// prepare tells the engine what follows from the request. It is called again after each change that a hook makes.
func (q *request) prepare() {
	lookup := q.lookup
	if !q.forwards() {
		lookup.Key, lookup.Route, lookup.Access, lookup.Unsent = lookup.Key[:0], nil, engine.NoAccess, true
		return
	}
	q.wants = q.directives()
	lookup.Key, lookup.Route = q.route.appendKey(lookup.Key[:0], &q.url, q.forwardedScheme()), &q.route.Route
	// A fetch that began earlier validates nothing.
	lookup.Access, lookup.Alone = q.access(), q.wants.NoCache || q.wants.OnlyIfCached
	lookup.Unsent = q.wants.OnlyIfCached || q.method == methodPurge
}

// forwards reports whether the request has a rule that leads to an origin.
func (q *request) forwards() bool { return q.route != nil && q.route.Forwards() }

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

func (q *request) access() engine.Access {
	switch reads := q.method == http.MethodGet || q.method == http.MethodHead; {
	case !reads && field.SafeMethod(q.method), reads && (q.body != nil || q.overridesMethod() || q.bypassesByCookie()), q.upgrade() != "":
		return engine.NoAccess
	case !reads, q.has("If-Match"), q.has("If-Unmodified-Since"): // only an origin can judge these two
		return engine.Observe
	case q.method == http.MethodHead, q.hasForeignRange(), q.wants.NoStore, q.wants.OnlyIfCached:
		return engine.ReadOnly
	}
	return engine.ReadWrite
}

// methodOverrides are the fields for which an origin may take a request for one with another method.
var methodOverrides = [...]string{"X-Http-Method-Override", "X-Http-Method", "X-Method-Override"}

func (q *request) overridesMethod() bool { return slices.ContainsFunc(methodOverrides[:], q.has) }

// bypassesByCookie reads names as loosely as origins do: some split at commas, and some decode escapes.
func (q *request) bypassesByCookie() bool {
	if len(q.route.bypassCookies) == 0 {
		return false
	}
	list, _ := q.field("Cookie")
	for part := range strings.SplitSeq(list, ",") {
		for name := range field.Cookies(part) {
			if q.route.bypassCookies.Match(name) || q.route.bypassCookies.Match(field.Unescape(name)) {
				return true
			}
		}
	}
	return false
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
