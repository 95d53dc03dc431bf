package predict

import (
	"cmp"
	"errors"
	"math"
	"slices"

	"github.com/hearthcache/hearth/engine"
)

// nameMatcher finds the records that a user means by a domain, Redis key or URL, of whatever type or variant.
type nameMatcher struct {
	origin engine.Origin
	// names holds the name as given, and as the origin spells it. keys are those of its usual requests.
	names, keys []string
}

func newNameMatcher(origin engine.Origin, name string) nameMatcher {
	m := nameMatcher{origin: origin, names: []string{name}}
	recipes, _ := origin.Locate(name, "") // it fails for a name of another protocol, and for a URL that has lost its rule
	for _, recipe := range recipes {
		spelt, _ := origin.Describe(recipe)
		m.names, m.keys = append(m.names, spelt), append(m.keys, recipe.Key)
	}
	return m
}

func (m nameMatcher) matches(r *record) bool {
	name, _ := m.origin.Describe(r.recipe)
	return slices.Contains(m.names, name) || slices.Contains(m.keys, r.recipe.Key)
}

// forget is predict.forget([name]). It returns the number of records that it removed.
func (m *module) forget(args []engine.Value) (engine.Value, error) {
	all := len(args) == 0 || args[0].Kind() == engine.NilValue
	if !all && args[0].Kind() != engine.TextValue {
		return engine.Value{}, errors.New("the name must be a domain, a Redis key or a URL, as a string")
	}
	count := 0
	for _, p := range m.planners {
		if all {
			count += p.forgetAll()
		} else if origin := p.cache.Origin(); origin != nil {
			count += p.forgetName(newNameMatcher(origin, args[0].Text()))
		}
	}
	return engine.Number(count), nil
}

// forgetAll keeps the budget and the success rates, which name nothing.
func (p *planner) forgetAll() (count int) {
	p.mu.Lock()
	defer p.mu.Unlock()
	if p.timer != nil {
		p.catchUp() // or a request that is still waiting to be learnt would bring its name back
	}
	count = len(p.history.records)
	p.history, p.ghosts = history{}, nil
	clear(p.clients.sessions)
	return count
}

func (p *planner) forgetName(name nameMatcher) (count int) {
	p.mu.Lock()
	defer p.mu.Unlock()
	if p.timer != nil {
		p.catchUp()
	}
	keys := map[uint64]bool{}
	for _, key := range name.keys {
		keys[p.cache.Hash(key)] = true
		p.ghosts.take(p.cache.Hash(key))
	}
	for _, r := range p.history.records {
		if name.matches(r) {
			keys[r.key] = true
			p.history.remove(r)
			count++
		}
	}
	for _, r := range p.history.records {
		r.successors.remove(func(next successor) bool { return keys[next.key] })
	}
	return count
}

// listFollows is predict.follows(name).
func (m *module) listFollows(args []engine.Value) (engine.Value, error) {
	if len(args) == 0 || args[0].Kind() != engine.TextValue {
		return engine.Value{}, errors.New("give a domain, a Redis key or a URL, as a string")
	}
	var list []engine.Value
	for _, p := range m.planners {
		if origin := p.cache.Origin(); origin != nil {
			name := newNameMatcher(origin, args[0].Text())
			p.withCurrentState(func() {
				for _, r := range p.history.wakeQueue.records() {
					if len(r.successors.list) > 0 && name.matches(r) {
						list = append(list, p.describeSuccessors(origin, r)...)
					}
				}
			})
		}
	}
	slices.SortStableFunc(list, func(a, b engine.Value) int { return cmp.Compare(b.Get("chance").Number(), a.Get("chance").Number()) })
	return engine.List(list...), nil
}

// describeSuccessors lists those that have followed often enough to be considered for a prefetch.
func (p *planner) describeSuccessors(origin engine.Origin, r *record) (list []engine.Value) {
	_, after := origin.Describe(r.recipe)
	for _, next := range r.successors.list {
		target := p.history.byKey(next.key)
		if target == nil || next.guess() < minChance {
			continue
		}
		light, heavy := p.followRates.of(next, false), p.followRates.of(next, true)
		both := successRate{light.trials + heavy.trials, light.successes + heavy.successes}
		name, kind := origin.Describe(target.recipe)
		list = append(list, engine.Record(
			engine.Field{Name: "name", Value: engine.Text(name)},
			engine.Field{Name: "type", Value: engine.Text(kind)},
			engine.Field{Name: "protocol", Value: engine.Text(p.cache.Name())},
			engine.Field{Name: "after", Value: engine.Text(after)},
			engine.Field{Name: "followed", Value: engine.Number(int(next.followed))},
			engine.Field{Name: "of", Value: engine.Number(int(next.seen))},
			engine.Field{Name: "chance", Value: engine.Number(math.Round(both.chance(next.guess())*100) / 100)},
		))
	}
	return list
}
