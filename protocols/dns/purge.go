package dns

import (
	"fmt"
	"maps"
	"slices"
	"strings"

	"github.com/hearthcache/hearth/engine"
	"github.com/hearthcache/hearth/protocols/dns/wire"
)

// A pattern reads "exact" or "below", a type or "*", and then names. A purge is
// always a pattern, since a name has a key for each type, set of flags and upstream.
const (
	patternExact, patternBelow, anyType = "exact", "below", "*"
	namesPerPattern                     = 200
)

// Select implements engine.Origin. It includes the names whose answers lead by
// CNAME to what is selected, since those hold its records too.
func (o origin) Select(selector engine.Selector) ([]engine.Purge, error) {
	name, err := wire.ParseName(selector.Name)
	if err != nil {
		return nil, err
	}
	scope, kind := patternExact, anyType
	if selector.Below {
		scope = patternBelow
	}
	if selector.Kind != "" {
		qtype, err := wire.ParseType(selector.Kind)
		if err != nil {
			return nil, err
		}
		kind = fmt.Sprint(qtype)
	}
	purge := func(scope string, names ...string) engine.Purge {
		return engine.Purge{Kind: engine.PurgePattern, Text: scope + " " + kind + " " + strings.ReplaceAll(strings.Join(names, " "), `\ `, `\032`)}
	}
	purges := []engine.Purge{purge(scope, name.String())}
	selected := func(n wire.Name) bool { return (selector.Below || len(n) == len(name)) && n.Within(name) }
	for aliases := range slices.Chunk(o.aliasesOf(selected), namesPerPattern) {
		purges = append(purges, purge(patternExact, aliases...))
	}
	return purges, nil
}

// aliasesOf returns the cached names that are not selected but lead to one that is.
func (o origin) aliasesOf(selected func(wire.Name) bool) []string {
	var q wire.Query
	var reply wire.Reply
	var target [wire.MaxName]byte
	aliases := map[string]bool{}
	for entry := range o.cache.Entries() {
		question, _, err := parseKey(entry.Key())
		if err != nil || !wire.Answer(entry.Value()).Has(wire.Aliased) || selected(question.Name) {
			continue
		}
		q.SetQuestion(question.Name, question.Type, question.Class)
		var valid bool
		if reply, valid = q.Reply(reply, entry.Value(), 0); valid {
			reply.Aliases(&target, func(name wire.Name) bool {
				if selected(name) {
					aliases[question.Name.String()] = true
				}
				return true
			})
		}
	}
	return slices.Sorted(maps.Keys(aliases))
}

// Matcher implements engine.Origin.
func (origin) Matcher(pattern string) (test func(key []byte) bool, err error) {
	words := strings.Fields(pattern)
	if len(words) < 3 || words[0] != patternExact && words[0] != patternBelow {
		return nil, fmt.Errorf("%q is not a pattern of DNS names", pattern)
	}
	below, allTypes, names := words[0] == patternBelow, words[1] == anyType, map[string]bool{}
	for _, word := range words[2:] {
		name, err := wire.ParseName(word)
		if err != nil {
			return nil, err
		}
		names[string(name)] = true
	}
	var qtype uint16
	if !allTypes {
		qtype, err = wire.ParseType(words[1])
	}
	return func(key []byte) bool {
		question, _, err := parseKey(key)
		if err != nil || !allTypes && question.Type != qtype {
			return false
		}
		name := question.Name
		for below && !name.IsRoot() && !names[string(name)] {
			name = name.Parent()
		}
		return names[string(name)]
	}, err
}
