package policy

import (
	"net/netip"
	"sync/atomic"

	"github.com/miekg/dns"

	"github.com/hearthcache/hearth/protocols/dns/upstream"
	"github.com/hearthcache/hearth/protocols/dns/wire"
)

// Entry is a rule in a list.
type Entry struct {
	// Label says which rule this is, in logs and explanations. It must not change once the entry is in use.
	Label string
	rule  Rule
	reach Reach
	// subnet, if valid, limits the entry to those clients or, with byServer, server addresses.
	subnet   netip.Prefix
	byServer bool
	// catchAll is set if the rule matches every name, and so has not named the one that is asked for.
	catchAll  bool
	Suspended atomic.Bool
	// counts are made at the first match, since most rules of a long list never have one.
	counts atomic.Pointer[stripedCount]
}

type stripedCount [8]struct {
	n atomic.Uint64
	_ [56]byte
}

// NewEntry returns an entry for all clients.
func NewEntry(rule Rule) *Entry { return NewView(netip.Prefix{}, false, rule) }

// NewView returns an entry for the queries from a subnet or, with byServer, to it.
func NewView(subnet netip.Prefix, byServer bool, rule Rule) *Entry {
	return &Entry{rule: rule, reach: rule.Reach(), subnet: subnet.Masked(), byServer: byServer, catchAll: matchesAllNames(rule)}
}

// Count returns how many queries the rule has matched.
func (e *Entry) Count() (total uint64) {
	if counts := e.counts.Load(); counts != nil {
		for i := range counts {
			total += counts[i].n.Load()
		}
	}
	return total
}

func (e *Entry) count(q *Query) {
	if e.counts.Load() == nil {
		e.counts.CompareAndSwap(nil, new(stripedCount))
	}
	counts := e.counts.Load()
	counts[q.Stripe%len(counts)].n.Add(1)
}

func (e *Entry) applies(q *Query) bool {
	return (!e.subnet.IsValid() || q.in(e.subnet, e.byServer)) && !e.Suspended.Load()
}

func (e *Entry) match(q *Query) Action {
	if !e.applies(q) {
		return nil
	}
	return e.rule.Match(q)
}

// List is rules in order.
type List []*Entry

// cursor goes through the entries of a list that might match one query, in order.
type cursor struct {
	list  List
	index *index // nil for a short list
	at    int
	// indexed is the next place that the index has for the query, if that is at or after at.
	// plain counts the entries passed among those that are not in the index.
	indexed, plain int
}

// next returns nil at the end.
func (c *cursor) next(q *Query) *Entry {
	if x := c.index; x != nil {
		if c.at == 0 || c.indexed < c.at {
			c.indexed = x.first(q, c.at)
		}
		if c.at = c.indexed; c.plain < len(x.plain) && x.plain[c.plain] < c.indexed {
			c.at = x.plain[c.plain]
			c.plain++
		}
	}
	if c.at >= len(c.list) {
		return nil
	}
	c.at++
	return c.list[c.at-1]
}

// apply runs the rules up to the first that settles something, and returns that one.
func (c *cursor) apply(q *Query) (Step, *Entry) {
	for entry := c.next(q); entry != nil; entry = c.next(q) {
		if action := entry.match(q); action != nil {
			if !q.Trial {
				entry.count(q)
			} else if _, observes := action.(Observer); observes {
				continue
			}
			if step := action.Apply(q); step != Continue {
				q.Rule, q.Blocked = entry.Label, step == Done && entry.blocks(q)
				return step, entry
			}
		}
	}
	return Continue, nil
}

// blocks reports whether the answer that the entry has given counts as blocking the name.
func (e *Entry) blocks(q *Query) bool {
	if _, isList := e.rule.(targetRule); isList {
		return !q.Failed && wire.FlagsOf(q.Answer)&wire.TC == 0
	}
	return q.Denied && !q.Failed && (!e.catchAll || q.Answer.Rcode() == dns.RcodeNameError)
}

// try returns what the entry would do with the query. Of the verdict it changes only Failed.
func (e *Entry) try(q *Query) (step Step, group *upstream.Group) {
	before, action := q.Verdict, e.match(q)
	if _, observes := action.(Observer); action != nil && !observes {
		step = action.Apply(q)
	}
	group, before.Failed = q.Group, q.Failed
	q.Verdict = before
	return step, group
}

// route returns the first rule that forwards the query, and its group. It heeds no
// other rule but, with untilPassed, one that passes it, which it returns with no group.
func (c *cursor) route(q *Query, untilPassed bool) (*upstream.Group, *Entry) {
	for entry := c.next(q); entry != nil; entry = c.next(q) {
		if !entry.reach.MayForward && !untilPassed {
			continue
		}
		if step, group := entry.try(q); step == Routed {
			return group, entry
		} else if step == Passed && untilPassed {
			return nil, entry
		}
	}
	return nil, nil
}
