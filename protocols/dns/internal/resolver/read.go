package resolver

import (
	"bytes"
	"slices"

	"github.com/miekg/dns"

	"github.com/hearthcache/hearth/protocols/dns/internal/dnssec"
	"github.com/hearthcache/hearth/protocols/dns/internal/packet"
	"github.com/hearthcache/hearth/protocols/dns/wire"
)

// maxSpans is the most NSEC and NSEC3 sets that are read from one reply. A denial needs
// three, and a forwarder adds one for each alias that came from a wildcard.
const maxSpans = 16

// reading takes from a reply what answers the question, and nothing else. Every record
// that enters the part passes through keep or deny, which validate it.
type reading struct {
	*task
	question question
	reply    *packet.Message
	// zone is the bailiwick of the server that replied.
	zone wire.Name
	part *part
}

// read only reads the reply, which other tasks may share.
func (t *task) read(q question, reply *packet.Message, zone wire.Name) (*part, error) {
	r := reading{task: t, question: q, reply: reply, zone: zone, part: &part{}}
	if q.checked {
		r.part.Flags = wire.AD
	}
	seen := []wire.Name{q.name}
	for name := q.name; ; {
		next, err := r.take(name, len(seen) == 1)
		switch {
		case err != nil:
			return nil, err
		case next == nil:
			return r.part, nil
		case q.forChain:
		case len(seen) > maxAliases || slices.ContainsFunc(seen, func(n wire.Name) bool { return bytes.Equal(n, next) }):
			return nil, errTooManyAliases
		case holder(next, q.rtype).Within(zone) && (t.Forward != nil || t.settings.Mode != Strict) && !t.leaves(next):
			name, seen = next, append(seen, next)
			continue
		}
		r.part.next = next
		return r.part, nil
	}
}

// take adds what the reply says of one name, and returns the target if that is an alias.
func (r *reading) take(name wire.Name, first bool) (next wire.Name, err error) {
	rtype, answer := r.question.rtype, r.reply.Answer
	// A DNAME above a trust anchor must not lead the names under it away from validation.
	top := r.zone
	if point := r.trust.Closest(holder(name, rtype)); point != nil && r.question.checked && len(point.Zone) > len(top) {
		top = point.Zone
	}
	if dname := findDNAME(answer, top, name); !dname.Empty() {
		return r.redirect(name, dname)
	}
	if set := dnssec.Find(answer, name, rtype); !set.Empty() {
		_, err = r.keep(set)
		return nil, err
	}
	if alias := dnssec.Find(answer, name, dns.TypeCNAME); !alias.Empty() {
		_, err = r.keep(alias)
		return alias.Records[0].Target(), err
	}
	// A server may know nothing of a target in its own zone, which could be delegated. It is asked again.
	if !first && (r.Forward == nil || findSOA(r.reply.Authority, r.zone, name).Empty()) {
		r.part.next = name
		return nil, nil
	}
	return nil, r.deny(name)
}

// redirect makes the CNAME itself, since the one in the reply is not signed (RFC 6672, 5.3.1).
func (r *reading) redirect(name wire.Name, dname dnssec.RRset) (next wire.Name, err error) {
	ttl, err := r.keep(dname)
	if err != nil {
		return nil, err
	}
	alias, fits := packet.Substitute(dname.Records[0], name)
	if !fits {
		r.part.Rcode = dns.RcodeYXDomain
		return nil, nil
	}
	alias.TTL = ttl
	if r.part.Answer = append(r.part.Answer, alias); r.question.rtype == dns.TypeCNAME {
		return nil, nil
	}
	return alias.Target(), nil
}

// keep validates a set of the answer section and adds it. It returns the TTL that it gave.
func (r *reading) keep(set dnssec.RRset) (ttl uint32, err error) {
	name := holder(set.Owner, set.Type)
	if r.question.forChain && len(name) == len(r.question.name) { // a CNAME in the place of a DS is the parent's too
		name = holder(name, dns.TypeDS)
	}
	var zone *link
	if set.Type != dns.TypeRRSIG { // signatures are not signed
		if zone, err = r.signer(name, set); err != nil {
			return 0, err
		}
	}
	if ttl = set.TTL(); zone == nil {
		r.part.Flags &^= wire.AD
		r.part.Authority = appendSpans(r.part.Authority, r.reply.Authority, r.zone)
	} else if ttl, err = r.verifyAnswer(set, zone); err != nil {
		return 0, err
	}
	if dnssec.Find(r.part.Answer, set.Owner, set.Type).Empty() { // one DNAME may apply twice
		r.part.Answer = set.AppendTo(r.part.Answer, ttl)
	}
	return ttl, nil
}

func (r *reading) verifyAnswer(set dnssec.RRset, zone *link) (ttl uint32, err error) {
	verified, err := r.verify(set, zone)
	if err != nil || verified.Encloser == nil {
		return verified.TTL, err
	}
	if set.Type == dns.TypeDS || set.Type == dns.TypeDNAME { // RFC 4592, 4.4 and 4.6
		return 0, dnssec.Bogus(dns.ExtendedErrorCodeDNSBogus, "%s comes from a wildcard", set)
	}
	finding, proofTTL, err := r.prove(zone, verified.TTL, func(p *dnssec.Proof) (dnssec.Finding, error) {
		return p.Expansion(set.Owner, verified.Encloser)
	})
	if err == nil && !finding.Insecure {
		set.Owner = dnssec.WildcardOf(verified.Encloser)
		r.rememberSet(zone.zone, set, verified)
	}
	return min(verified.TTL, proofTTL), err
}

func (r *reading) verify(set dnssec.RRset, zone *link) (dnssec.Verified, error) {
	verified, err := r.verifier.Verify(set, zone.zone, zone.keys)
	if err == nil {
		r.part.limit(verified.Left)
		if r.Trace != nil {
			r.Trace.trust("%s is signed by key %d of %s", set, verified.Tag, zone.zone)
		}
	}
	return verified, err
}

// deny adds the word that a name, or its records of the type, do not exist.
func (r *reading) deny(name wire.Name) error {
	rtype, p := r.question.rtype, r.part
	within := holder(name, rtype)
	soa := findSOA(r.reply.Authority, r.zone, within)
	if r.reply.Rcode == dns.RcodeNameError {
		p.Rcode = dns.RcodeNameError
	}
	// The SOA names the zone. A referral has none, and then its proof does.
	claims := []dnssec.RRset{soa}
	if soa.Empty() {
		claims = spanSets(r.reply.Authority, r.zone)
	}
	zone, err := r.signer(within, claims...)
	if err != nil {
		return err
	}
	ttl := soa.NegativeTTL()
	if zone == nil {
		p.Flags &^= wire.AD
		p.Authority = appendSpans(soa.AppendTo(p.Authority, ttl), r.reply.Authority, r.zone)
		return nil
	}
	var verified dnssec.Verified
	if soa.Empty() {
		ttl = r.settings.MaxTTL
	} else if verified, err = r.verify(soa, zone); err != nil {
		return err
	} else {
		ttl = min(ttl, verified.TTL)
	}
	finding, ttl, err := r.prove(zone, ttl, func(proof *dnssec.Proof) (dnssec.Finding, error) {
		if p.Rcode == dns.RcodeNameError {
			return proof.NameError(name)
		}
		return proof.NoData(name, rtype)
	})
	if err != nil {
		return err
	}
	p.Authority, p.unsigned = append(soa.AppendTo(nil, ttl), p.Authority...), finding.Unsigned
	if !soa.Empty() && !finding.Insecure {
		verified.TTL = min(verified.TTL, soa.NegativeTTL())
		r.rememberSet(zone.zone, soa, verified)
	}
	return nil
}

// prove puts a claim to the zone's spans, then verifies and adds those that it rests on.
// It returns ttl, lowered to theirs (RFC 9077).
func (r *reading) prove(zone *link, ttl uint32, claim func(*dnssec.Proof) (dnssec.Finding, error)) (dnssec.Finding, uint32, error) {
	var spans []*dnssec.Span
	for _, set := range spanSets(r.reply.Authority, zone.zone) {
		// Both sides of a zone cut have an NSEC of the same owner, so the signer tells whose it is.
		signed := slices.ContainsFunc(set.Signatures, func(s packet.Record) bool { return bytes.Equal(s.Target(), zone.zone) })
		if span := dnssec.ParseSpan(set, zone.zone); span != nil && signed {
			spans = append(spans, span)
		}
	}
	proof := r.verifier.NewProof(zone.zone, spans)
	finding, err := claim(proof)
	if err != nil {
		return finding, 0, err
	}
	if len(proof.Used) > 0 { // otherwise they are too costly to hash, which their signatures must confirm
		spans = proof.Used
	}
	for _, span := range spans {
		verified, err := r.verify(span.Set, zone)
		if err != nil {
			return finding, 0, err
		}
		if verified.Encloser != nil {
			return finding, 0, dnssec.Bogus(dns.ExtendedErrorCodeDNSBogus, "%s comes from a wildcard, so it denies nothing", span.Set)
		}
		if verified.TTL = min(verified.TTL, ttl); dnssec.Find(r.part.Authority, span.Set.Owner, span.Set.Type).Empty() {
			r.part.Authority = span.Set.AppendTo(r.part.Authority, verified.TTL)
		}
		if ttl = verified.TTL; !finding.Insecure {
			r.rememberSpan(zone.zone, span, verified)
		}
	}
	if finding.Insecure {
		r.part.Flags, r.part.Extended = r.part.Flags&^wire.AD, finding.Extended
		r.Trace.trust("the proof of %s opts out or has too many NSEC3 iterations: insecure", zone.zone)
	}
	return finding, ttl, nil
}

// spanSets returns the NSEC and NSEC3 sets of a section that lie within a zone.
func spanSets(section []packet.Record, zone wire.Name) (sets []dnssec.RRset) {
	for _, r := range section {
		isSpan := r.Type == dns.TypeNSEC || r.Type == dns.TypeNSEC3
		known := func(set dnssec.RRset) bool { return set.Type == r.Type && bytes.Equal(set.Owner, r.Owner) }
		if isSpan && len(sets) < maxSpans && r.Class == dns.ClassINET && r.Owner.Within(zone) && !slices.ContainsFunc(sets, known) {
			sets = append(sets, dnssec.Find(section, r.Owner, r.Type))
		}
	}
	return sets
}

// appendSpans passes on proofs that were not validated here, for clients that validate.
func appendSpans(dst, section []packet.Record, zone wire.Name) []packet.Record {
	for _, set := range spanSets(section, zone) {
		if dnssec.Find(dst, set.Owner, set.Type).Empty() {
			dst = set.AppendTo(dst, set.TTL())
		}
	}
	return dst
}
