package resolver

import (
	"context"
	"encoding/binary"
	"slices"
	"time"

	"github.com/miekg/dns"

	"github.com/hearthcache/hearth/protocols/dns/internal/dnssec"
	"github.com/hearthcache/hearth/protocols/dns/internal/packet"
	"github.com/hearthcache/hearth/protocols/dns/policy"
	"github.com/hearthcache/hearth/protocols/dns/wire"
)

// The limits of one request, its sub-queries included. See also dnssec.Verifier.
const (
	maxQueries = 100
	maxAliases = 13
	// Lookups are of name servers' addresses. A referral to many names that do not
	// exist would otherwise turn one query into hundreds (CVE-2020-12662).
	maxLookups, maxLookupsPerZone, maxFailedLookups, maxLookupDepth = 32, 10, 6, 5
	// maxBogusReplies is how many servers may give bogus data for one question.
	maxBogusReplies = 3
)

// task is one request under way.
type task struct {
	*View
	Request
	ctx      context.Context // a task is one call
	deadline time.Time
	tuning   policy.Tuning
	verifier dnssec.Verifier
	// renewing tasks are no demand, or what was once prefetched would be for ever.
	renewing bool
	// purges is the cache's count when the task began.
	purges uint64

	queries, lookups, failedLookups int
	learnt                          map[localKey]Item
	// broken holds the zones whose keys could not be had.
	broken map[string]error
	// seeking are the zones whose servers' addresses are being looked up.
	seeking []wire.Name
}

func (v *View) newTask(ctx context.Context, request Request) *task {
	t := &task{
		View: v, Request: request, ctx: ctx, purges: v.host.Cache.Purges(), deadline: time.Now().Add(v.settings.Timeout),
		tuning: request.Retuning.Of(v.settings.Tuning), verifier: dnssec.Verifier{Now: v.now(), Memo: &v.verified},
	}
	if v.settings.Upstream.NoIPv4 {
		t.tuning |= policy.NoIPv4
	}
	if v.settings.Upstream.NoIPv6 {
		t.tuning |= policy.NoIPv6
	}
	return t
}

// spend pays for one query.
func (t *task) spend() error {
	switch t.queries++; {
	case t.ctx.Err() != nil:
		return t.ctx.Err()
	case t.queries > maxQueries:
		return errTooManyQueries
	case !time.Now().Before(t.deadline):
		return errOutOfTime
	}
	return nil
}

// part is what one reply contributes to an answer. AD is set if all of it is secure,
// and MaxTTL says when its first signature expires.
type part struct {
	packet.Message
	// next is the target of its last alias, if that remains to be resolved.
	next wire.Name
	// unsigned is set by a denial of DS that shows a delegation.
	unsigned bool
}

func (p *part) secure() bool { return p.Flags&wire.AD != 0 }

// ttl returns how long the whole part holds.
func (p *part) ttl() uint32 {
	return dnssec.RRset{Records: slices.Concat(p.Answer, p.Authority)}.TTL()
}

// limit notes a signature that expires in so many seconds.
func (p *part) limit(left uint32) {
	if left = max(left, 1); p.MaxTTL == 0 || left < p.MaxTTL {
		p.MaxTTL = left
	}
}

// extend adds the part for p.next. The last name decides the response code (RFC 6604).
func (p *part) extend(more *part) {
	for _, r := range more.Answer {
		if !slices.ContainsFunc(p.Answer, func(have packet.Record) bool { return sameRecord(have, r) }) {
			p.Answer = append(p.Answer, r)
		}
	}
	proofs := slices.DeleteFunc(p.Authority, func(r packet.Record) bool {
		return slices.ContainsFunc(more.Authority, func(other packet.Record) bool { return sameRecord(other, r) })
	})
	p.Authority = slices.Concat(more.Authority, proofs)
	p.Rcode, p.next, p.Flags = more.Rcode, more.next, p.Flags&more.Flags
	if more.MaxTTL != 0 {
		p.limit(more.MaxTTL)
	}
	if more.Extended != 0 {
		p.Extended = more.Extended
	}
}

func sameRecord(a, b packet.Record) bool {
	return a.Type == b.Type && string(a.Owner) == string(b.Owner) && string(a.Data) == string(b.Data)
}

// resolve follows aliases to the end.
func (t *task) resolve(name wire.Name, rtype uint16, checked bool) (*packet.Message, error) {
	whole, err := t.step(name, rtype, checked, false)
	for steps := 0; err == nil && whole.next != nil; steps++ {
		if steps == maxAliases || countAliases(whole.Answer) > maxAliases || !dnssec.Find(whole.Answer, whole.next, dns.TypeCNAME).Empty() {
			return nil, errTooManyAliases
		}
		if t.leaves(whole.next) {
			break
		}
		var more *part
		if more, err = t.step(whole.next, rtype, checked, true); err == nil {
			whole.extend(more)
		}
	}
	if err != nil {
		return nil, err
	}
	return &whole.Message, nil
}

func (t *task) leaves(target wire.Name) bool {
	return t.Elsewhere != nil && len(t.seeking) == 0 && t.Elsewhere(target)
}

func countAliases(records []packet.Record) (count int) {
	for _, r := range records {
		if r.Type == dns.TypeCNAME {
			count++
		}
	}
	return count
}

// step gets the part for one name. Those of alias targets and name servers are kept,
// since many names share them; the answer for the name asked is the caller's to keep.
func (t *task) step(name wire.Name, rtype uint16, checked, isTarget bool) (*part, error) {
	kind, cached := KindTarget, checked == t.settings.Validate && !t.NoCache
	if len(t.seeking) > 0 {
		kind, cached = KindAddress, true
	}
	if cached {
		if p := t.cachedPart(kind, name, rtype); p != nil {
			return p, nil
		}
	}
	if cached && checked {
		if p := t.synthesise(name, rtype); p != nil {
			return p, nil
		}
	}
	p, err := t.query(question{name: name, rtype: rtype, checked: checked})
	if err == nil && cached && (isTarget || kind == KindAddress) && (p.next != nil || p.settled()) {
		t.put(kind, name, rtype, Item{Value: p.encode(), Expires: t.after(p.ttl()), Passing: kind == KindTarget})
	}
	return p, err
}

// settled is false for a denial without an SOA, which says nothing of how long it holds.
func (p *part) settled() bool {
	return p.Rcode == dns.RcodeSuccess && len(p.Answer) > 0 || slices.ContainsFunc(p.Authority, func(r packet.Record) bool { return r.Type == dns.TypeSOA })
}

const partHead = 6 // the format, the extended error and MaxTTL

// encode puts next in the place of the question. It returns nil for a part that is too large.
func (p *part) encode() []byte {
	message := p.Message
	message.Question = wire.Question{Name: p.next}
	packed, err := message.Pack()
	if err != nil {
		return nil
	}
	return append(binary.BigEndian.AppendUint32([]byte{format, byte(p.Extended)}, p.MaxTTL), packed...)
}

func decodePart(value []byte) *part {
	p := &part{}
	if len(value) < partHead || value[0] != format || p.Unpack(value[partHead:]) != nil {
		return nil
	}
	p.next, p.Extended, p.MaxTTL = p.Question.Name, wire.ExtendedError(value[1]), binary.BigEndian.Uint32(value[2:])
	return p
}

func (t *task) cachedPart(kind Kind, name wire.Name, rtype uint16) *part {
	item, found := t.get(kind, name, rtype)
	if !found {
		return nil
	}
	p := decodePart(item.Value)
	if p == nil {
		return nil
	}
	age := uint32((max(t.host.Clock.Now().Sub(item.Born), 0) + time.Second - 1) / time.Second)
	for _, section := range [...][]packet.Record{p.Answer, p.Authority} {
		for i := range section {
			section[i].TTL -= min(age, section[i].TTL)
		}
	}
	if p.MaxTTL != 0 {
		p.limit(p.MaxTTL - min(age, p.MaxTTL))
	}
	return p
}

// question is one thing that a task wants to know.
type question struct {
	name  wire.Name
	rtype uint16
	// checked asks for validation.
	checked bool
	// forChain is set when the chain of trust asks, which follows no alias.
	forChain bool
	// judge, if set, takes the place of task.read. Bogus data makes the task try another server.
	judge func(reply *packet.Message) (*part, error)
}

// holder returns the name whose zone has the records: the parent's for a DS.
func holder(name wire.Name, rtype uint16) wire.Name {
	if rtype == dns.TypeDS && !name.IsRoot() {
		return name.Parent()
	}
	return name
}

func (t *task) query(q question) (*part, error) {
	if t.Forward != nil {
		return t.forward(q)
	}
	return t.iterate(q)
}

// accept turns the final reply of a zone's server into a part. A forwarder speaks for the root.
func (t *task) accept(q question, reply *packet.Message, zone wire.Name) (*part, error) {
	if q.judge != nil {
		return q.judge(reply)
	}
	return t.read(q, reply, zone)
}
