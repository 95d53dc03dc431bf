// Package policy decides what becomes of a query before the cache is asked:
// whether it is refused, answered on the spot, or forwarded, and to whom.
package policy

import (
	"net/netip"
	"slices"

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
	DoQ

	// Transports counts those before DoQ.
	//
	// Deprecated: DoQ is the last transport.
	Transports = DoQ
)

func (t Transport) String() string {
	return [...]string{"udp", "tcp", "dot", "doh", "internal", "doq"}[t]
}

// Query is a client's question and what has been made of it.
type Query struct {
	wire.Query
	// Client and Server are unset for an internal query and on a Unix socket.
	Client, Server netip.AddrPort
	Transport      Transport
	// Stripe differs between readers.
	Stripe int
	// Trial marks a query that is only asked about: rules neither count nor log it.
	Trial bool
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
	Failed bool
	// Blocked says that a rule has kept the client from the name, as opposed to turning the client away.
	Blocked bool
	// Exempt says that a rule has passed the name, so that no list blocks its CNAME targets.
	// ExemptInViews says that a view has, which concerns only the lists of views.
	Exempt, ExemptInViews bool
	Options               Options
	// Retuning changes how the resolver asks, and Reroute, if set, the addresses in the reply.
	Retuning Retuning
	Reroute  *Renumbering
	// Rule is the label of the rule that decided, or names what did in its place.
	Rule string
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

// Policy is all the rules of a config. It does not change once it is in use.
type Policy struct {
	// Clients are served without a view.
	Clients      []netip.Prefix
	Views, Rules List
	// Hints may be nil.
	Hints *hints.Table
	// Fallback takes the queries that no rule forwards. It may be nil.
	Fallback *upstream.Group
	// Passed, if set, takes the queries that a rule has passed, in place of the later rules.
	Passed *upstream.Group
	Canned *Canned

	prepared prepared
}

// Decide leaves the query with an Answer or a Group.
func (p *Policy) Decide(q *Query) {
	views, rules := p.views(), p.rules()
	viewed, chooser := views.apply(q)
	if viewed == Done {
		return
	}
	if viewed == Continue && !p.serves(q.Client.Addr()) {
		p.Canned.Refuse.Apply(q)
		q.Rule = "net.dns_clients"
		return
	}
	viewsGroup := q.Group
	ruled, entry := rules.apply(q)
	// A rule for all names says nothing in favour of this one, and may stand behind the lists.
	named := ruled == Passed && !entry.catchAll
	q.Exempt, q.ExemptInViews = named, viewed == Passed && !chooser.catchAll
	switch {
	case ruled == Done:
		return
	case viewsGroup != nil && chooser != nil:
		q.Group, q.Rule = viewsGroup, chooser.Label
	case ruled == Passed && p.Passed != nil:
		q.Group, chooser = p.Passed, entry
	case ruled == Passed:
		if q.Group, chooser = rules.route(q, false); q.Failed {
			Failure{}.Apply(q)
			return
		}
	default:
		chooser = entry
	}
	if p.hint(q) {
		return
	}
	if ruled == Passed && q.Group == nil {
		q.Group = p.Fallback
	}
	if named = named || q.Group != nil && chooser != nil && !chooser.catchAll; !named && p.Canned.special.keeps(q) {
		p.Canned.special.answer(q)
		return
	}
	if q.Group == nil {
		q.Group = p.Fallback
	}
	if q.Group == nil {
		p.Canned.unroutable.Apply(q)
	}
}

func (p *Policy) views() cursor { return cursor{list: p.Views, index: p.prepared.views} }
func (p *Policy) rules() cursor { return cursor{list: p.Rules, index: p.prepared.rules} }

// Route decides where the target of a CNAME is looked up, and leaves the rules that
// block or answer to Screen. The result is a hint, a Group, a Failure, or none of them.
func (p *Policy) Route(q *Query) {
	if p.hint(q) {
		return
	}
	views, rules := p.views(), p.rules()
	group, chooser := views.route(q, true)
	if group == nil {
		if group, chooser = rules.route(q, p.Passed != nil); group == nil && chooser != nil {
			group = p.Passed
		}
	}
	if q.Group = group; (group == nil || chooser.catchAll) && p.Canned.special.keeps(q) {
		q.Group = nil
	} else if group == nil {
		q.Group = p.Fallback
	}
	if q.Failed {
		Failure{}.Apply(q)
	}
}

// BlocksTarget reports whether a blocklist or a policy zone would answer the client
// that asked for the target of a CNAME, no earlier rule having passed or forwarded it.
func (p *Policy) BlocksTarget(q *Query, asked wire.Name) bool {
	lists := func(e *Entry) bool {
		list, isList := e.rule.(targetRule)
		return isList && e.applies(q) && list.listsTarget(q, asked)
	}
	if q.Exempt || !slices.ContainsFunc(p.prepared.lists, lists) {
		return false
	}
	cursors := [...]cursor{p.views(), p.rules()}
	if q.ExemptInViews {
		cursors[0] = cursor{}
	}
	for _, c := range cursors {
		for entry := c.next(q); entry != nil; entry = c.next(q) {
			if step, _ := entry.try(q); step == Done && lists(entry) {
				return true
			} else if step == Passed || step == Routed {
				break
			}
		}
	}
	return false
}

// Screen follows Route for a target that an upstream has led to another upstream or
// to a hint, so that a CNAME shows a client nothing that it could not ask for.
// It reports false if the client is not served that name at all.
func (p *Policy) Screen(q *Query) (served bool) {
	routed := q.Verdict
	q.Verdict = Verdict{Options: routed.Options, Retuning: routed.Retuning}
	views, rules := p.views(), p.rules()
	step, _ := views.apply(q)
	if step == Continue && !p.serves(q.Client.Addr()) {
		return false
	}
	if step != Done {
		step, _ = rules.apply(q)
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
		q.Answer, q.scratch, q.Rule = answer, answer, "hints"
	}
	return answer != nil
}

func (p *Policy) serves(client netip.Addr) bool {
	client = client.WithZone("")
	if many := p.prepared.clients; many != nil {
		return !client.IsValid() || many.matches(client, func(struct{}) bool { return false })
	}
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
	if x := p.prepared.rules; x != nil {
		return len(p.Views) > 0 || x.seesClient
	}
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
