package remap

import (
	"fmt"
	"strings"
)

// MaxRules is the most rules that a table holds.
const MaxRules = 100_000

const groupCount = 4

// Table finds the rule for a request. It never changes.
type Table struct {
	rules  []*Rule
	groups [groupCount]group
}

// group holds the rules that have one turn in matching, each list in file order.
type group struct {
	byHost            map[string][]*Rule
	patterns, anyHost []*Rule
}

// NewTable takes over the rules. A rule that is in two tables must have the same place in both.
func NewTable(rules []*Rule) *Table {
	t := &Table{rules: rules}
	for _, r := range rules {
		switch g := &t.groups[r.Kind.group()]; {
		case r.pattern != nil:
			g.patterns = append(g.patterns, r)
		case r.From.Host == "":
			g.anyHost = append(g.anyHost, r)
		case g.byHost == nil:
			g.byHost = map[string][]*Rule{r.From.Host: {r}}
		default:
			g.byHost[r.From.Host] = append(g.byHost[r.From.Host], r)
		}
	}
	return t
}

// Rules returns the rules in the order given.
func (t *Table) Rules() []*Rule { return t.rules }

// Match returns the rule for a URL asked for on a listening port, or nil.
func (t *Table) Match(u URL, listeningPort int) *Rule {
	received := u
	received.Port = listeningPort
	if r := t.groups[MapByListener.group()].match(&received); r != nil {
		return r
	}
	if r := t.groups[Map.group()].match(&u); r != nil {
		return r
	}
	return t.groups[Redirect.group()].match(&u)
}

// Reverses reports whether Reverse can change anything.
func (t *Table) Reverses() bool { return len(t.groups[Reverse.group()].byHost) > 0 }

// Reverse returns the public form of a URL in an origin's response.
func (t *Table) Reverse(location string) string {
	address, fragment, hasFragment := strings.Cut(location, "#")
	u, err := ParseURL(address)
	if err != nil {
		return location
	}
	r := t.groups[Reverse.group()].match(&u)
	switch {
	case r == nil:
		return location
	case hasFragment:
		return r.Rewrite(u) + "#" + fragment
	}
	return r.Rewrite(u)
}

func (g *group) match(u *URL) *Rule {
	found := firstMatch(g.byHost[u.Host], u)
	if r := firstMatch(g.patterns, u); r != nil && (found == nil || r.index < found.index) {
		return r
	}
	if found != nil {
		return found
	}
	return firstMatch(g.anyHost, u)
}

func firstMatch(rules []*Rule, u *URL) *Rule {
	for _, r := range rules {
		if strings.HasPrefix(u.Path, r.From.Path) && r.Covers(*u) {
			return r
		}
	}
	return nil
}

// List collects rules for a table. The zero List is empty.
type List struct {
	rules []*Rule
	taken map[string]bool
}

// Add appends a rule that is in no other list, unless an earlier one has its FROM.
func (l *List) Add(r *Rule) error {
	if len(l.rules) == MaxRules {
		return fmt.Errorf("there may be at most %d rules", MaxRules)
	}
	if l.taken[r.identity()] {
		return fmt.Errorf("an earlier rule already has FROM %s", r.Name())
	}
	if l.taken == nil {
		l.taken = map[string]bool{}
	}
	r.index = len(l.rules)
	l.rules, l.taken[r.identity()] = append(l.rules, r), true
	return nil
}

// Truncate drops every rule after the first count.
func (l *List) Truncate(count int) {
	for _, r := range l.rules[count:] {
		delete(l.taken, r.identity())
	}
	l.rules = l.rules[:count:count]
}

// Rules returns the rules so far. Later changes to the list leave the result alone.
func (l *List) Rules() []*Rule { return l.rules[:len(l.rules):len(l.rules)] }
