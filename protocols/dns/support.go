package dns

import (
	"context"
	"slices"
	"time"

	"github.com/miekg/dns"

	"github.com/hearthcache/hearth/engine"
	"github.com/hearthcache/hearth/protocols/dns/internal/resolver"
	"github.com/hearthcache/hearth/protocols/dns/upstream"
	"github.com/hearthcache/hearth/protocols/dns/wire"
)

// The resolver's delegations and keys lie among the answers. Their keys have the same
// form, so that a purge of a name finds them, with their kind in the upper flag bits.
const kindShift, flagsFromEnd = 4, 1 + 8

func appendSupportKey(dst []byte, key resolver.Key) []byte {
	dst = appendKey(dst, wire.Question{Name: key.Name, Type: key.Type, Class: dns.ClassINET}, key.Source)
	dst[len(dst)-flagsFromEnd] = byte(key.Kind) << kindShift
	return dst
}

// kindOf returns 0 for the key of an answer. The key has passed parseKey.
func kindOf(key string) resolver.Kind { return resolver.Kind(key[len(key)-flagsFromEnd] >> kindShift) }

// supportCache is the engine's cache as the resolver sees it.
type supportCache struct{ cache *engine.Cache }

func (c supportCache) Get(key resolver.Key, demand bool) (resolver.Item, bool) {
	var buffer [maxKey]byte
	entry := c.cache.Consult(appendSupportKey(buffer[:0], key), demand)
	if entry == nil {
		return resolver.Item{}, false
	}
	return resolver.Item{Value: entry.Value(), Born: entry.Born(), Expires: entry.Expires()}, true
}

func (c supportCache) Put(key resolver.Key, item resolver.Item, demand bool) {
	draft := engine.Draft{Value: item.Value, Lifetime: item.Expires.Sub(item.Born), NeverStale: true, Once: item.Passing}
	c.cache.Keep(string(appendSupportKey(nil, key)), &draft, demand)
}

func (c supportCache) Purges() uint64 { return c.cache.Purges() }

// repeatSupport renews a delegation, a zone's keys or a name server's address.
func (s *Server) repeatSupport(ctx context.Context, job *engine.Job, key resolver.Key) error {
	// A delegation cannot outlast its parent's, so one that ends soon after is renewed with it.
	const margin = time.Minute
	config := s.config.Load()
	i := slices.IndexFunc(config.Groups, func(g *upstream.Group) bool { return config.resolves(g) && config.source(g) == key.Source })
	if i < 0 {
		return errRerouted
	}
	request := s.request(config, config.Groups[i])
	request.FreshUntil = max(job.FreshUntil, s.clock.Now()).Add(margin)
	return s.cache.RepeatSupport(job, func() error { return config.resolving.view.Renew(ctx, request, key) })
}
