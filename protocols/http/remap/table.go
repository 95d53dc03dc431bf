package remap

import (
	"fmt"
	"iter"
	"net/netip"
	"strings"
)

// MaxRules is the most rules that a table holds.
const MaxRules = 100_000

const groupCount = 4

// Table finds the rule for a request. It never changes.
type Table struct {
	rules  []*Rule
	groups groups
	// restricted are the rules with a filter. Only if there are any is decoded filled in, which has all rules by their decoded paths.
	restricted []*Rule
	decoded    groups
}

type groups [groupCount]group

// group holds the rules that have one turn in matching.
type group struct {
	// byHost and anyHost are by path, and patterns by the fixed ending of the host.
	byHost            map[string]*index
	anyHost, patterns index
	decoded           bool
}

// NewTable takes over the rules. A rule that is in two tables must have the same place in both.
func NewTable(rules []*Rule) *Table {
	t := &Table{rules: rules}
	for _, r := range rules {
		if t.groups[r.Kind.group()].add(r); r.Filter.restricts() {
			t.restricted = append(t.restricted, r)
		}
	}
	if t.restricted != nil {
		for _, r := range rules {
			g := &t.decoded[r.Kind.group()]
			g.decoded = true
			g.add(r)
		}
	}
	return t
}

func (g *group) pathOf(r *Rule) string {
	if g.decoded && !isPlain(r.From.Path) {
		return keepsDots.of(r.From.Path)
	}
	return r.From.Path
}

func (g *group) add(r *Rule) {
	switch host := r.From.Host; {
	case r.pattern != nil:
		g.patterns.add(fixedEnding(r.pattern), r)
	case host == "":
		g.anyHost.add(g.pathOf(r), r)
	default:
		if g.byHost == nil {
			g.byHost = map[string]*index{}
		}
		if g.byHost[host] == nil {
			g.byHost[host] = &index{}
		}
		g.byHost[host].add(g.pathOf(r), r)
	}
}

// Rules returns the rules in the order given.
func (t *Table) Rules() []*Rule { return t.rules }

// Match returns the rule for a URL asked for on a listening port, or nil.
func (t *Table) Match(u URL, listeningPort int) *Rule { return t.groups.match(u, listeningPort) }

func (g *groups) match(u URL, listeningPort int) *Rule {
	received := u
	received.Port = listeningPort
	if r := g[MapByListener.group()].match(&received); r != nil {
		return r
	}
	if r := g[Map.group()].match(&u); r != nil {
		return r
	}
	return g[Redirect.group()].match(&u)
}

// MatchFirst is Match for a request that is offered to the rules under several schemes in turn. A
// rule for any scheme takes only the last offer. It also returns the place of the one that was taken.
func (t *Table) MatchFirst(offers []URL, listeningPort int) (*Rule, int) {
	return t.groups.matchFirst(offers, offers[0].Path, listeningPort)
}

func (g *groups) matchFirst(offers []URL, path string, listeningPort int) (*Rule, int) {
	for place, u := range offers {
		u.Path = path
		if r := g.match(u, listeningPort); r != nil && (r.From.Scheme != "" || place == len(offers)-1) {
			return r, place
		}
	}
	return nil, 0
}

// Allows reports whether a request may use the rule that MatchFirst gave. The path reaches the origin as
// the client spelt it, so it must also pass the filter of any rule that the origin may take it to be under.
func (t *Table) Allows(matched *Rule, offers []URL, listeningPort int, method string, client netip.Addr) bool {
	if t.restricted == nil {
		return true
	}
	if !matched.Filter.Allows(method, client) {
		return false
	}
	path, _, _ := strings.Cut(offers[0].Path, "?")
	for read := range readings(path) {
		if r, _ := t.decoded.matchFirst(offers, read, listeningPort); r != nil && !r.Filter.Allows(method, client) {
			return false
		}
	}
	return !matched.Forwards() || !t.climbsIntoFilter(matched, path, method, client)
}

// climbsIntoFilter reports whether .. takes a rewritten path out of its rule's TO, and into that of a rule that refuses the request.
func (t *Table) climbsIntoFilter(matched *Rule, path, method string, client netip.Addr) bool {
	if isPlain(path) && !strings.HasPrefix(path[len(matched.From.Path):], ".") {
		return false
	}
	own := keepsDots.of(matched.To[0].Path)
	for target := range readings(string(matched.AppendTarget(nil, path))) {
		if strings.HasPrefix(target, own) {
			continue
		}
		for _, r := range t.restricted {
			to := r.To[0]
			if to.Authority == matched.To[0].Authority && strings.HasPrefix(target, keepsDots.of(to.Path)) && !r.Filter.Allows(method, client) {
				return true
			}
		}
	}
	return false
}

// Hidden visits each rule that no request can reach, with the rule that takes all its requests.
func (t *Table) Hidden() iter.Seq2[*Rule, *Rule] {
	return func(yield func(hidden, by *Rule) bool) {
		for _, r := range t.rules {
			if by := t.hider(r); by != nil && !yield(r, by) {
				return
			}
		}
	}
}

// hider asks which rule FROM itself would match. Where FROM leaves something open, only a rule that also does can.
func (t *Table) hider(r *Rule) *Rule {
	own := r.Kind.group()
	for turn := range own + 1 {
		u := r.From
		if turn != own && r.Kind == Reverse {
			continue
		} else if turn != own && turn == MapByListener.group() {
			u.Port = 0 // it compares another port
		}
		g := &t.groups[turn]
		var by *Rule
		if u.Host != "" && r.pattern == nil {
			by = g.match(&u)
		} else if by = g.samePattern(r, &u); by == nil {
			by = g.first(&g.anyHost, u.Path, false, &u, nil)
		}
		if by != nil && by != r {
			return by
		}
	}
	return nil
}

// samePattern returns the first rule with the pattern of r that fits the rest of the URL.
func (g *group) samePattern(r *Rule, u *URL) *Rule {
	if r.pattern == nil {
		return nil
	}
	for _, other := range g.patterns.byText[fixedEnding(r.pattern)] {
		from := &other.From
		if from.Host == u.Host && from.Scheme == u.Scheme && from.Port == u.Port && strings.HasPrefix(u.Path, from.Path) {
			return other
		}
	}
	return nil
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

func (g *group) match(u *URL) (found *Rule) {
	if paths := g.byHost[u.Host]; paths != nil {
		found = g.first(paths, u.Path, false, u, nil)
	}
	if found = g.first(&g.patterns, u.Host, true, u, found); found != nil {
		return found
	}
	return g.first(&g.anyHost, u.Path, false, u, nil)
}

// first returns the earliest of found and the candidates in an index that fit the URL.
func (g *group) first(x *index, subject string, fromEnd bool, u *URL, found *Rule) *Rule {
	for rules := range x.candidates(subject, fromEnd) {
		for _, r := range rules {
			if found != nil && found.index < r.index {
				break
			}
			if (!fromEnd || strings.HasPrefix(u.Path, g.pathOf(r))) && r.Covers(*u) {
				found = r
				break
			}
		}
	}
	return found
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
