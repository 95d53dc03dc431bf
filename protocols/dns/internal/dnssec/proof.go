package dnssec

import (
	"bytes"
	"slices"

	"github.com/miekg/dns"

	"github.com/hearthcache/hearth/protocols/dns/wire"
)

// Proof decides what a zone's verified NSEC or NSEC3 records prove. Each question
// returns an error unless the claim is proved, or is shown to be beyond proof.
type Proof struct {
	// Used lists the spans that the answers so far rest on.
	Used []*Span

	verifier *Verifier
	zone     wire.Name
	chain    Chain
	near     func(position []byte) []*Span
	hashes   map[string][]byte
	// exhausted is set once a name could not be hashed.
	exhausted bool
}

// Finding is what a proof has shown.
type Finding struct {
	// Insecure is set when the records leave the claim open: they opt out, or ask for too much hashing.
	Insecure bool
	// Extended explains that, if there is a code for it.
	Extended wire.ExtendedError
	// Unsigned is set by NoData for a DS, if the name is a delegation.
	Unsigned bool
}

// NewProof returns a proof from the spans of one reply. Those of another chain than
// the first are left out, so that no name is hashed twice (RFC 5155, 8.2).
func (v *Verifier) NewProof(zone wire.Name, spans []*Span) *Proof {
	var chain Chain
	if len(spans) > 0 {
		chain = spans[0].Chain
	}
	spans = slices.DeleteFunc(slices.Clone(spans), func(s *Span) bool { return s.Chain != chain })
	return v.NewProofFrom(zone, chain, func([]byte) []*Span { return spans })
}

// NewProofFrom returns a proof from an index. near returns the spans of the chain that may match or cover a position.
func (v *Verifier) NewProofFrom(zone wire.Name, chain Chain, near func(position []byte) []*Span) *Proof {
	return &Proof{verifier: v, zone: zone, chain: chain, near: near}
}

// NameError proves that neither the name nor a wildcard for it exists (RFC 4035, 5.4; RFC 5155, 8.4).
func (p *Proof) NameError(name wire.Name) (Finding, error) {
	if p.tooCostly() {
		return costly(), nil
	}
	encloser, cover := p.closestEncloser(name)
	if cover == nil {
		return Finding{}, p.missing("that %s does not exist", name)
	}
	wildcard := p.absent(WildcardOf(encloser))
	if wildcard == nil {
		return Finding{}, p.missing("that no wildcard stands for %s", name)
	}
	p.use(wildcard)
	return Finding{Insecure: cover.OptOut}, nil
}

// NoData proves that the name has no records of the type (RFC 4035, 5.4; RFC 5155, 8.5 to 8.7).
func (p *Proof) NoData(name wire.Name, rtype uint16) (Finding, error) {
	if p.tooCostly() {
		return costly(), nil
	}
	if span, empty := p.exists(name); span != nil {
		if p.use(span); empty {
			return Finding{}, nil
		}
		return Finding{Unsigned: span.delegates()}, lacks(span, name, rtype)
	}
	encloser, cover := p.closestEncloser(name)
	if cover == nil {
		return Finding{}, p.missing("that %s has no %s", name, dns.Type(rtype))
	}
	span, empty := p.exists(WildcardOf(encloser))
	switch {
	case cover.OptOut && !p.exhausted: // the name may be an unsigned delegation, or lie above one (RFC 5155, erratum 3441)
		return Finding{Insecure: true}, nil
	case span == nil:
		return Finding{}, p.missing("that %s has no %s", name, dns.Type(rtype))
	}
	if p.use(span); empty {
		return Finding{}, nil
	}
	return Finding{}, lacks(span, name, rtype)
}

// lacks checks that the span, whose owner answers for the name, denies the type.
func lacks(span *Span, name wire.Name, rtype uint16) error {
	var why string
	switch {
	case span.Has(rtype), !span.Chain.Hashed && (rtype == dns.TypeNSEC || rtype == dns.TypeRRSIG):
		why = "lists that type"
	case span.Has(dns.TypeCNAME): // RFC 6840, 4.3
		why = "lists a CNAME"
	case rtype != dns.TypeDS && span.delegates():
		why = "is the parent's, which knows only of a DS"
	case rtype == dns.TypeDS && span.Has(dns.TypeSOA) && !name.IsRoot():
		why = "is the child's, but a DS lies in the parent"
	default:
		return nil
	}
	return Bogus(dns.ExtendedErrorCodeDNSBogus, "the record that denies %s %s %s", name, dns.Type(rtype), why)
}

// Expansion proves that the wildcard under encloser is the best match for the name (RFC 4035, 5.3.4; RFC 5155, 8.8).
func (p *Proof) Expansion(name, encloser wire.Name) (Finding, error) {
	if p.tooCostly() {
		return costly(), nil
	}
	cover := p.absent(Ancestor(name, encloser.Depth()+1))
	if cover == nil {
		return Finding{}, p.missing("that the wildcard is the best match for %s", name)
	}
	p.use(cover)
	return Finding{Insecure: cover.OptOut}, nil
}

// Encloser returns the closest ancestor of a name that is proved not to exist, or nil.
func (p *Proof) Encloser(name wire.Name) wire.Name {
	if p.tooCostly() {
		return nil
	}
	encloser, _ := p.closestEncloser(name)
	return encloser
}

func (p *Proof) tooCostly() bool { return p.chain.Iterations > MaxIterations }

func costly() Finding {
	return Finding{Insecure: true, Extended: wire.Extended(dns.ExtendedErrorCodeUnsupportedNSEC3IterValue)}
}

func (p *Proof) missing(claim string, args ...any) error {
	if p.exhausted {
		return ErrBudget
	}
	return Bogus(dns.ExtendedErrorCodeNSECMissing, "%s gives no proof "+claim, append([]any{p.zone}, args...)...)
}

func (p *Proof) use(span *Span) {
	if !slices.Contains(p.Used, span) {
		p.Used = append(p.Used, span)
	}
}

// position returns nil for a name outside the zone, or once the budget is spent.
func (p *Proof) position(name wire.Name) []byte {
	switch {
	case !name.Within(p.zone):
		return nil
	case !p.chain.Hashed:
		return name
	case p.hashes[string(name)] != nil:
		return p.hashes[string(name)]
	}
	if p.verifier.hashBlocks += p.chain.blocks(name); p.verifier.hashBlocks > maxHashBlocks {
		p.exhausted = true
		return nil
	}
	if p.hashes == nil {
		p.hashes = map[string][]byte{}
	}
	hash := p.chain.Position(name)
	p.hashes[string(name)] = hash
	return hash
}

// find returns the span that matches the name, or else one that covers it and may speak of it.
func (p *Proof) find(name wire.Name) (match, cover *Span) {
	position := p.position(name)
	if position == nil {
		return nil, nil
	}
	for _, span := range p.near(position) {
		switch {
		case bytes.Equal(span.From, position):
			return span, nil
		case !p.chain.Hashed && span.endsZone() && name.Within(span.From):
		case span.covers(position):
			cover = span
		}
	}
	return nil, cover
}

// exists returns the span that shows the name to exist. An empty non-terminal has no
// NSEC of its own: it shows in a span that leads to a name under it.
func (p *Proof) exists(name wire.Name) (span *Span, empty bool) {
	match, cover := p.find(name)
	if cover != nil && !p.chain.Hashed && Below(cover.To, name) {
		return cover, true
	}
	return match, false
}

// absent returns the span that shows that there is nothing at the name or, for NSEC, under it.
func (p *Proof) absent(name wire.Name) *Span {
	_, cover := p.find(name)
	if cover != nil && !p.chain.Hashed && Below(cover.To, name) {
		return nil
	}
	return cover
}

// closestEncloser returns the name's nearest ancestor that exists, and the span that
// denies the name one label longer (RFC 5155, 8.3). Both are nil if that is not proved.
func (p *Proof) closestEncloser(name wire.Name) (encloser wire.Name, cover *Span) {
	if !p.chain.Hashed {
		if cover = p.absent(name); cover == nil {
			return nil, nil
		}
		p.use(cover)
		return slices.MaxFunc([]wire.Name{commonAncestor(name, cover.From), commonAncestor(name, cover.To)},
			func(a, b wire.Name) int { return len(a) - len(b) }), cover
	}
	for encloser = name; encloser.Within(p.zone); encloser = encloser.Parent() {
		match, covering := p.find(encloser)
		if match != nil && cover != nil && !match.endsZone() {
			p.use(match)
			p.use(cover)
			return encloser, cover
		}
		if cover = covering; match != nil || encloser.IsRoot() {
			break
		}
	}
	return nil, nil
}

// Exists reports whether the spans show that the name exists.
func (p *Proof) Exists(name wire.Name) bool {
	if p.tooCostly() {
		return false
	}
	span, _ := p.exists(name)
	return span != nil
}
