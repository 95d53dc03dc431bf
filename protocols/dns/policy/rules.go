package policy

import (
	"net/netip"

	"github.com/hearthcache/hearth/protocols/dns/wire"
)

// Script is an action whose effect cannot be known beforehand.
type Script interface {
	Action
	IsScript()
}

func reachOf(action Action) Reach {
	_, forwards := action.(*forward)
	_, scripted := action.(Script)
	return Reach{MayForward: forwards || scripted, SeesClient: scripted}
}

type all struct{ action Action }

// All matches every query.
func All(action Action) Rule { return &all{action} }

func (a *all) Match(*Query) Action { return a.action }

func (a *all) Reach() Reach {
	reach := reachOf(a.action)
	reach.ForwardsAll = reach.MayForward && !reach.SeesClient
	return reach
}

type tested struct {
	action Action
	test   func(*Query) bool
	reach  Reach
}

// When matches the queries whose name passes a test.
func When(action Action, test func(name wire.Name) bool) Rule {
	return &tested{action, func(q *Query) bool { return test(q.Name()) }, reachOf(action)}
}

func (t *tested) Match(q *Query) Action {
	if t.test(q) {
		return t.action
	}
	return nil
}

func (t *tested) Reach() Reach { return t.reach }

// WhenIn matches the queries from a subnet or, with byServer, to it.
func WhenIn(action Action, subnet netip.Prefix, byServer bool) Rule {
	return &inSubnet{action, subnet.Masked(), byServer}
}

type inSubnet struct {
	action   Action
	subnet   netip.Prefix
	byServer bool
}

func (r *inSubnet) Match(q *Query) Action {
	if q.in(r.subnet, r.byServer) {
		return r.action
	}
	return nil
}

func (r *inSubnet) Reach() Reach {
	return Reach{MayForward: reachOf(r.action).MayForward, SeesClient: true}
}

// matchesAllNames is true of a rule that does not tell names apart.
func matchesAllNames(rule Rule) bool {
	switch rule := rule.(type) {
	case *all, *inSubnet, *sliced:
		return true
	case *Names:
		return rule.table.get(wire.Name{0}, below) != 0
	}
	return false
}

// Names is a rule that gives names, or the names under them, an action each.
type Names struct {
	table   nameTable
	actions []Action
	reach   Reach
}

// NewNames returns a rule that matches nothing yet. It must not change once it is in use.
func NewNames() *Names { return &Names{actions: []Action{nil}} }

// ActionID stands for an action within one Names.
type ActionID uint32

// Register returns the id to add names with.
func (n *Names) Register(action Action) ActionID {
	reach := reachOf(action)
	n.reach.MayForward, n.reach.SeesClient = n.reach.MayForward || reach.MayForward, n.reach.SeesClient || reach.SeesClient
	n.actions = append(n.actions, action)
	return ActionID(len(n.actions) - 1)
}

// AddExact matches the name itself.
func (n *Names) AddExact(name wire.Name, action ActionID) { n.table.put(name, exactly, action) }

// AddBelow matches every name under the name. The closest one decides.
func (n *Names) AddBelow(name wire.Name, action ActionID) { n.table.put(name, below, action) }

// AddTree matches the name and every name under it.
func (n *Names) AddTree(name wire.Name, action ActionID) {
	n.AddExact(name, action)
	n.AddBelow(name, action)
}

// Match implements Rule.
func (n *Names) Match(q *Query) Action { return n.actions[n.table.find(q.Name())] }

// Reach implements Rule.
func (n *Names) Reach() Reach { return n.reach }
