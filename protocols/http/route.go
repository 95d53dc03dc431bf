package http

import (
	"net"
	"net/http"
	"net/netip"
	"strings"

	"github.com/hearthcache/hearth/engine"
	"github.com/hearthcache/hearth/protocols/http/internal/http1"
	"github.com/hearthcache/hearth/protocols/http/remap"
)

// locate sets the URL, the route, which is nil if no rule matches, and whether a filter refuses the
// request. It reports whether the host is valid. A rule that names the scheme which the client used
// in front of a proxy is tried first, and a WebSocket is offered to ws:// and wss:// rules first.
func (q *request) locate(host, target string) (valid bool) {
	q.route, q.filtered = nil, false
	if q.url, valid = remap.RequestURL(q.ownScheme, host, target); !valid {
		return false
	}
	var room [4]remap.URL
	offers, socket := room[:0], strings.EqualFold(q.upgrade(), "websocket")
	if q.scheme != q.ownScheme {
		inFront, _ := remap.RequestURL(q.scheme, host, target) // the scheme has no bearing on validity
		offers = appendOffers(offers, inFront, socket)
	}
	offers = appendOffers(offers, q.url, socket)
	table := q.setup.table
	if rule, place := table.MatchFirst(offers, q.port); rule != nil {
		if socket {
			place |= 1 // the URL that the WebSocket's was made from
		}
		q.url, q.route = offers[place], q.setup.routes[rule.Index()]
		q.filtered = !table.Allows(rule, offers, q.port, q.method, q.lookup.Client)
	}
	return true
}

func appendOffers(offers []remap.URL, u remap.URL, socket bool) []remap.URL {
	if socket {
		asSocket := u
		asSocket.Scheme = strings.Replace(u.Scheme, "http", "ws", 1)
		offers = append(offers, asSocket)
	}
	return append(offers, u)
}

// start takes a request that the lane has not looked up as far as its lookup, and on from there.
func (x *exchange) start() {
	host, target := x.r.Host, originForm(x.r.RequestURI)
	if x.hostless = host == "" && x.r.Proto == "HTTP/1.0"; x.hostless {
		host = x.localHost()
	}
	switch valid := x.locate(host, target); {
	case x.method == http.MethodConnect:
		x.refuse(http.StatusNotImplemented, "this is not a forward proxy")
	case target == "*" && x.method == http.MethodOptions:
		x.write(&reply{status: http.StatusNoContent, header: http.Header{}})
	case !valid:
		x.refuse(http.StatusBadRequest, "the request has no valid Host")
	case !http1.ValidRequestLine(x.method, target):
		x.refuse(http.StatusBadRequest, "the request has no valid method or path")
	case x.looped():
		x.refuse(http.StatusLoopDetected, "the request has been through this cache before")
	case x.filtered:
		x.deny("the rule does not allow this request")
	case x.method == methodPurge && !x.mayPurge() && x.forwards():
		x.deny("this client may not purge")
	default:
		if x.lookedUp = true; x.route == nil && !x.hostless {
			x.server.counters.unmatched.Add(1)
		}
		x.follow(x.begin())
	}
}

// localHost stands for the Host that HTTP/1.0 may leave out: it is the address that the client connected to (RFC 9112, 3.3).
func (x *exchange) localHost() string {
	if local, isTCP := x.r.Context().Value(http.LocalAddrContextKey).(*net.TCPAddr); isTCP {
		return netip.AddrPortFrom(local.AddrPort().Addr().Unmap().WithZone(""), local.AddrPort().Port()).String()
	}
	return "localhost"
}

// originForm drops the scheme and host of an absolute target. net/http has put that host in Host.
func originForm(target string) string {
	_, rest, absolute := strings.Cut(target, "://")
	if !absolute || target[0] == '/' {
		return target
	}
	if start := strings.IndexAny(rest, "/?"); start >= 0 {
		return "/" + strings.TrimPrefix(rest[start:], "/")
	}
	return "/"
}

// deny refuses a request. Hooks see it, but cannot overrule that.
func (x *exchange) deny(why string) {
	x.prepare()
	x.lookup.Access, x.lookedUp = engine.NoAccess, true
	x.server.cache.Settle(x.lookup, engine.Denied)
	x.keyed = true
	x.refuse(http.StatusForbidden, why)
}

// answerByRule answers a request that no rule takes to an origin, and that hooks have left so.
func (x *exchange) answerByRule() {
	x.lookup.Outcome = engine.OutcomeAnswered
	switch {
	case x.route != nil:
		status := http.StatusMovedPermanently
		if x.route.Kind == remap.RedirectTemporary {
			status = http.StatusTemporaryRedirect
		}
		redirect := notice(status, "see Location")
		redirect.header.Set("Location", x.route.Rewrite(x.url))
		x.write(redirect)
	case x.hostless:
		x.refuse(http.StatusBadRequest, "the request has no Host, and no rule is for any host")
	default:
		x.refuse(http.StatusNotFound, "no rule matches this host, port and path")
	}
}
