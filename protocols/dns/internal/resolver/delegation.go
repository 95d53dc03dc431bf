package resolver

import (
	"bytes"
	"math/rand/v2"
	"net/netip"
	"slices"
	"time"

	"github.com/miekg/dns"

	"github.com/hearthcache/hearth/engine"
	"github.com/hearthcache/hearth/protocols/dns/internal/dnssec"
	"github.com/hearthcache/hearth/protocols/dns/internal/packet"
	"github.com/hearthcache/hearth/protocols/dns/wire"
)

const (
	maxServerNames, maxAddresses = 20, 32
	// A delegation is kept for at least leastDelegationTTL seconds, so that a TTL of 0 cannot flood the parent.
	leastDelegationTTL = 5
	// primingPause is for how many seconds the hints serve after priming has failed.
	primingPause = 60
	// referralTTL is for how many seconds the DS in a referral waits to be validated.
	referralTTL = 60
)

// delegation is a zone's servers as its parent names them. The zone's own NS records
// are never used, so a zone that its parent has dropped cannot keep itself alive.
type delegation struct {
	zone      wire.Name
	addresses []netip.AddrPort
	// glueless and glued are the servers that came without addresses, and with.
	glueless, glued []wire.Name
	// expires is 0 for the root, which puts no limit on the delegations under it.
	born, expires engine.Instant
	// hinted addresses are the operator's, and may be local.
	hinted bool
}

// The marks that begin each field of a stored delegation. An address is marked by its length.
const markGlueless, markGlued = 1, 2

func (d *delegation) encode() []byte {
	value := []byte{format}
	for _, address := range d.addresses {
		raw := address.Addr().AsSlice()
		value = append(append(value, byte(len(raw))), raw...)
	}
	for _, name := range d.glueless {
		value = append(append(value, markGlueless), name...)
	}
	for _, name := range d.glued {
		value = append(append(value, markGlued), name...)
	}
	return value
}

// decodeDelegation returns nil for damaged bytes. A delegation with no servers says that the name begins no zone.
func decodeDelegation(zone wire.Name, item Item) *delegation {
	if len(item.Value) == 0 || item.Value[0] != format {
		return nil
	}
	d := &delegation{zone: zone, born: item.Born, expires: item.Expires}
	for rest := item.Value[1:]; len(rest) > 0; {
		mark, field := rest[0], rest[1:]
		length := int(mark)
		if mark == markGlueless || mark == markGlued {
			length = wire.NameLength(field)
		}
		if length == 0 || length > len(field) {
			return nil
		}
		switch address, isAddress := netip.AddrFromSlice(field[:length]); {
		case mark == markGlueless:
			d.glueless = append(d.glueless, field[:length:length])
		case mark == markGlued:
			d.glued = append(d.glued, field[:length:length])
		case isAddress:
			d.addresses = append(d.addresses, netip.AddrPortFrom(address, port))
		default:
			return nil
		}
		rest = field[length:]
	}
	return d
}

func (d *delegation) empty() bool { return len(d.addresses)+len(d.glueless)+len(d.glued) == 0 }

// newDelegation takes the glue for servers whose names are within bailiwick, and returns the least TTL.
func newDelegation(servers dnssec.RRset, additional []packet.Record, bailiwick wire.Name) (d *delegation, ttl uint32) {
	d, ttl = &delegation{zone: servers.Owner}, servers.TTL()
	records := slices.Clone(servers.Records)
	rand.Shuffle(len(records), func(i, j int) { records[i], records[j] = records[j], records[i] })
	for _, server := range records[:min(len(records), maxServerNames)] {
		name, glued := server.Target(), false
		for _, r := range additional {
			address, ok := netip.AddrFromSlice(r.Data)
			if !ok || r.Type != dns.TypeA && r.Type != dns.TypeAAAA || r.Class != dns.ClassINET || !bytes.Equal(r.Owner, name) || !name.Within(bailiwick) {
				continue
			}
			glued, ttl = true, min(ttl, r.TTL)
			if at := netip.AddrPortFrom(address, port); len(d.addresses) < maxAddresses && !slices.Contains(d.addresses, at) {
				d.addresses = append(d.addresses, at)
			}
		}
		if glued {
			d.glued = append(d.glued, name)
		} else {
			d.glueless = append(d.glueless, name)
		}
	}
	return d, max(ttl, leastDelegationTTL)
}

// follow keeps the delegation in a referral. It never outlasts the one that led to it.
func (t *task) follow(from *delegation, servers dnssec.RRset, reply *packet.Message) *delegation {
	bailiwick := [...]wire.Name{Normal: from.zone, Strict: servers.Owner, Permissive: root()}[t.settings.Mode]
	d, ttl := newDelegation(servers, reply.Additional, bailiwick)
	if d.born, d.expires = t.host.Clock.Now(), t.after(ttl); from.expires != 0 {
		d.expires = min(d.expires, from.expires)
	}
	// The referral goes in first, so that a task which finds the delegation need not ask for the DS.
	if t.trust.Closest(from.zone) != nil {
		evidence := part{next: from.zone}
		ds := dnssec.Find(reply.Authority, d.zone, dns.TypeDS)
		evidence.Answer, evidence.Authority = ds.AppendTo(nil, ds.TTL()), appendSpans(nil, reply.Authority, from.zone)
		t.put(KindReferral, d.zone, dns.TypeDS, Item{Value: evidence.encode(), Expires: t.after(min(ttl, referralTTL)), Passing: true})
	}
	t.put(KindDelegation, d.zone, dns.TypeNS, Item{Value: d.encode(), Expires: d.expires})
	return d
}

// noteNoCut keeps that a zone's server has answered for a name itself, so that minimisation can skip it.
func (t *task) noteNoCut(in *delegation, name wire.Name, reply *packet.Message) {
	ttl := dnssec.RRset{Records: reply.Answer}.TTL()
	if soa := findSOA(reply.Authority, in.zone, name); !soa.Empty() {
		ttl = soa.NegativeTTL()
	}
	expires := t.after(ttl)
	if in.expires != 0 {
		expires = min(expires, in.expires)
	}
	t.put(KindDelegation, name, dns.TypeNS, Item{Value: []byte{format}, Expires: expires})
}

// closestCut returns the deepest delegation known at or above a name, and the depth
// down to which the names under that are known to be in the same zone.
func (t *task) closestCut(name wire.Name) (cut *delegation, depth int) {
	for ; !name.IsRoot(); name = name.Parent() {
		item, found := t.get(KindDelegation, name, dns.TypeNS)
		if !found {
			continue
		}
		if d := decodeDelegation(name, item); d != nil {
			if depth = max(depth, name.Depth()); !d.empty() {
				return d, depth
			}
		}
	}
	return t.rootCut(), depth
}

// rootCut primes when it must (RFC 9609).
func (t *task) rootCut() *delegation {
	if !t.settings.Priming || t.localRoot() != nil {
		return t.hints
	}
	item, found := t.get(KindDelegation, root(), dns.TypeNS)
	if !found {
		item = t.prime()
	}
	d := decodeDelegation(root(), item)
	if d == nil || len(d.addresses) == 0 {
		return t.hints
	}
	d.expires = 0
	return d
}

func (t *task) prime() Item {
	const tries = 2 // the client is waiting, and the hints will do
	item := Item{Value: []byte{format}, Expires: t.after(primingPause), Passing: true}
	err := t.askZone(t.hints, root(), dns.TypeNS, tries, func(reply *packet.Message) error {
		servers := dnssec.Find(reply.Answer, root(), dns.TypeNS)
		if servers.Empty() {
			return errLame
		}
		d, ttl := newDelegation(servers, reply.Additional, root())
		item = Item{Value: d.encode(), Expires: t.after(ttl)}
		return nil
	})
	if err == nil || t.FreshUntil == 0 && !t.endsRequest(err) {
		t.put(KindDelegation, root(), dns.TypeNS, item)
	}
	return item
}

// renewDelegation asks the parent again, and goes no further.
func (t *task) renewDelegation(zone wire.Name) error {
	if zone.IsRoot() {
		t.prime()
		return nil
	}
	t.note(KindDelegation, zone, dns.TypeNS, Item{})
	w := t.newWalk(question{name: zone, rtype: dns.TypeA})
	w.question.judge = func(reply *packet.Message) (*part, error) {
		if reply.Rcode == dns.RcodeSuccess {
			t.noteNoCut(w.cut, zone, reply)
		}
		return &part{}, nil
	}
	for w.result == nil && len(w.cut.zone) < len(zone) {
		if err := w.advance(); err != nil {
			return err
		}
	}
	return nil
}

// stale reports whether the parent is worth asking again when the zone's servers fail.
func (t *task) stale(d *delegation) bool {
	const pause = 30 * time.Second
	return !d.zone.IsRoot() && t.host.Clock.Now().Sub(d.born) > pause
}
