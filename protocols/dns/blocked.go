package dns

import (
	"bytes"
	"cmp"
	"hash/maphash"
	"slices"
	"sync"

	"github.com/hearthcache/hearth/engine"
	"github.com/hearthcache/hearth/protocols/dns/wire"
)

const blockedSlots = 1024

// blockedTable finds the names that are blocked most, in fixed memory. Each slot holds
// one name; another that falls there takes one from its count, and its place at zero.
// So a name that is rarely blocked does not stay, and counts are lower bounds.
type blockedTable struct {
	seed  maphash.Seed
	slots [blockedSlots]struct {
		mu sync.Mutex
		blockedName
	}
}

type blockedName struct {
	count uint64
	rule  string
	name  [wire.MaxName]byte
}

// noteBlocked never waits: a query that finds its slot in use is left out of the table.
func (x *exchange) noteBlocked() {
	s, name := x.server, x.query.Name()
	s.stats.blocked.Count(&x.req)
	table := s.blocked.Load()
	if table == nil {
		table = &blockedTable{seed: maphash.MakeSeed()}
		s.blocked.CompareAndSwap(nil, table)
	}
	slot := &table.slots[maphash.Bytes(table.seed, name)%blockedSlots]
	if !slot.mu.TryLock() {
		return
	}
	defer slot.mu.Unlock()
	if slot.count > 0 && !bytes.HasPrefix(slot.name[:], name) { // no name is a prefix of another
		slot.count--
		return
	}
	copy(slot.name[:], name)
	slot.count, slot.rule = slot.count+1, x.query.Rule
}

// ForgetBlocked empties the table of the names that are blocked most.
func (s *Server) ForgetBlocked() { s.blocked.Store(nil) }

// BlockedNames gives the dashboard so many of the names that are blocked most, each with its last rule.
func (o origin) BlockedNames(most int) (records []engine.Value) {
	table := o.blocked.Load()
	if table == nil {
		return nil
	}
	var names []*blockedName
	for i := range table.slots {
		slot := &table.slots[i]
		slot.mu.Lock()
		if slot.count > 0 {
			names = append(names, new(slot.blockedName))
		}
		slot.mu.Unlock()
	}
	slices.SortFunc(names, func(a, b *blockedName) int { return cmp.Compare(b.count, a.count) })
	for _, b := range names[:min(most, len(names))] {
		records = append(records, engine.Record(
			engine.Field{Name: "name", Value: engine.Text(wire.Name(b.name[:wire.NameLength(b.name[:])]).String())},
			engine.Field{Name: "queries", Value: engine.Number(b.count)}, engine.Field{Name: "rule", Value: engine.Text(b.rule)}))
	}
	return records
}
