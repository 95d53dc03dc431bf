package policy

import (
	"net/netip"

	"github.com/hearthcache/hearth/protocols/dns/wire"
)

// Renumbering rewrites the addresses in answers; the first mapping that fits an address
// applies. As an action it marks the query for that, and the next rule runs.
type Renumbering struct{ Mappings []Mapping }

// Mapping moves the addresses of a subnet, or those of a name.
type Mapping struct {
	From netip.Prefix
	// Owner, if set, takes the place of From.
	Owner wire.Name
	// To replaces as many leading bits as From has or, with Whole or Owner, all.
	To    netip.Addr
	Whole bool
}

// Apply implements Action.
func (r *Renumbering) Apply(q *Query) Step {
	q.Reroute = r
	return Continue
}

// Rewrite changes the data of an A or AAAA record in place, and reports whether it did.
func (r *Renumbering) Rewrite(owner wire.Name, data []byte) bool {
	address, _ := netip.AddrFromSlice(data)
	for i := 0; r != nil && i < len(r.Mappings); i++ {
		m := &r.Mappings[i]
		if m.To.BitLen() != address.BitLen() || !m.From.Contains(address) && string(m.Owner) != string(owner) {
			continue
		}
		bits, wide := m.From.Bits(), m.To.As16()
		if m.Whole || m.Owner != nil {
			bits = address.BitLen()
		}
		for at, to := range wide[len(wide)-len(data):] {
			keep := byte(0xFF >> min(max(bits-8*at, 0), 8))
			data[at] = data[at]&keep | to&^keep
		}
		return true
	}
	return false
}

// Rerouting returns the Renumbering that the entry chooses for an answered query, or nil.
func (e *Entry) Rerouting(q *Query) *Renumbering {
	r, _ := e.match(q).(*Renumbering)
	if r != nil {
		e.count(q)
	}
	return r
}
