package resolver

import (
	"bytes"
	"errors"
	"fmt"
	"math/rand/v2"
	"net/netip"
	"slices"

	"github.com/miekg/dns"

	"github.com/hearthcache/hearth/protocols/dns/internal/dnssec"
	"github.com/hearthcache/hearth/protocols/dns/internal/packet"
	"github.com/hearthcache/hearth/protocols/dns/policy"
	"github.com/hearthcache/hearth/protocols/dns/wire"
)

var (
	errNoAddress = errors.New("no server has an address that may be asked")
	errAllDown   = errors.New("all have lately failed to reply")
	errCycle     = errors.New("its servers' names depend on the zone itself")
)

// round is one question on its way through a zone's servers.
type round struct {
	*task
	cut        *delegation
	candidates []candidate
	// pending are the lookups that may give more addresses; nil until they are first needed.
	pending []lookup
	looked  int
	// last is the latest failure.
	last error
}

type lookup struct {
	name  wire.Name
	rtype uint16
}

// askZone puts the question to the zone's servers in turn, until take accepts a reply
// or so many have failed. take may itself resolve other names.
func (t *task) askZone(cut *delegation, name wire.Name, rtype uint16, tries int, take func(*packet.Message) error) error {
	if local := t.localRoot(); local != nil && cut.zone.IsRoot() {
		reply := local.Answer(name, rtype)
		t.Trace.exchange("the local copy", cut.zone, name, rtype, 0, reply, nil)
		if err := take(reply); err == nil || t.endsRequest(err) {
			return err
		}
	}
	r := round{task: t, cut: cut, last: errNoAddress}
	r.add(cut.addresses, cut.hinted)
	var bogus []error
	for first := true; tries > 0 && len(bogus) < maxBogusReplies; first = false {
		c, err := r.next()
		if err == nil && c == nil {
			break
		}
		if err == nil {
			err = r.try(c, name, rtype, first, take)
		}
		switch {
		case err == nil, t.endsRequest(err) && len(bogus) == 0, is[*chainError](err), errors.Is(err, errTooManyAliases):
			return err
		case t.endsRequest(err):
			return bogus[0]
		case is[*dnssec.Error](err):
			bogus = append(bogus, err)
		case !errors.Is(err, errAgain) && !errors.Is(err, errNoRoute):
			tries--
		}
	}
	if len(bogus) > 0 {
		return bogus[0]
	}
	return &unreachableError{cut.zone, r.last}
}

// try makes one exchange. A round's first may be another task's, and then says nothing of c.
func (r *round) try(c *candidate, name wire.Name, rtype uint16, first bool, take func(*packet.Message) error) error {
	if err := r.spend(); err != nil {
		return err
	}
	send := func() (*packet.Message, error) { return r.exchange(c, r.cut.zone, name, rtype) }
	var reply *packet.Message
	var joined bool
	var err error
	if first {
		reply, joined, err = r.share(r.cut.zone, name, rtype, send)
	} else {
		reply, err = send()
	}
	replied := err == nil
	if replied {
		err = take(reply)
	}
	switch {
	case err == nil:
	case joined && (!replied || !r.endsRequest(err) && !is[*chainError](err)): // the other task may have run out of its own time
		return errAgain
	case replied && !r.endsRequest(err) && !is[*chainError](err):
		c.done = true
		r.servers.noteLame(c.address, r.cut.zone, r.host.Clock.Now())
		r.Trace.note("%s is passed over: %v", hostOf(c.address), err)
		fallthrough
	default:
		r.last = fmt.Errorf("%s: %w", hostOf(c.address), err)
	}
	return err
}

func hostOf(address netip.AddrPort) string {
	if address.Port() == port {
		return address.Addr().String()
	}
	return fmt.Sprintf("%s@%d", address.Addr(), address.Port())
}

func (r *round) add(addresses []netip.AddrPort, hinted bool) {
	now := r.host.Clock.Now()
	for _, address := range addresses {
		switch ip := address.Addr(); {
		case ip.Is4() && r.tuning&policy.NoIPv4 != 0, ip.Is6() && r.tuning&policy.NoIPv6 != 0:
		case len(r.candidates) >= 2*maxAddresses, slices.ContainsFunc(r.candidates, func(c candidate) bool { return c.address == address }):
		case !hinted && !r.settings.allows(ip, r.tuning):
			r.Trace.note("%s is not asked: it is no address for a server of %s", ip, r.cut.zone)
		default:
			r.candidates = append(r.candidates, r.servers.candidate(address, r.cut.zone, now))
		}
	}
}

// next returns the server to ask, or nil if none is left. It looks up more addresses
// rather than go back to one that has been silent.
func (r *round) next() (*candidate, error) {
	for {
		best := r.best()
		if best != nil && best.silences == 0 && !best.down {
			return best, nil
		}
		more, err := r.discover()
		switch {
		case err != nil:
			return nil, err
		case more:
			continue
		case best == nil || !best.down || r.servers.claimProbe(best.address, r.host.Clock.Now()):
			if best != nil {
				best.down = false
			}
			return best, nil
		}
		if best.done = true; errors.Is(r.last, errNoAddress) {
			r.last = errAllDown
		}
	}
}

// best is the fastest of those that have failed least. One time in twenty it is any
// sound one, so that a server which has got faster is noticed.
func (r *round) best() (best *candidate) {
	const exploreOneIn = 20
	start := 0
	if len(r.candidates) > 1 {
		start = rand.IntN(len(r.candidates))
		if c := &r.candidates[start]; c.sound() && rand.IntN(exploreOneIn) == 0 && !slices.ContainsFunc(r.candidates, candidate.underWay) {
			return c
		}
	}
	for i := range r.candidates {
		if c := &r.candidates[(start+i)%len(r.candidates)]; !c.done && (best == nil || c.cost() < best.cost()) {
			best = c
		}
	}
	return best
}

// discover reports whether it has done something that may have added addresses.
func (r *round) discover() (more bool, err error) {
	if r.pending == nil {
		r.plan()
		return true, nil
	}
	if len(r.pending) == 0 || r.looked == maxLookupsPerZone {
		return false, nil
	}
	if r.lookups >= maxLookups || r.failedLookups >= maxFailedLookups || len(r.seeking) >= maxLookupDepth {
		r.last = errTooManyLookups
		return false, nil
	}
	next := r.pending[0]
	r.pending, r.looked = r.pending[1:], r.looked+1
	r.lookups++
	r.Trace.note("%s has the server %s, whose address is needed", r.cut.zone, next.name)
	addresses, err := r.seek(r.cut.zone, next)
	if r.endsRequest(err) {
		return false, err
	}
	if err != nil {
		r.failedLookups++
		r.pending = slices.DeleteFunc(r.pending, func(l lookup) bool { return bytes.Equal(l.name, next.name) })
		if len(r.candidates) == 0 {
			r.last = err
		}
	}
	r.add(addresses, false)
	return true, nil
}

// plan takes the addresses that are cached, and lists the lookups for the rest. Names
// that came with glue are last, for the glue may be out of date.
func (r *round) plan() {
	r.pending = []lookup{}
	if r.cut.zone.IsRoot() {
		r.add(r.hints.addresses, true)
		return
	}
	cyclic := slices.ContainsFunc(r.seeking, func(zone wire.Name) bool { return bytes.Equal(zone, r.cut.zone) })
	for _, name := range slices.Concat(r.cut.glueless, r.cut.glued) {
		for _, family := range [...]struct {
			rtype uint16
			off   policy.Tuning
		}{{dns.TypeA, policy.NoIPv4}, {dns.TypeAAAA, policy.NoIPv6}} {
			if r.tuning&family.off != 0 {
				continue
			}
			switch p := r.cachedPart(KindAddress, name, family.rtype); {
			case p != nil && p.next == nil:
				r.add(addressesIn(p.Answer, family.rtype), false)
			case !cyclic && !name.Within(r.cut.zone):
				r.pending = append(r.pending, lookup{name, family.rtype})
			case len(r.cut.addresses) == 0:
				r.last = errCycle
			}
		}
	}
}

func (t *task) seek(zone wire.Name, l lookup) ([]netip.AddrPort, error) {
	t.seeking = append(t.seeking, zone)
	t.Trace.indent(1)
	defer func() {
		t.seeking = t.seeking[:len(t.seeking)-1]
		t.Trace.indent(-1)
	}()
	// A forged address can only lead to data that fails validation, so this is not validated.
	reply, err := t.resolve(l.name, l.rtype, false)
	if err != nil {
		return nil, err
	}
	if reply.Rcode != dns.RcodeSuccess {
		return nil, fmt.Errorf("%s does not exist", l.name)
	}
	return addressesIn(reply.Answer, l.rtype), nil
}

// addressesOf looks up a name server for no zone in particular.
func (t *task) addressesOf(name wire.Name, rtype uint16) ([]netip.AddrPort, error) {
	return t.seek(nil, lookup{name, rtype})
}

func addressesIn(records []packet.Record, rtype uint16) (addresses []netip.AddrPort) {
	for _, r := range records {
		if address, ok := netip.AddrFromSlice(r.Data); ok && r.Type == rtype && len(addresses) < maxAddresses {
			addresses = append(addresses, netip.AddrPortFrom(address, port))
		}
	}
	return addresses
}
