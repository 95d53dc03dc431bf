package http

import (
	"crypto/sha256"
	"encoding/hex"
	"fmt"
	"slices"
	"strings"

	"github.com/hearthcache/hearth/engine"
	"github.com/hearthcache/hearth/protocols/http/internal/upstream"
	"github.com/hearthcache/hearth/protocols/http/remap"
)

// printSize is the length of a key's fingerprint, with the space after it.
const printSize = 13

// fingerprints start the keys of a route, by the scheme that the origin is told: none, http or https.
type fingerprints [3]string

var forwardedSchemes = [len(fingerprints{})]string{"", "http", "https"}

func (f *fingerprints) of(forwardedScheme string) string {
	return f[slices.Index(forwardedSchemes[:], forwardedScheme)]
}

// fingerprint stands for all, beside the URL in the key, that decides what origins answer and
// what of it is stored. It is the same in every process. Settings that are off add nothing to it.
func (r *route) fingerprint(origins []upstream.Address) (prints fingerprints) {
	var names []string
	for _, origin := range origins {
		names = append(names, origin.String())
	}
	slices.Sort(names)
	for i, scheme := range forwardedSchemes {
		text := fmt.Appendf(nil, "%q %q %q %t %t", names, r.origins.Dialing.TLS.ServerName, scheme, r.pristineHost, r.storeCookies)
		if r.compress || r.ignoreCookies || len(r.requestHeaders) > 0 {
			text = fmt.Appendf(text, " %t %t %q", r.compress, r.ignoreCookies, r.requestHeaders)
		}
		digest := sha256.Sum256(text)
		prints[i] = hex.EncodeToString(digest[:printSize/2]) + " "
	}
	return prints
}

// setFingerprints keys a route by its first origin alone, so that the others may come and go.
func (r *route) setFingerprints(behindProxies bool) {
	all := r.origins.Addresses
	r.prints = r.fingerprint(all[:1])
	if len(all) > 1 {
		r.formerPrints = r.fingerprint(all)
	}
	for i, scheme := range forwardedSchemes {
		if scheme == "" && r.forwardedProto || scheme != "" && !r.forwardedProto && !behindProxies {
			continue
		}
		if r.printsInUse = append(r.printsInUse, r.prints[i]); len(all) > 1 {
			r.printsInUse = append(r.printsInUse, r.formerPrints[i])
		}
	}
}

// appendKey appends the fingerprint and the rewritten URL.
func (r *route) appendKey(dst []byte, u *remap.URL, forwardedScheme string) []byte {
	return r.appendURL(append(dst, r.prints.of(forwardedScheme)...), u)
}

func (r *route) appendURL(dst []byte, u *remap.URL) []byte {
	host := u.Authority
	if !r.pristineHost {
		host = r.Authority(0, u.Host)
	}
	dst = append(append(append(dst, r.To[0].Scheme...), "://"...), host...)
	return r.appendTarget(dst, r.Rule, u.Path)
}

// appendTarget appends the path and query that the origin of a rule is sent.
func (p *policy) appendTarget(dst []byte, rule *remap.Rule, target string) []byte {
	if len(p.ignoreQuery) > 0 {
		if path, query, asks := strings.Cut(target, "?"); asks {
			return p.ignoreQuery.AppendQuery(rule.AppendTarget(dst, path), query)
		}
	}
	return rule.AppendTarget(dst, target)
}

// formerEntry finds what a snapshot may hold for the request under a fingerprint of all the
// rule's origins. Nothing new is stored under one.
func (q *request) formerEntry() *engine.Entry {
	if q.route.formerPrints[0] == "" || q.lookup.Hash() == 0 {
		return nil
	}
	key := q.route.formerPrints.of(q.forwardedScheme()) + string(q.lookup.Key[printSize:])
	if q.lookup.Hash() != q.server.cache.Hash(string(q.lookup.Key)) { // a hook has split the key
		return nil
	}
	for _, entry := range q.server.cache.Peek(key) {
		if entry.Matches(q.lookup) {
			return entry
		}
	}
	return nil
}

// withFormerEntry turns a miss into a hit or a revalidation, if formerEntry finds something.
func (q *request) withFormerEntry(miss engine.Result) engine.Result {
	if miss.Entry != nil || q.lookup.Outcome != engine.OutcomeMiss || q.lookup.Access > engine.ReadOnly {
		return miss
	}
	now := q.lookup.Now()
	if miss.Entry = q.formerEntry(); miss.Entry == nil || !q.usable(miss.Entry, now) {
		return miss
	}
	if miss.Status == engine.Lead {
		draft := miss.Entry.Draft(now)
		miss.Fill.Complete(q.lookup, &draft)
	}
	q.lookup.Outcome = engine.OutcomeHit
	return engine.Result{Status: engine.Hit, Entry: miss.Entry}
}
