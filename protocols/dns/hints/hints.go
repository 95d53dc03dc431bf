// Package hints answers for names with fixed addresses, as a hosts file lists them.
package hints

import (
	"bytes"
	"errors"
	"fmt"
	"iter"
	"maps"
	"net/netip"
	"slices"

	"github.com/miekg/dns"

	"github.com/hearthcache/hearth/protocols/dns/wire"
)

// maxAddresses keeps a name's answer within a message.
const maxAddresses = 1000

// Table holds hints. One that is in use must not change: change a Clone.
type Table struct {
	TTL uint32
	// NoData makes a hinted name have no records but its hints.
	NoData bool

	addresses map[string][]netip.Addr
	pointers  map[string]wire.Name // by reverse name
	empty     wire.Answer
}

// NewTable returns a table with no hints.
func NewTable() *Table {
	const defaultTTL = 5
	return &Table{
		TTL: defaultTTL, NoData: true, addresses: map[string][]netip.Addr{}, pointers: map[string]wire.Name{},
		empty: wire.Empty(0, dns.RcodeSuccess, 0),
	}
}

// Clone returns a table that can change apart from t.
func (t *Table) Clone() *Table {
	clone := *t
	clone.addresses, clone.pointers = maps.Clone(t.addresses), maps.Clone(t.pointers)
	return &clone
}

// Add gives the name one more address, and makes the address point back to it.
func (t *Table) Add(name wire.Name, address netip.Addr) error {
	if err := t.addAddress(name, address); err != nil {
		return err
	}
	if !address.IsUnspecified() { // which is how a hosts file blocks a name
		t.pointers[reverseName(address.WithZone(""))] = name
	}
	return nil
}

func (t *Table) addAddress(name wire.Name, address netip.Addr) error {
	address = address.WithZone("")
	if known := t.addresses[string(name)]; !slices.Contains(known, address) {
		if len(known) == maxAddresses {
			return fmt.Errorf("%s has more than %d addresses", name, maxAddresses)
		}
		t.addresses[string(name)] = append(slices.Clip(known), address)
	}
	return nil
}

// Merge adds all the hints of other.
func (t *Table) Merge(other *Table) (err error) {
	for name, addresses := range other.addresses {
		if t.addresses[name] == nil {
			t.addresses[name] = addresses
			continue
		}
		for _, address := range addresses {
			err = errors.Join(err, t.addAddress(wire.Name(name), address))
		}
	}
	maps.Copy(t.pointers, other.pointers)
	return err
}

// Delete takes one address from the name or, if it is not valid, all of them.
// It reports whether there was any.
func (t *Table) Delete(name wire.Name, address netip.Addr) bool {
	known := t.addresses[string(name)]
	var kept []netip.Addr
	for _, a := range known {
		if address.IsValid() && a != address {
			kept = append(kept, a)
		} else if reverse := reverseName(a); bytes.Equal(t.pointers[reverse], name) {
			delete(t.pointers, reverse)
		}
	}
	if t.addresses[string(name)] = kept; kept == nil {
		delete(t.addresses, string(name))
	}
	return len(kept) < len(known)
}

// Addresses returns the name's addresses, which the caller must not change.
func (t *Table) Addresses(name wire.Name) []netip.Addr { return t.addresses[string(name)] }

// Names visits the names that have addresses.
func (t *Table) Names() iter.Seq[wire.Name] {
	return func(yield func(wire.Name) bool) {
		for name := range t.addresses {
			if !yield(wire.Name(name)) {
				return
			}
		}
	}
}

// Answer writes the hinted answer over buffer, or returns nil if there is none.
func (t *Table) Answer(buffer []byte, name wire.Name, qtype uint16) wire.Answer {
	if qtype == dns.TypePTR {
		if target := t.pointers[string(name)]; target != nil {
			return wire.Answer(append(buffer[:0], t.empty...)).With(wire.AnswerSection, wire.Record{Type: qtype, TTL: t.TTL, Data: target})
		}
		return nil
	}
	addresses := t.addresses[string(name)]
	if addresses == nil {
		return nil
	}
	answer := wire.Answer(append(buffer[:0], t.empty...))
	for _, address := range addresses {
		if address.Is4() && qtype == dns.TypeA || address.Is6() && qtype == dns.TypeAAAA {
			data := address.As16()
			answer = answer.With(wire.AnswerSection, wire.Record{Type: qtype, TTL: t.TTL, Data: data[len(data)-address.BitLen()/8:]})
		}
	}
	if wire.AnswerCount(answer) == 0 && !t.NoData {
		return nil
	}
	return answer
}

func reverseName(address netip.Addr) string {
	// Neither can fail for a valid address.
	text, _ := dns.ReverseAddr(address.String())
	name, _ := wire.ParseName(text)
	return string(name)
}
