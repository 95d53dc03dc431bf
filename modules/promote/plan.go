package promote

import (
	"fmt"
	"strings"

	"github.com/hearthcache/hearth/engine"
)

// generalName stands where a route's name would, for the module's own settings.
const generalName = "(default)"

// plan says which rule covers which request of one cache. It never changes once requests can see it.
type plan struct {
	general *rule // for routes with no settings of their own; nil without a policy
	// byRoute has every route. byName serves the requests that began with other routes, around a reload.
	byRoute map[*engine.Route]*rule
	byName  map[string]*rule
	rules   map[identity]*rule
	remarks []string
}

// identity decides which rules share a tracker, and which tracker a rule inherits across a reload.
type identity struct {
	tuning
	owner string // empty under a label
}

func (p *plan) ruleFor(route *engine.Route) *rule {
	if route == nil || len(p.byName) == 0 {
		return p.general
	}
	if r, known := p.byRoute[route]; known {
		return r
	}
	if r, own := p.byName[route.Name]; own {
		return r
	}
	return p.general
}

type planner struct {
	*plan
	previous *plan
	registry *engine.Metrics
	labelled map[string]labelUse // the first use of each label
}

type labelUse struct {
	tuning
	owner string
}

func makePlan(general engine.Settings, routes []*engine.Route, previous *plan, registry *engine.Metrics) *plan {
	p := planner{
		plan:     &plan{byRoute: map[*engine.Route]*rule{}, byName: map[string]*rule{}, rules: map[identity]*rule{}},
		previous: previous, registry: registry, labelled: map[string]labelUse{},
	}
	p.general = p.add(general, generalName)
	namesakes := map[string]int{}
	for _, route := range routes {
		settings, own := route.Options[moduleName]
		if !own {
			p.byRoute[route] = p.general
			continue
		}
		owner := route.Name
		if namesakes[route.Name]++; namesakes[route.Name] > 1 {
			owner += fmt.Sprintf(" (number %d of that name)", namesakes[route.Name])
		}
		r := p.add(settings, owner)
		p.byRoute[route], p.byName[route.Name] = r, r
	}
	return p.plan
}

// add returns the rule for some settings, or nil if they have no policy.
func (p *planner) add(settings engine.Settings, owner string) *rule {
	if settings.Text("policy") == "" {
		return nil
	}
	t, sample, remarks := interpret(settings)
	id := identity{t, owner}
	if t.label != "" {
		id.owner = ""
	}
	r, shared := p.rules[id]
	switch first, used := p.labelled[t.label]; {
	case shared && r.sample != sample:
		remarks = append(remarks, fmt.Sprintf("its sample is ignored, because the first rule with label %s sets it", engine.Text(t.label)))
	case !shared && used:
		remarks = append(remarks, fmt.Sprintf("cannot share label %s with rule %s, because they differ in %s",
			engine.Text(t.label), first.owner, strings.Join(t.differences(first.tuning), ", ")))
	case !used && t.label != "":
		p.labelled[t.label] = labelUse{t, owner}
	}
	for _, remark := range remarks {
		p.remarks = append(p.remarks, fmt.Sprintf("%s: rule %s: %s", moduleName, owner, remark))
	}
	if !shared {
		r = &rule{tuning: t, memory: p.memoryOf(id), name: owner, sample: sample, stats: registerCounters(p.registry, t)}
		p.rules[id] = r
	}
	return r
}

func (p *planner) memoryOf(id identity) *memory {
	if old := p.previous.rules[id]; old != nil {
		return old.memory
	}
	switch id.policy {
	case policyLRU:
		return &memory{tracker: newTracker(id.tuning)}
	case policyFrequency:
		return &memory{sketch: &sketch{}}
	}
	return &memory{}
}
