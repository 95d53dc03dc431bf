package policy

import (
	"iter"
	"net/netip"

	"github.com/hearthcache/hearth/protocols/dns/wire"
)

// onlyAction returns the action of a rule that has just one, and goes by nothing but the name. Otherwise it is nil.
func onlyAction(rule Rule) Action {
	switch rule := rule.(type) {
	case *all:
		return rule.action
	case *Names:
		if len(rule.actions) == 2 {
			return rule.actions[1]
		}
	}
	return nil
}

// settles is true of an action after which no later rule blocks or answers.
func settles(action Action) bool {
	switch action.(type) {
	case *respond, *forward, pass:
		return true
	}
	return false
}

// coverage is what the rules so far settle for certain.
type coverage struct {
	// entries has the rule of each number in names.
	entries []*Entry
	names   nameTable
	// clients and servers have the views that settle all the queries of a subnet.
	clients, servers subnetMap[*Entry]
	// mayPass is set once a rule may pass queries, which then reach every later rule that forwards.
	mayPass bool
}

// Unreachable yields each rule that no query can reach, with an earlier one that takes its queries.
// It leaves out those that only repeat what that one does.
func (l List) Unreachable() iter.Seq2[*Entry, *Entry] {
	return func(yield func(*Entry, *Entry) bool) {
		c := coverage{entries: []*Entry{nil}}
		for _, entry := range l {
			if entry.Suspended.Load() {
				continue
			}
			if earlier := c.covers(entry); earlier != nil && c.hides(earlier, entry) && !yield(entry, earlier) {
				return
			}
			c.add(entry)
		}
	}
}

func (c *coverage) hides(earlier, entry *Entry) bool {
	first, second := onlyAction(earlier.rule), onlyAction(entry.rule)
	if a, ok := first.(*forward); ok {
		b, ok := second.(*forward)
		return !ok || a.group != b.group
	}
	// settles has made sure that first can be compared.
	return first != second && (entry.subnet.IsValid() || !entry.reach.MayForward || !c.mayPass)
}

func isForward(entry *Entry) bool {
	_, forwards := onlyAction(entry.rule).(*forward)
	return forwards
}

func (c *coverage) subnets(entry *Entry) *subnetMap[*Entry] {
	if entry.byServer {
		return &c.servers
	}
	return &c.clients
}

// covers returns an earlier rule that settles the entry's queries, if all of them are settled.
func (c *coverage) covers(entry *Entry) (earlier *Entry) {
	if entry.subnet.IsValid() {
		c.subnets(entry).matches(entry.subnet.Addr(), func(view *Entry) bool {
			if view.subnet.Bits() <= entry.subnet.Bits() {
				earlier = view
			}
			return earlier == nil
		})
		return earlier
	}
	names, byName := entry.rule.(*Names)
	if everything := c.entries[c.names.get(wire.Name{0}, below)]; everything != nil || !byName || c.names.count == 0 {
		return everything
	}
	all := true
	names.table.each(func(name wire.Name, s scope) {
		id := c.names.get(name, s)
		for ; id == 0 && !name.IsRoot(); id = c.names.get(name, below) {
			name = name.Parent()
		}
		// A rule that answers is the weaker cover, since a query that has passed goes on beyond it.
		if all = all && id != 0; earlier == nil || isForward(earlier) {
			earlier = c.entries[id]
		}
	})
	if !all {
		return nil
	}
	return earlier
}

func (c *coverage) add(entry *Entry) {
	action := onlyAction(entry.rule)
	switch action.(type) {
	case *respond, *forward, *flags, *localData, Observer:
	default:
		c.mayPass = true
	}
	names, byName := entry.rule.(*Names)
	id := ActionID(len(c.entries))
	switch {
	case !settles(action):
	case entry.subnet.IsValid():
		if subnets := c.subnets(entry); entry.catchAll && subnets.values[entry.subnet] == nil {
			subnets.put(entry.subnet, entry)
		}
	case !byName:
		c.claim(wire.Name{0}, below, id)
	case names.table.count <= maxIndexedNames:
		names.table.each(func(name wire.Name, s scope) { c.claim(name, s, id) })
	}
	c.entries = append(c.entries, entry)
}

// claim keeps the first rule for a name, but that one which forwards goes before one which only passes.
func (c *coverage) claim(name wire.Name, s scope, id ActionID) {
	if first := c.entries[c.names.get(name, s)]; first == nil || onlyAction(first.rule) == Action(pass{}) {
		c.names.put(name, s, id)
	}
}

// MayAdmit reports whether the entry is a view that may pass or forward the queries of clients outside the subnets.
func (e *Entry) MayAdmit(known []netip.Prefix) bool {
	for _, subnet := range known {
		if !e.byServer && subnet.Bits() <= e.subnet.Bits() && subnet.Contains(e.subnet.Addr()) {
			return false
		}
	}
	switch onlyAction(e.rule).(type) {
	case *respond, *flags, Observer:
		return false
	}
	_, isList := e.rule.(targetRule)
	return !isList
}
