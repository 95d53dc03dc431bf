package http

import (
	"net/http"
	"strings"
	"time"

	"github.com/hearthcache/hearth/engine"
	"github.com/hearthcache/hearth/protocols/http/internal/field"
	"github.com/hearthcache/hearth/protocols/http/internal/stored"
)

// open returns an entry's head, if the entry is sound and meant for requests like this one.
func (q *request) open(entry *engine.Entry) (stored.Head, bool) {
	if entry == nil {
		return stored.Head{}, false
	}
	head, sound := stored.Open(entry.Value(), entry.Body())
	return head, sound && q.mayShare(head)
}

// mayShare takes a rule with bypass_cookies to have named all the cookies that change what a client should see.
func (q *request) mayShare(head stored.Head) bool {
	return head.Flags&stored.Anonymous == 0 || q.anonymous() || len(q.route.bypassCookies) > 0 && !q.carries("Authorization")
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
	if wants.MaxStale.Given && -left <= wants.MaxStale.Value && head.Flags&stored.SharedMaxAge == 0 {
		return true
	}
	// An entry that the refresh queue cannot renew is left to the client's own request: see lead.
	return -left < head.StaleWhileRevalidate && entry.Repeatable() && !q.server.hints.has(q.lookup, hintNeedsClient)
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
	window := head.StaleIfError
	if head.Flags&stored.SharedMaxAge == 0 {
		window = max(window, q.wants.StaleIfError.Value)
	}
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
		if name == claimsVary {
			dst = append(q.appendClaims(dst), 0)
			continue
		}
		value, present := q.forwardedField(name)
		dst = field.AppendVariant(dst, name, value, present)
	}
	return dst
}
