package http

import (
	"net/http"
	"strings"

	"github.com/hearthcache/hearth/engine"
	"github.com/hearthcache/hearth/protocols/http/remap"
)

// findRoute reports whether the request is for an origin. If not, it has been answered.
func (x *exchange) findRoute() bool {
	var valid bool
	target := originForm(x.r.RequestURI)
	switch x.url, valid = remap.RequestURL(x.listener.Scheme, x.r.Host, target); {
	case x.method == http.MethodConnect:
		x.refuse(http.StatusNotImplemented, "this is not a forward proxy")
	case target == "*" && x.method == http.MethodOptions:
		x.write(&reply{status: http.StatusNoContent, header: http.Header{}})
	case !valid:
		x.refuse(http.StatusBadRequest, "the request has no valid Host")
	case !strings.HasPrefix(target, "/") || strings.Contains(target, " "):
		x.refuse(http.StatusBadRequest, "the request has no valid path")
	case x.looped():
		x.refuse(http.StatusLoopDetected, "the request has been through this cache before")
	default:
		x.route = x.matchRoute()
		return x.applyRule()
	}
	return false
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

// matchRoute offers a WebSocket to ws:// and wss:// rules first.
func (x *exchange) matchRoute() *route {
	if strings.EqualFold(x.upgrade(), "websocket") {
		socket := x.url
		socket.Scheme = strings.Replace(socket.Scheme, "http", "ws", 1)
		if r := x.setup.match(socket, x.listener.Port); r != nil && r.From.Scheme != "" {
			return r
		}
	}
	return x.setup.match(x.url, x.listener.Port)
}

func (x *exchange) applyRule() bool {
	switch {
	case x.route == nil:
		x.server.counters.unmatched.Add(1)
		x.settle(engine.Answered, refusal(http.StatusNotFound, "no rule matches this host, port and path"))
	case !x.route.Filter.Allows(x.method, x.address):
		x.settle(engine.Denied, refusal(http.StatusForbidden, "the rule does not allow this request"))
	case !x.route.Forwards():
		status := http.StatusMovedPermanently
		if x.route.Kind == remap.RedirectTemporary {
			status = http.StatusTemporaryRedirect
		}
		redirect := notice(status, "see Location")
		redirect.header.Set("Location", x.route.Rewrite(x.url))
		x.settle(engine.Answered, redirect)
	case x.method == methodPurge && !x.mayPurge():
		x.settle(engine.Denied, refusal(http.StatusForbidden, "this client may not purge"))
	default:
		return true
	}
	return false
}

// settle sends the rules' own answer. Hooks see the request, and may overrule anything but a denial.
func (x *exchange) settle(verdict engine.Status, answer *reply) {
	x.lookup.Client, x.lookup.Access, x.lookedUp = x.address, engine.NoAccess, true
	if x.route != nil && x.route.Forwards() {
		x.lookup.Route = &x.route.Route
	}
	switch result := x.server.cache.Settle(x.lookup, verdict); {
	case verdict == engine.Denied, result.Status == engine.Answered && x.answer == nil:
		x.write(answer)
	default:
		x.follow(result, x.header)
	}
}
