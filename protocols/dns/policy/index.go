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
)

// index finds the entries of a long list that might match a query, so that a
// config with a rule for each domain or subnet costs about as much as one rule.
// Each entry's place is either in plain, or under its names, or under its subnet.
type index struct {
	list  List
	plain []int
	// names has for each name the number of its list in places.
	names            nameTable
	places           [][]int
	clients, servers subnetMap[[]int]
}

// newIndex returns old if that is for the same entries, and nil for a short list.
func newIndex(list List, old *index) *index {
	if len(list) < minIndexed {
		return nil
	}
	if old != nil && slices.Equal(old.list, list) {
		return old
	}
	x := &index{list: list, places: [][]int{nil}}
	sharers := map[netip.Prefix]int{}
	for _, entry := range list {
		sharers[entry.subnet]++
	}
	for place, entry := range list {
		subnet, byServer := entry.subnet, entry.byServer
		if rule, ok := entry.rule.(*inSubnet); ok && !subnet.IsValid() {
			subnet, byServer = rule.subnet, rule.byServer
		}
		names, byName := entry.rule.(*Names)
		switch byName = byName && names.table.count <= maxIndexedNames; {
		case byName && (!subnet.IsValid() || sharers[subnet] > crowdedSubnet):
			names.table.each(func(name wire.Name, s scope) { x.addName(name, s, place) })
		case !subnet.IsValid():
			x.plain = append(x.plain, place)
		case byServer:
			x.servers.put(subnet, append(x.servers.values[subnet], place))
		default:
			x.clients.put(subnet, append(x.clients.values[subnet], place))
		}
	}
	return x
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
	x.names.matches(q.Name(), func(id ActionID) bool { return consider(x.places[id]) })
	x.clients.matches(q.Client.Addr(), consider)
	x.servers.matches(q.Server.Addr(), consider)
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
	// blind is set if no rule treats clients differently.
	blind bool
}

// Prepare must follow the last change to a policy that has long lists or
// blocklists. It takes over from an earlier policy, if given, what is still the same.
func (p *Policy) Prepare(earlier *Policy) {
	var old prepared
	if earlier != nil {
		old = earlier.prepared
	}
	p.prepared = prepared{views: newIndex(p.Views, old.views), rules: newIndex(p.Rules, old.rules)}
	p.prepared.blind = !p.DependsOnClient()
	for _, entry := range slices.Concat(p.Views, p.Rules) {
		if _, isList := entry.rule.(targetRule); isList {
			p.prepared.lists = append(p.prepared.lists, entry)
		}
	}
	if len(p.Clients) > 2*minIndexed {
		p.prepared.clients = &subnetMap[struct{}]{}
		for _, subnet := range p.Clients {
			p.prepared.clients.put(subnet.Masked(), struct{}{})
		}
	}
}
