package resolver

import (
	"bytes"
	"math/rand/v2"
	"slices"
	"sync"
	"time"

	"github.com/miekg/dns"

	"github.com/hearthcache/hearth/engine"
	"github.com/hearthcache/hearth/protocols/dns/internal/dnssec"
	"github.com/hearthcache/hearth/protocols/dns/internal/packet"
	"github.com/hearthcache/hearth/protocols/dns/wire"
)

const (
	maxIndexBytes, maxSpansPerZone, maxSetsPerZone = 16 << 20, 8192, 64
	// What the index spends on a record and on a zone, beyond their bytes.
	recordOverhead, zoneOverhead = 200, 400
)

// denialIndex holds validated spans in order, with the SOA and wildcard sets that go with
// them, so that one denial answers for all the names that it covers (RFC 8198).
// When it is full, any zone makes way.
type denialIndex struct {
	mu    sync.RWMutex
	zones map[zoneKey]*zoneIndex
	bytes int
	// purges is the cache's count when the index was begun. Any purge voids all of it.
	purges uint64
}

type zoneKey struct {
	fingerprint uint64
	zone        string
}

type zoneIndex struct {
	chain dnssec.Chain
	spans []*held
	sets  map[localKey]*held
	bytes int
}

// held is a validated set. It never changes.
type held struct {
	set  dnssec.RRset
	span *dnssec.Span
	// signedUntil is when its signature expires.
	expires, signedUntil engine.Instant
	bytes                int
}

// hold copies the set, so that it does not keep its whole message alive.
func (t *task) hold(set dnssec.RRset, verified dnssec.Verified) *held {
	h := &held{
		set:     dnssec.RRset{Owner: slices.Clone(set.Owner), Type: set.Type},
		expires: t.after(verified.TTL), signedUntil: t.host.Clock.Now().Add(time.Duration(verified.Left) * time.Second),
	}
	clone := func(records []packet.Record) []packet.Record {
		records = slices.Clone(records)
		for i := range records {
			records[i].Owner, records[i].Data = h.set.Owner, slices.Clone(records[i].Data)
			h.bytes += recordOverhead + len(set.Owner) + len(records[i].Data)
		}
		return records
	}
	h.set.Records, h.set.Signatures = clone(set.Records), clone(set.Signatures)
	return h
}

func (t *task) aggressive() bool { return t.settings.Aggressive && t.Trace == nil }

func (t *task) rememberSpan(zone wire.Name, span *dnssec.Span, verified dnssec.Verified) {
	// A server that signs as it answers makes a span for one name, and may list types in it untruly.
	minimal := !span.Chain.Hashed && bytes.HasPrefix(span.To, []byte{1, 0}) || span.Chain.Hashed && bytes.Equal(span.From[:8], span.To[:8]) && !bytes.Equal(span.From, span.To)
	if !t.aggressive() || span.OptOut || minimal {
		return
	}
	h := t.hold(span.Set, verified)
	h.span = dnssec.ParseSpan(h.set, zone)
	t.denials.edit(zoneKey{t.Source, string(zone)}, t.purges, func(z *zoneIndex) {
		if z.chain != span.Chain {
			z.chain = span.Chain
			z.cut(0, len(z.spans))
		}
		if len(z.spans) == maxSpansPerZone {
			victim := rand.IntN(len(z.spans))
			z.cut(victim, victim+1)
		}
		// Spans that begin inside the new one are out of date.
		start, _ := z.search(h.span.From)
		end, _ := z.search(h.span.To)
		if z.chain.Compare(h.span.To, h.span.From) <= 0 {
			end = len(z.spans)
		}
		z.cut(start, end)
		z.spans, z.bytes = slices.Insert(z.spans, start, h), z.bytes+h.bytes
	})
}

// rememberSet keeps an SOA or a wildcard.
func (t *task) rememberSet(zone wire.Name, set dnssec.RRset, verified dnssec.Verified) {
	if !t.aggressive() {
		return
	}
	h, key := t.hold(set, verified), localKey{rtype: set.Type, name: string(set.Owner)}
	t.denials.edit(zoneKey{t.Source, string(zone)}, t.purges, func(z *zoneIndex) {
		for other, old := range z.sets {
			if other == key || len(z.sets) >= maxSetsPerZone && other.rtype != dns.TypeSOA {
				delete(z.sets, other)
				z.bytes -= old.bytes
			}
		}
		z.sets[key], z.bytes = h, z.bytes+h.bytes
	})
}

func (x *denialIndex) edit(key zoneKey, purges uint64, change func(*zoneIndex)) {
	x.mu.Lock()
	defer x.mu.Unlock()
	if purges < x.purges {
		return
	}
	if x.zones == nil || purges > x.purges {
		x.zones, x.bytes, x.purges = map[zoneKey]*zoneIndex{}, 0, purges
	}
	z := x.zones[key]
	if z == nil {
		z = &zoneIndex{sets: map[localKey]*held{}, bytes: zoneOverhead}
		x.zones[key], x.bytes = z, x.bytes+z.bytes
	}
	x.bytes -= z.bytes
	change(z)
	x.bytes += z.bytes
	for other, victim := range x.zones {
		if x.bytes <= maxIndexBytes {
			break
		}
		delete(x.zones, other)
		x.bytes -= victim.bytes
	}
}

func (z *zoneIndex) search(position []byte) (int, bool) {
	return slices.BinarySearchFunc(z.spans, position, func(h *held, p []byte) int { return z.chain.Compare(h.span.From, p) })
}

func (z *zoneIndex) cut(start, end int) {
	for _, h := range z.spans[start:end] {
		z.bytes -= h.bytes
	}
	z.spans = slices.Delete(z.spans, start, end)
}

// synthesis is one attempt to answer from the index, whose lock is held.
type synthesis struct {
	*task
	zone  wire.Name
	index *zoneIndex
	// What expires by horizon is of no use.
	horizon engine.Instant
	seen    []*held
}

// synthesise returns the answer that validated records of earlier replies imply, or nil.
func (t *task) synthesise(name wire.Name, rtype uint16) *part {
	within := holder(name, rtype)
	point := t.trust.Closest(within)
	if !t.aggressive() || point == nil || rtype == dns.TypeRRSIG {
		return nil
	}
	t.denials.mu.RLock()
	defer t.denials.mu.RUnlock()
	if t.denials.purges != t.purges {
		return nil
	}
	for zone := within; ; zone = zone.Parent() {
		if index := t.denials.zones[zoneKey{t.Source, string(zone)}]; index != nil && len(index.spans) > 0 {
			s := synthesis{task: t, zone: zone, index: index, horizon: max(t.host.Clock.Now(), t.FreshUntil)}
			p := s.answer(name, rtype)
			if p != nil {
				t.counters.synthesised.Add(1)
			}
			return p
		}
		if len(zone) == len(point.Zone) {
			return nil
		}
	}
}

func (s *synthesis) near(position []byte) []*dnssec.Span {
	spans := s.index.spans
	i, found := s.index.search(position)
	if !found {
		i = (i + len(spans) - 1) % len(spans)
	}
	if spans[i].expires <= s.horizon {
		return nil
	}
	s.seen = append(s.seen, spans[i])
	return []*dnssec.Span{spans[i].span}
}

func (s *synthesis) set(owner wire.Name, rtype uint16) *held {
	if h := s.index.sets[localKey{rtype: rtype, name: string(owner)}]; h != nil && h.expires > s.horizon {
		return h
	}
	return nil
}

func (s *synthesis) answer(name wire.Name, rtype uint16) *part {
	// Hashing here has its own budget, so that a failed attempt leaves the request's whole.
	proof := new(dnssec.Verifier).NewProofFrom(s.zone, s.index.chain, s.near)
	soa, p := s.set(s.zone, dns.TypeSOA), &part{}
	encloser := proof.Encloser(name)
	if encloser == nil && !proof.Exists(name) {
		return nil
	}
	if encloser != nil {
		for _, wanted := range [...]uint16{rtype, dns.TypeCNAME} {
			if wildcard := s.set(dnssec.WildcardOf(encloser), wanted); wildcard != nil {
				return s.expand(proof, name, encloser, wildcard, wanted != rtype)
			}
		}
		if _, err := proof.NameError(name); err == nil {
			p.Rcode = dns.RcodeNameError
		}
	}
	if p.Rcode == dns.RcodeSuccess {
		if _, err := proof.NoData(name, rtype); err != nil {
			return nil
		}
	}
	if soa == nil {
		return nil
	}
	ttl := s.finish(p, proof, soa)
	p.Authority = append(soa.set.AppendTo(nil, ttl), p.Authority...)
	return p
}

func (s *synthesis) expand(proof *dnssec.Proof, name, encloser wire.Name, wildcard *held, isAlias bool) *part {
	proof.Used = nil
	if _, err := proof.Expansion(name, encloser); err != nil {
		return nil
	}
	p, set := &part{}, wildcard.set
	set.Owner = name
	if p.Answer = set.AppendTo(nil, s.finish(p, proof, wildcard)); isAlias {
		p.next = set.Records[0].Target()
	}
	return p
}

// finish adds the spans that the proof used, and returns the TTL of the whole.
func (s *synthesis) finish(p *part, proof *dnssec.Proof, main *held) (ttl uint32) {
	expires, signedUntil := main.expires, main.signedUntil
	for _, h := range s.seen {
		if slices.Contains(proof.Used, h.span) {
			expires, signedUntil = min(expires, h.expires), min(signedUntil, h.signedUntil)
		}
	}
	ttl = s.until(expires)
	for _, span := range proof.Used {
		p.Authority = span.Set.AppendTo(p.Authority, ttl)
	}
	p.Flags = wire.AD
	p.limit(s.until(signedUntil))
	return ttl
}
