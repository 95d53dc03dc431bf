package policy

import (
	"net/netip"
	"slices"

	"github.com/hearthcache/hearth/protocols/dns/wire"
)

const (
	// A list shorter than minIndexed is searched faster without an index.
	minIndexed = 8
	// A rule with more names than maxIndexedNames is not worth holding twice.
	maxIndexedNames = 1024
	// Views that share their subnet with more than crowdedSubnet others are found by name if they can be.
	crowdedSubnet = 8
	// Each part of an index is more than partRatio times as long as the next, so there are few.
	partRatio = 16
)

// index finds the entries of a long list that might match a query, so that a
// config with a rule for each domain or subnet costs about as much as one rule.
// Each entry's place is either in plain, or under its names, or under its subnet.
type index struct {
	list  List
	plain []int
	// lists are the entries that also apply to CNAME targets.
	lists      List
	seesClient bool

	// The rest is for the entries from start on. earlier has those before, so
	// that a rule added to a running server does not have all indexed again.
	start   int
	earlier *index
	// names has for each name the number of its list in places.
	names            nameTable
	places           [][]int
	clients, servers subnetMap[[]int]
}

// newIndex builds on old if the list starts with the entries of that. It returns nil for a short list.
func newIndex(list List, old *index) *index {
	if len(list) < minIndexed {
		return nil
	}
	if old != nil && !list.startsWith(old.list) {
		old = nil
	}
	if old != nil && len(old.list) == len(list) {
		return old
	}
	for old != nil && len(old.list)-old.start <= partRatio*(len(list)-len(old.list)) {
		old = old.earlier
	}
	x := &index{list: list, earlier: old, places: [][]int{nil}}
	if old != nil {
		x.start, x.plain, x.lists, x.seesClient = len(old.list), slices.Clip(old.plain), slices.Clip(old.lists), old.seesClient
	}
	sharers := map[netip.Prefix]int{}
	for _, entry := range list[x.start:] {
		sharers[entry.subnet]++
	}
	for place := x.start; place < len(list); place++ {
		x.add(place, sharers[list[place].subnet] > crowdedSubnet)
	}
	return x
}

// startsWith need not compare a list that has only been appended to, since one in use does not change.
func (l List) startsWith(start List) bool {
	return len(l) >= len(start) && (&l[0] == &start[0] || slices.Equal(l[:len(start)], start))
}

func (x *index) add(place int, crowded bool) {
	entry := x.list[place]
	if _, isList := entry.rule.(targetRule); isList {
		x.lists = append(x.lists, entry)
	}
	x.seesClient = x.seesClient || entry.reach.SeesClient
	subnet, byServer := entry.subnet, entry.byServer
	if rule, ok := entry.rule.(*inSubnet); ok && !subnet.IsValid() {
		subnet, byServer = rule.subnet, rule.byServer
	}
	names, byName := entry.rule.(*Names)
	switch byName = byName && names.table.count <= maxIndexedNames; {
	case byName && (!subnet.IsValid() || crowded):
		names.table.each(func(name wire.Name, s scope) { x.addName(name, s, place) })
	case !subnet.IsValid():
		x.plain = append(x.plain, place)
	case byServer:
		x.servers.put(subnet, append(x.servers.values[subnet], place))
	default:
		x.clients.put(subnet, append(x.clients.values[subnet], place))
	}
}

func (x *index) addName(name wire.Name, s scope, place int) {
	id := x.names.get(name, s)
	if id == 0 {
		id, x.places = ActionID(len(x.places)), append(x.places, nil)
		x.names.put(name, s, id)
	}
	x.places[id] = append(x.places[id], place)
}

// first returns the least place, from one on, that is under the query's name or addresses.
// It is the length of the list if there is none.
func (x *index) first(q *Query, from int) int {
	least := len(x.list)
	consider := func(places []int) bool {
		if i, _ := slices.BinarySearch(places, from); i < len(places) {
			least = min(least, places[i])
		}
		return true
	}
	for part := x; part != nil && from < len(part.list); part = part.earlier {
		part.names.matches(q.Name(), func(id ActionID) bool { return consider(part.places[id]) })
		part.clients.matches(q.Client.Addr(), consider)
		part.servers.matches(q.Server.Addr(), consider)
	}
	return least
}

// subnetMap finds the subnets that hold an address, with one search for each length of prefix that it has.
type subnetMap[V any] struct {
	values map[netip.Prefix]V
	// lengths are those of IPv4 and of IPv6.
	lengths [2][]int
}

func family(address netip.Addr) int { return address.BitLen() / 128 }

// put takes a masked subnet.
func (m *subnetMap[V]) put(subnet netip.Prefix, value V) {
	if m.values == nil {
		m.values = map[netip.Prefix]V{}
	}
	m.values[subnet] = value
	if lengths := &m.lengths[family(subnet.Addr())]; !slices.Contains(*lengths, subnet.Bits()) {
		*lengths = append(*lengths, subnet.Bits())
	}
}

// matches visits their values until visit returns false, and reports whether it did.
func (m *subnetMap[V]) matches(address netip.Addr, visit func(V) bool) (stopped bool) {
	for _, bits := range m.lengths[family(address)] {
		subnet, _ := address.Prefix(bits) // an address that is not valid gives a subnet that is not held
		if value, held := m.values[subnet]; held && !visit(value) {
			return true
		}
	}
	return false
}

// prepared is what Prepare works out.
type prepared struct {
	views, rules *index
	// clients is nil if they are few.
	clients *subnetMap[struct{}]
	// lists are the entries that also apply to CNAME targets.
	lists List
}

// Prepare must follow the last change to a policy that has long lists or
// blocklists. It takes over from an earlier policy, if given, what is still the same.
func (p *Policy) Prepare(earlier *Policy) {
	var old prepared
	if earlier != nil {
		old = earlier.prepared
	}
	p.prepared = prepared{views: newIndex(p.Views, old.views), rules: newIndex(p.Rules, old.rules)}
	p.prepared.lists = slices.Concat(p.Views.targetLists(p.prepared.views), p.Rules.targetLists(p.prepared.rules))
	if len(p.Clients) > 2*minIndexed {
		p.prepared.clients = &subnetMap[struct{}]{}
		for _, subnet := range p.Clients {
			p.prepared.clients.put(subnet.Masked(), struct{}{})
		}
	}
}

// targetLists returns the entries that also apply to CNAME targets. x is the index of the list, or nil.
func (l List) targetLists(x *index) List {
	if x != nil {
		return x.lists
	}
	return slices.DeleteFunc(slices.Clone(l), func(e *Entry) bool {
		_, isList := e.rule.(targetRule)
		return !isList
	})
}
