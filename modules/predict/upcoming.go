package predict

import (
	"cmp"
	"fmt"
	"math"
	"slices"
	"time"

	"github.com/hearthcache/hearth/engine"
)

// nextPlan returns the record's first fetch before end that reaches the threshold, as things stand.
func (p *planner) nextPlan(r *record, end engine.Instant, threshold float64) (plan, bool) {
	first := plan{record: r, at: end}
	for h, s := range p.habits(r) {
		if at := h.nextAttempt(s, r); at < first.at && h.chance(s) >= threshold {
			first.why, first.at, first.chance = s.why, at, h.chance(s)
		}
	}
	if at := r.renewalTime(); !r.renewalEvaluated && at < first.at {
		if chance, _ := p.steadyChance(r); chance >= threshold {
			first.why, first.at, first.chance = reasonSteady, at, chance
		}
	}
	return first, first.at < end
}

func (p *planner) plansBefore(end engine.Instant, visit func(plan)) {
	threshold := p.budget.threshold(p.config)
	p.history.wakeQueue.before(end, 0, func(r *record) {
		if next, planned := p.nextPlan(r, end, threshold); planned {
			visit(next)
		}
	})
}

func (p *planner) queued() (count int64) {
	p.plansBefore(p.windowStart.Add(p.window), func(plan) { count++ })
	return count
}

func (m *module) listUpcoming(args []engine.Value) (engine.Value, error) {
	most := 100
	if len(args) > 0 && args[0].Kind() != engine.NilValue {
		given, err := engine.Option{Type: engine.IntOption, Max: 1e6}.Parse(args[0])
		if err != nil {
			return engine.Value{}, fmt.Errorf("the count %w", err)
		}
		most = int(given.Number())
	}
	type listed struct {
		plan
		cache  *engine.Cache
		recipe engine.Recipe // copied under the lock
	}
	var all []listed
	for _, p := range m.planners {
		if p.cache.Origin() != nil {
			p.withCurrentState(func() {
				p.plansBefore(never, func(next plan) { all = append(all, listed{next, p.cache, next.record.recipe}) })
			})
		}
	}
	slices.SortFunc(all, func(a, b listed) int { return cmp.Or(cmp.Compare(a.at, b.at), cmp.Compare(a.recipe.Key, b.recipe.Key)) })
	list := make([]engine.Value, min(most, len(all)))
	wall, now := m.engine.Clock().Wall(), m.engine.Clock().Now()
	for i := range list {
		next := all[i]
		name, kind := next.cache.Origin().Describe(next.recipe)
		wait := max(next.at.Sub(now), 0)
		list[i] = engine.Record(
			engine.Field{Name: "name", Value: engine.Text(name)},
			engine.Field{Name: "type", Value: engine.Text(kind)},
			engine.Field{Name: "protocol", Value: engine.Text(next.cache.Name())},
			engine.Field{Name: "at", Value: engine.Text(wall.Add(wait).Format(time.DateTime))},
			engine.Field{Name: "seconds", Value: engine.Number(math.Round(wait.Seconds()*10) / 10)},
			engine.Field{Name: "reason", Value: engine.Text(next.why.String())},
			engine.Field{Name: "chance", Value: engine.Number(math.Round(next.chance*100) / 100)},
		)
	}
	return engine.List(list...), nil
}
