package resolver

import (
	"bytes"
	"encoding/binary"
	"errors"
	"math"

	"github.com/miekg/dns"

	"github.com/hearthcache/hearth/protocols/dns/internal/anchors"
	"github.com/hearthcache/hearth/protocols/dns/internal/dnssec"
	"github.com/hearthcache/hearth/protocols/dns/internal/packet"
	"github.com/hearthcache/hearth/protocols/dns/policy"
	"github.com/hearthcache/hearth/protocols/dns/wire"
)

// bogusTTL is for how many seconds a broken link fails the names under it without new queries (RFC 9520, 3.4).
const bogusTTL = 5

// standing is what the chain of trust says of a name. The numbers are stored.
type standing uint8

const (
	// signed: the name is a zone whose keys are trusted.
	signed standing = 1 + iota
	// unsigned: it is proved that no chain of trust reaches the name.
	unsigned
	// interior: the name lies in the signed zone above it.
	interior
	// broken: its DS or keys are bogus.
	broken
)

// link is one name on the chain of trust.
type link struct {
	zone     wire.Name
	standing standing
	keys     []dnssec.Key
	// extended is why an unsigned link is, if there is a code for it, or why a broken one is.
	extended wire.ExtendedError
	reason   string
	ttl      uint32
}

func (l *link) encode() []byte {
	value := append([]byte{format, byte(l.standing), byte(l.extended)}, l.reason...)
	for _, key := range l.keys {
		value = append(binary.BigEndian.AppendUint16(value, uint16(len(key))), key...)
	}
	return value
}

func decodeLink(zone wire.Name, value []byte) *link {
	const head = 3
	if len(value) < head || value[0] != format || standing(value[1]) < signed || standing(value[1]) > broken {
		return nil
	}
	l := &link{zone: zone, standing: standing(value[1]), extended: wire.ExtendedError(value[2])}
	if l.standing == broken {
		l.reason = string(value[head:])
		return l
	}
	for rest := value[head:]; len(rest) > 0; {
		if len(rest) < 2 || len(rest) < 2+int(binary.BigEndian.Uint16(rest)) {
			return nil
		}
		end := 2 + int(binary.BigEndian.Uint16(rest))
		l.keys, rest = append(l.keys, rest[2:end:end]), rest[end:]
	}
	return l
}

func (t *task) cachedLink(zone wire.Name) *link {
	item, found := t.get(KindKeys, zone, dns.TypeDNSKEY)
	if !found {
		return nil
	}
	l := decodeLink(zone, item.Value)
	if l != nil {
		l.ttl = t.until(item.Expires)
	}
	return l
}

// link returns the standing of a name, or a *chainError. It depends only on the links
// of the name's ancestors, so the recursion ends at the trust anchor.
func (t *task) link(zone wire.Name) (*link, error) {
	point := t.trust.Closest(zone)
	if point == nil {
		return &link{zone: zone, standing: unsigned}, nil
	}
	if err := t.broken[string(zone)]; err != nil {
		return nil, err
	}
	l := t.cachedLink(zone)
	if l != nil && l.standing == broken {
		return nil, &chainError{&dnssec.Error{Code: uint16(l.extended) - 1, Reason: l.reason}}
	}
	if l != nil {
		return l, nil
	}
	l, err := t.fetchLink(zone, point)
	if err == nil {
		t.put(KindKeys, zone, dns.TypeDNSKEY, Item{Value: l.encode(), Expires: t.after(l.ttl), Passing: l.standing == interior})
		return l, nil
	}
	if !is[*chainError](err) {
		t.Trace.trust("the chain of trust breaks at %s: %v", zone, err)
		// A failed renewal must leave the keys that still hold, and without EDNS no signature comes.
		if bogus, ok := errors.AsType[*dnssec.Error](err); ok && t.FreshUntil == 0 && t.tuning&policy.NoEDNS == 0 {
			l = &link{standing: broken, extended: wire.Extended(bogus.Code), reason: bogus.Reason}
			t.put(KindKeys, zone, dns.TypeDNSKEY, Item{Value: l.encode(), Expires: t.after(bogusTTL), Passing: true})
		}
		err = &chainError{err}
	}
	if t.broken == nil {
		t.broken = map[string]error{}
	}
	t.broken[string(zone)] = err
	return nil, err
}

func (t *task) fetchLink(zone wire.Name, point *anchors.Point) (*link, error) {
	if len(zone) == len(point.Zone) {
		l, err := t.fetchKeys(zone, point.Trusted, math.MaxInt32, "the trust anchor")
		if err == nil {
			t.signalKeys(point)
		}
		return l, err
	}
	for above := zone.Parent(); len(above) > len(point.Zone); above = above.Parent() {
		if l := t.cachedLink(above); l != nil && l.standing == unsigned {
			l.zone = zone
			return l, nil
		}
	}
	p, err := t.fetchDS(zone)
	if err != nil {
		return nil, err
	}
	l := &link{zone: zone, standing: unsigned, extended: p.Extended, ttl: p.ttl()}
	ds := dnssec.Find(p.Answer, zone, dns.TypeDS)
	usable, why := dnssec.UsableDS(ds)
	switch {
	case !p.secure():
		if above := t.cachedLink(zone.Parent()); above != nil && above.standing == unsigned {
			l.ttl = above.ttl
		}
		t.Trace.trust("%s has no signed DS: insecure", zone)
	case p.unsigned:
		t.Trace.trust("%s is proved to have no DS: insecure", zone)
	case ds.Empty():
		l.standing = interior
	case len(usable) == 0:
		l.extended = wire.Extended(why)
		t.Trace.trust("%s has no DS of a supported algorithm and digest: insecure", zone)
	default:
		return t.fetchKeys(zone, usable, l.ttl, "its DS")
	}
	return l, nil
}

// fetchDS first tries what came with the referral, which saves a query.
func (t *task) fetchDS(zone wire.Name) (*part, error) {
	q := question{name: zone, rtype: dns.TypeDS, checked: true, forChain: true}
	if referral := t.cachedPart(KindReferral, zone, dns.TypeDS); referral != nil && referral.next != nil && dnssec.Below(zone, referral.next) {
		p, err := t.read(q, &referral.Message, referral.next)
		if err == nil || t.endsRequest(err) || is[*chainError](err) {
			return p, err
		}
	}
	return t.query(q)
}

func (t *task) fetchKeys(zone wire.Name, trusted []dnssec.DS, ttl uint32, source string) (*link, error) {
	l := &link{zone: zone, standing: signed}
	_, err := t.query(question{name: zone, rtype: dns.TypeDNSKEY, judge: func(reply *packet.Message) (*part, error) {
		set := dnssec.Find(reply.Answer, zone, dns.TypeDNSKEY)
		if set.Empty() {
			return nil, dnssec.Bogus(dns.ExtendedErrorCodeDNSKEYMissing, "%s has no DNSKEY, though %s says that it is signed", zone, source)
		}
		keys, verified, err := t.verifier.VerifyKeys(set, trusted)
		if err != nil {
			return nil, err
		}
		l.keys, l.ttl = keys, min(ttl, verified.TTL)
		t.Trace.trust("%s is signed by key %d, which matches %s", set, verified.Tag, source)
		return &part{}, nil
	}})
	return l, err
}

// signer returns the signed zone that must vouch for what the reply says of a name, or
// nil if nothing can or has to. The sets' signatures say which zone to try.
func (r *reading) signer(name wire.Name, sets ...dnssec.RRset) (*link, error) {
	point := r.trust.Closest(name)
	if point == nil || !r.question.checked {
		return nil, nil
	}
	// A zone above the one that was asked has delegated the name, and may no longer sign for it.
	top := point.Zone
	if len(r.zone) > len(top) && name.Within(r.zone) {
		top = r.zone
	}
	var claimed wire.Name
	for _, set := range sets {
		for _, zone := range set.Signers(top) {
			if name.Within(zone) && len(zone) > len(claimed) {
				claimed = zone
			}
		}
	}
	if claimed != nil {
		if l, err := r.link(claimed); err != nil || l.standing == signed {
			return l, err
		}
	}
	// With no signature of a signed zone, some link on the way down must be proved unsigned.
	zone := top
	for depth := top.Depth(); depth <= name.Depth(); depth++ {
		l, err := r.link(dnssec.Ancestor(name, depth))
		switch {
		case err != nil:
			return nil, err
		case l.standing == unsigned:
			if l.extended != 0 {
				r.part.Extended = l.extended
			}
			return nil, nil
		case l.standing == signed:
			zone = l.zone
		}
	}
	return nil, unsignedError(name, zone, sets)
}

func unsignedError(name, zone wire.Name, sets []dnssec.RRset) error {
	switch {
	case len(sets) == 0:
		return dnssec.Bogus(dns.ExtendedErrorCodeNSECMissing, "%s is signed, but its denial under %s comes with no proof", zone, name)
	case len(sets[0].Signatures) > 0 && !bytes.Equal(sets[0].Signatures[0].Target(), zone):
		return dnssec.Bogus(dns.ExtendedErrorCodeDNSBogus, "%s lies in %s, but is signed by %s", sets[0], zone, sets[0].Signatures[0].Target())
	}
	return dnssec.Bogus(dns.ExtendedErrorCodeRRSIGsMissing, "%s is signed, but %s has no signature", zone, sets[0])
}
