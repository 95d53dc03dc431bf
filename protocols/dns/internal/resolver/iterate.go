package resolver

import (
	"bytes"
	"errors"
	"fmt"

	"github.com/miekg/dns"

	"github.com/hearthcache/hearth/protocols/dns/internal/dnssec"
	"github.com/hearthcache/hearth/protocols/dns/internal/packet"
	"github.com/hearthcache/hearth/protocols/dns/policy"
	"github.com/hearthcache/hearth/protocols/dns/wire"
)

// Of the shortened queries for a name, the first few add one label each, and the rest share what is left (RFC 9156, 2.3).
const maxMinimised, oneLabelEach = 10, 4

var errLame = errors.New("the server does not serve the zone")

// walk is the way down from the closest known zone to the one that has the answer.
type walk struct {
	*task
	question question
	cut      *delegation
	// depth is that of the longest ancestor of the name known to be in the cut's zone.
	depth     int
	minimised int
	// whole is set when the cut's servers cannot be trusted with a shortened name.
	whole  bool
	result *part
}

func (t *task) newWalk(q question) *walk {
	w := &walk{task: t, question: q}
	w.cut, w.depth = t.closestCut(holder(q.name, q.rtype))
	return w
}

func (t *task) iterate(q question) (*part, error) {
	w := t.newWalk(q)
	for w.result == nil {
		err := w.advance()
		if err == nil {
			continue
		}
		if !is[*unreachableError](err) || is[*chainError](err) || !t.stale(w.cut) {
			return nil, err
		}
		// The zone may have moved since its parent was asked.
		t.note(KindDelegation, w.cut.zone, dns.TypeNS, Item{})
		w = t.newWalk(q)
	}
	return w.result, nil
}

// advance asks the current zone one question.
func (w *walk) advance() error {
	// Some servers fail for a name that has no records of its own, so few are asked.
	const minimisedTries = 3
	q := w.question
	short := w.shortened()
	if short == nil {
		return w.askZone(w.cut, q.name, q.rtype, maxQueries, w.takeFinal)
	}
	w.minimised++
	err := w.askZone(w.cut, short, dns.TypeA, minimisedTries, func(reply *packet.Message) error { return w.takeMinimised(short, reply) })
	if is[*unreachableError](err) {
		w.whole, err = true, nil
	}
	return err
}

// shortened returns the name to ask for, or nil for the whole of it.
func (w *walk) shortened() wire.Name {
	name := w.question.name
	left := name.Depth() - w.depth
	if left <= 1 || w.whole || w.minimised == maxMinimised || w.tuning&policy.NoMinimize != 0 || w.cut.zone.IsRoot() && w.localRoot() != nil {
		return nil
	}
	add := 1
	if w.minimised >= oneLabelEach {
		add = max(left/(maxMinimised-w.minimised), 1)
	}
	short := dnssec.Ancestor(name, w.depth+add)
	if len(short) == len(name) || w.depth > 0 && dnssec.FirstLabel(short)[0] == '_' { // such labels tell nothing of a person
		return nil
	}
	return short
}

func (w *walk) takeFinal(reply *packet.Message) error {
	q := w.question
	servers, err := classify(reply, w.cut.zone, q.name)
	switch {
	case err != nil:
	case !servers.Empty() && (q.rtype != dns.TypeDS || len(servers.Owner) < len(q.name)):
		w.descend(servers, reply)
	default: // a parent that knows nothing of DNSSEC refers a query for a DS, which then has none
		w.result, err = w.accept(q, reply, w.cut.zone)
	}
	return err
}

func (w *walk) takeMinimised(short wire.Name, reply *packet.Message) error {
	servers, err := classify(reply, w.cut.zone, short)
	switch {
	case err != nil:
		return err
	case !servers.Empty():
		w.descend(servers, reply)
	case reply.Rcode == dns.RcodeSuccess && findDNAME(reply.Answer, w.cut.zone, short).Empty():
		w.depth = short.Depth()
		w.noteNoCut(w.cut, short, reply)
	case reply.Rcode == dns.RcodeNameError && len(reply.Answer) == 0 && w.question.checked:
		// Nothing lies under a name that does not exist (RFC 8020), but only a proof is
		// believed: many servers say the same of a name that merely has no records.
		p, err := w.read(w.question, reply, w.cut.zone)
		if w.endsRequest(err) {
			return err
		}
		if w.whole = true; err == nil && p.secure() {
			w.result = p
		}
	default:
		w.whole = true
	}
	return nil
}

func (w *walk) descend(servers dnssec.RRset, reply *packet.Message) {
	w.cut = w.follow(w.cut, servers, reply)
	w.depth, w.whole = w.cut.zone.Depth(), false
}

// classify returns the NS set of a referral, which must lead down towards the name; or nothing
// for an answer or a denial; or an error if another server has to be asked.
func classify(reply *packet.Message, zone, name wire.Name) (servers dnssec.RRset, err error) {
	switch reply.Rcode {
	case dns.RcodeSuccess, dns.RcodeNameError:
	case dns.RcodeYXDomain:
		if findDNAME(reply.Answer, zone, name).Empty() {
			return servers, errLame
		}
	default:
		return servers, fmt.Errorf("the server replied %s", rcodeName(reply.Rcode))
	}
	for _, r := range reply.Answer {
		if bytes.Equal(r.Owner, name) || r.Type == dns.TypeDNAME && dnssec.Below(name, r.Owner) && r.Owner.Within(zone) {
			return servers, nil
		}
	}
	if !findSOA(reply.Authority, zone, name).Empty() {
		return servers, nil
	}
	for _, r := range reply.Authority {
		if r.Type == dns.TypeNS && r.Class == dns.ClassINET && reply.Rcode == dns.RcodeSuccess && dnssec.Below(r.Owner, zone) && name.Within(r.Owner) {
			return dnssec.Find(reply.Authority, r.Owner, dns.TypeNS), nil
		}
	}
	if reply.Flags&wire.AA == 0 {
		return servers, errLame
	}
	return servers, nil
}

func rcodeName(rcode int) string {
	if name, known := dns.RcodeToString[rcode]; known {
		return name
	}
	return fmt.Sprint("code ", rcode)
}

// findSOA returns the SOA of a zone that lies between top and name.
func findSOA(section []packet.Record, top, name wire.Name) dnssec.RRset {
	for _, r := range section {
		if r.Type == dns.TypeSOA && name.Within(r.Owner) && r.Owner.Within(top) {
			return dnssec.Find(section, r.Owner, dns.TypeSOA)
		}
	}
	return dnssec.RRset{}
}

// findDNAME returns the highest DNAME above name and not above top.
func findDNAME(section []packet.Record, top, name wire.Name) (set dnssec.RRset) {
	var owner wire.Name
	for _, r := range section {
		if r.Type == dns.TypeDNAME && dnssec.Below(name, r.Owner) && r.Owner.Within(top) && (owner == nil || len(r.Owner) < len(owner)) {
			owner = r.Owner
		}
	}
	if owner == nil {
		return set
	}
	return dnssec.Find(section, owner, dns.TypeDNAME)
}
