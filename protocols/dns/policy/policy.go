// Package policy decides what becomes of a query before the cache is asked:
// whether it is refused, answered on the spot, or forwarded, and to whom.
package policy

import (
	"net/netip"
	"slices"
	"sync/atomic"

	"github.com/hearthcache/hearth/protocols/dns/hints"
	"github.com/hearthcache/hearth/protocols/dns/upstream"
	"github.com/hearthcache/hearth/protocols/dns/wire"
)

// Transport is how a query arrived.
type Transport uint8

// The transports.
const (
	UDP Transport = iota
	TCP
	DoT
	DoH
	Internal
	Transports
)

func (t Transport) String() string { return [...]string{"udp", "tcp", "dot", "doh", "internal"}[t] }

// Query is a client's question and what has been made of it.
type Query struct {
	wire.Query
	// Client and Server are unset for an internal query and on a Unix socket.
	Client, Server netip.AddrPort
	Transport      Transport
	// Stripe differs between readers.
	Stripe int
	Verdict

	// scratch holds an answer made for this query alone.
	scratch []byte
}

// Verdict is what rules decide. An Answer goes before a Group.
type Verdict struct {
	Group  *upstream.Group
	Answer wire.Answer
	// Denied marks an Answer that turns the client down, and Silent one that is not sent.
	Denied, Silent bool
	// Failed says that a rule could not be run.
	Failed  bool
	Options Options
}

// Options change how a query is resolved.
type Options uint8

// The options.
const (
	NoCache Options = 1 << iota
	// AllowLocal exempts the answer from rebinding protection.
	AllowLocal
)

// Detach makes a copy of a query independent of the original.
func (q *Query) Detach() {
	q.Answer, q.scratch = slices.Clone(q.Answer), nil
}

func (q *Query) in(subnet netip.Prefix, byServer bool) bool {
	if byServer {
		return subnet.Contains(q.Server.Addr().WithZone(""))
	}
	return subnet.Contains(q.Client.Addr().WithZone(""))
}

// Step tells a list of rules how to go on after an action.
type Step uint8

// The steps.
const (
	// Continue with the next rule.
	Continue Step = iota
	// Passed exempts the query from the later rules, but for those that forward.
	Passed
	// Routed has set the Group.
	Routed
	// Done has set the Answer.
	Done
)

// Action is what a rule does to a query that it matches.
type Action interface {
	Apply(q *Query) Step
}

// Rule chooses an action. It is called concurrently.
type Rule interface {
	// Match returns nil if the rule does not apply.
	Match(q *Query) Action
	// Reach says what is known of the rule without asking it.
	Reach() Reach
}

// Reach is what a rule can do.
type Reach struct {
	// MayForward is false for a rule that never chooses an upstream, and
	// ForwardsAll is true for one that always does.
	MayForward, ForwardsAll bool
	// SeesClient is true for a rule that may treat clients differently.
	SeesClient bool
}

// Entry is a rule in a list.
type Entry struct {
	rule  Rule
	reach Reach
	// subnet, if valid, limits the entry to those clients or, with byServer, server addresses.
	subnet    netip.Prefix
	byServer  bool
	Suspended atomic.Bool
	counts    [8]struct {
		n atomic.Uint64
		_ [56]byte
	}
}

// NewEntry returns an entry for all clients.
func NewEntry(rule Rule) *Entry { return &Entry{rule: rule, reach: rule.Reach()} }

// NewView returns an entry for the queries from a subnet or, with byServer, to it.
func NewView(subnet netip.Prefix, byServer bool, rule Rule) *Entry {
	return &Entry{rule: rule, reach: rule.Reach(), subnet: subnet, byServer: byServer}
}

// Count returns how many queries the rule has matched.
func (e *Entry) Count() (total uint64) {
	for i := range e.counts {
		total += e.counts[i].n.Load()
	}
	return total
}

func (e *Entry) match(q *Query) Action {
	if e.subnet.IsValid() && !q.in(e.subnet, e.byServer) || e.Suspended.Load() {
		return nil
	}
	return e.rule.Match(q)
}

// List is rules in order.
type List []*Entry

// apply runs the rules up to the first that settles something, and returns those after it.
func (l List) apply(q *Query) (Step, List) {
	for i, entry := range l {
		if action := entry.match(q); action != nil {
			entry.counts[q.Stripe%len(entry.counts)].n.Add(1)
			if step := action.Apply(q); step != Continue {
				return step, l[i+1:]
			}
		}
	}
	return Continue, nil
}

// route returns the group of the first rule that forwards the query. It heeds no
// other rule but, with untilPassed, one that passes it. Of the verdict it changes only Failed.
func (l List) route(q *Query, untilPassed bool) *upstream.Group {
	before := q.Verdict
	for _, entry := range l {
		if !entry.reach.MayForward && !untilPassed {
			continue
		}
		step, action := Continue, entry.match(q)
		if _, observes := action.(Observer); action != nil && !observes {
			step = action.Apply(q)
		}
		group := q.Group
		before.Failed = q.Failed
		if q.Verdict = before; step == Routed {
			return group
		}
		if step == Passed && untilPassed {
			break
		}
	}
	return nil
}

// Policy is all the rules of a config. It does not change once it is in use.
type Policy struct {
	// Clients are served without a view.
	Clients      []netip.Prefix
	Views, Rules List
	// Hints may be nil.
	Hints *hints.Table
	// Fallback takes the queries that no rule forwards. It may be nil.
	Fallback *upstream.Group
	Canned   *Canned
}

// Decide leaves the query with an Answer or a Group.
func (p *Policy) Decide(q *Query) {
	viewed, _ := p.Views.apply(q)
	if viewed == Done {
		return
	}
	if viewed == Continue && !p.serves(q.Client.Addr()) {
		p.Canned.Refuse.Apply(q)
		return
	}
	viewsGroup := q.Group
	ruled, later := p.Rules.apply(q)
	switch {
	case ruled == Done:
		return
	case viewsGroup != nil:
		q.Group = viewsGroup
	case ruled == Passed:
		if q.Group = later.route(q, false); q.Failed {
			Failure{}.Apply(q)
			return
		}
	}
	if p.hint(q) {
		return
	}
	if q.Group == nil && ruled == Continue {
		if special := p.Canned.special.Match(q); special != nil {
			special.Apply(q)
			return
		}
	}
	if q.Group == nil {
		q.Group = p.Fallback
	}
	if q.Group == nil {
		p.Canned.unroutable.Apply(q)
	}
}

// Route decides where the target of a CNAME is looked up, and leaves the rules that
// block or answer to Screen. The result is a hint, a Group, a Failure, or none of them.
func (p *Policy) Route(q *Query) {
	if p.hint(q) {
		return
	}
	if q.Group = p.Views.route(q, true); q.Group == nil {
		q.Group = p.Rules.route(q, false)
	}
	if q.Group == nil && p.Canned.special.Match(q) == nil {
		q.Group = p.Fallback
	}
	if q.Failed {
		Failure{}.Apply(q)
	}
}

// Screen follows Route for a target that an upstream has led to another upstream or
// to a hint, so that a CNAME shows a client nothing that it could not ask for.
// It reports false if the client is not served that name at all.
func (p *Policy) Screen(q *Query) (served bool) {
	routed := q.Verdict
	q.Verdict = Verdict{Options: routed.Options}
	step, _ := p.Views.apply(q)
	if step == Continue && !p.serves(q.Client.Addr()) {
		return false
	}
	if step != Done {
		step, _ = p.Rules.apply(q)
	}
	if step != Done {
		// AllowLocal is not taken over: it is the name asked for that could be rebound.
		routed.Options |= q.Options & NoCache
		q.Verdict = routed
	}
	return true
}

func (p *Policy) hint(q *Query) bool {
	if p.Hints == nil {
		return false
	}
	answer := p.Hints.Answer(q.scratch, q.Name(), q.Type)
	if answer != nil {
		q.Answer, q.scratch = answer, answer
	}
	return answer != nil
}

func (p *Policy) serves(client netip.Addr) bool {
	client = client.WithZone("")
	for _, subnet := range p.Clients {
		if subnet.Contains(client) {
			return true
		}
	}
	return !client.IsValid()
}

// ForwardsAll reports whether some rule forwards whatever reaches it.
func (p *Policy) ForwardsAll() bool {
	return slices.ContainsFunc(p.Rules, func(e *Entry) bool { return e.reach.ForwardsAll })
}

// DependsOnClient reports whether two clients may be routed differently.
func (p *Policy) DependsOnClient() bool {
	return len(p.Views) > 0 || slices.ContainsFunc(p.Rules, func(e *Entry) bool { return e.reach.SeesClient })
}

// PrivateSubnets returns the loopback, private, shared and link-local addresses.
func PrivateSubnets() (subnets []netip.Prefix) {
	for _, text := range []string{
		"127.0.0.0/8", "10.0.0.0/8", "172.16.0.0/12", "192.168.0.0/16", "100.64.0.0/10", "169.254.0.0/16",
		"::1/128", "fc00::/7", "fe80::/10",
	} {
		subnets = append(subnets, netip.MustParsePrefix(text))
	}
	return subnets
}
