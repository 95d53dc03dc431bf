package http

import (
	"errors"
	"fmt"
	"net/http"
	"net/url"
	"slices"
	"strings"

	"github.com/hearthcache/hearth/engine"
	"github.com/hearthcache/hearth/protocols/http/internal/field"
	"github.com/hearthcache/hearth/protocols/http/remap"
)

// mayPurge also asks about whoever a proxy says that it acts for, or one on loopback would let in everyone.
func (x *exchange) mayPurge() bool {
	for hop := range field.Members(field.Joined(x.header, "X-Forwarded-For")) {
		if address, valid := parseHop(hop); !valid || !x.setup.purgers.Contains(address) && !x.setup.proxies.Contains(address) {
			return false
		}
	}
	return x.setup.purgers.Contains(x.lookup.Client) && (x.lookup.Client != x.peer || !x.has("Forwarded") || x.has("X-Forwarded-For"))
}

func (x *exchange) purge() {
	x.lookup.Outcome = engine.OutcomeAnswered
	var purges []engine.Purge
	if x.has("Surrogate-Key") {
		for tag := range strings.FieldsSeq(strings.Join(x.header["Surrogate-Key"], " ")) {
			purges = append(purges, engine.Purge{Kind: engine.PurgeTag, Text: tag})
		}
	} else {
		named := x.url
		var below bool
		named.Path, below = strings.CutSuffix(named.Path, "*")
		purges = x.setup.purgesFor(named, below, x.port)
	}
	soft, err := flag("", false, "").Parse(engine.Text(x.header.Get("Soft-Purge")))
	if x.has("Soft-Purge") && err != nil || len(purges) > maxTags {
		x.refuse(http.StatusBadRequest, fmt.Sprintf("Soft-Purge must be 0 or 1, and Surrogate-Key may name %d keys", maxTags))
		return
	}
	var count int
	var failures error
	for _, purge := range purges {
		purge.Soft = soft.Bool()
		found, err := x.server.cache.Purge(purge)
		count, failures = count+found, errors.Join(failures, err)
	}
	switch {
	case failures != nil:
		x.server.log.Error("a purge may not last or spread", "url", x.Name(), "error", failures)
		x.refuse(http.StatusInternalServerError, fmt.Sprintf("purged %d here, but the purge could not be saved or passed on", count))
	case x.server.cache.Tier() != nil && slices.ContainsFunc(purges, func(p engine.Purge) bool { return p.Kind != engine.PurgeKey }):
		x.refuse(http.StatusOK, fmt.Sprintf("purged %d in memory, and all that match on the disk", count))
	case count == 0:
		x.refuse(http.StatusNotFound, "purged 0")
	default:
		x.refuse(http.StatusOK, fmt.Sprintf("purged %d", count))
	}
}

// purgesFor returns the purges that remove a public URL or, if below, all that start with it.
func (s *Setup) purgesFor(u remap.URL, below bool, listeningPorts ...int) (purges []engine.Purge) {
	kind := engine.PurgeKey
	if below {
		kind = engine.PurgePattern
	}
	add := func(r *route, u remap.URL) {
		if r == nil || !r.Forwards() {
			return
		}
		rewritten := string(r.appendURL(nil, &u))
		for _, fingerprint := range r.printsInUse {
			if purge := (engine.Purge{Kind: kind, Text: fingerprint + rewritten}); !slices.Contains(purges, purge) {
				purges = append(purges, purge)
			}
		}
	}
	for _, port := range listeningPorts {
		add(s.match(u, port), u)
		if !below {
			continue
		}
		for _, r := range s.routes {
			deeper := u
			if deeper.Path = r.From.Path; strings.HasPrefix(deeper.Path, u.Path) && s.match(deeper, port) == r {
				add(r, deeper)
			}
		}
	}
	return purges
}

// invalidate drops what a successful unsafe request may have changed (RFC 9111, 4.4).
func (x *exchange) invalidate(header http.Header) {
	purges := x.setup.purgesFor(x.url, false, x.port)
	for _, name := range [...]string{"Location", "Content-Location"} {
		if reference := header.Get(name); reference != "" {
			purges = append(purges, x.purgesForReference(reference)...)
		}
	}
	for i, purge := range purges {
		if slices.Contains(purges[:i], purge) {
			continue
		}
		purge.Cause = engine.ByWrite
		if _, err := x.server.cache.Purge(purge); err != nil {
			x.server.log.Debug("an invalidation may not last or spread", "url", x.Name(), "error", err)
		}
	}
}

// purgesForReference reads a reference both as the origin's URL and as the public one, since
// origins write either. One to any other host is ignored.
func (x *exchange) purgesForReference(reference string) (purges []engine.Purge) {
	rewritten := string(x.lookup.Key[printSize:])
	if u, ok := resolve(rewritten, reference); ok && strings.HasPrefix(rewritten, u.Scheme+"://"+u.Authority+"/") {
		for _, fingerprint := range x.route.printsInUse {
			purges = append(purges, engine.Purge{Kind: engine.PurgeKey, Text: fingerprint + u.String()})
		}
	}
	if u, ok := resolve(x.Name(), x.setup.table.Reverse(reference)); ok && u.Scheme == x.url.Scheme && u.Authority == x.url.Authority {
		purges = append(purges, x.setup.purgesFor(u, false, x.port)...)
	}
	return purges
}

func resolve(base, reference string) (remap.URL, bool) {
	absolute, err := url.Parse(base)
	if err == nil {
		absolute, err = absolute.Parse(reference)
	}
	if err != nil {
		return remap.URL{}, false
	}
	u, err := remap.ParseURL(absolute.String())
	return u, err == nil
}
