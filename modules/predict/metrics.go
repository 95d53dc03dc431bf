package predict

import "github.com/hearthcache/hearth/engine"

// reason is why something is prefetched.
type reason uint8

const (
	reasonExpiring reason = iota
	reasonPeriod
	reasonInterval
	reasonSteady
	reasonFollows
	reasonCount
)

func (r reason) String() string {
	return [...]string{"expiring", "period", "interval", "steady", "follows"}[r]
}

// counters counts what became of prefetches. Each one that reaches the origin ends as used or wasted.
type counters struct {
	total         resultCounters
	byReason      [reasonCount]resultCounters
	failed        *engine.Counter
	declined      *engine.Counter
	clientLimited *engine.Counter
}

type resultCounters struct{ prefetched, used, wasted *engine.Counter }

func newCounters(counter func(engine.Metric) *engine.Counter) *counters {
	const (
		prefetched = "Prefetches that reached the origin."
		used       = "Prefetches that answered a client who would otherwise have missed."
		wasted     = "Prefetches that failed, or whose entry expired or left unused."
	)
	plain := func(name, help string) *engine.Counter {
		return counter(engine.Metric{Name: "predict." + name, Help: help})
	}
	t := &counters{
		total:         resultCounters{plain("prefetched", prefetched), plain("used", used), plain("wasted", wasted)},
		failed:        plain("failed", "Prefetches that reached the origin and stored nothing."),
		declined:      plain("over_budget", "Prefetches that a larger budget would have allowed."),
		clientLimited: plain("follows.client_limited", "Prefetches left out because the client that set them off, or taught them, has wasted its share."),
	}
	for why := range reasonCount {
		labelled := func(name, help string) *engine.Counter {
			return counter(engine.Metric{
				Name: "predict." + why.String() + "." + name, Help: help,
				Family: "predict.reason_" + name, Labels: []engine.Label{{Name: "reason", Value: why.String()}},
			})
		}
		t.byReason[why] = resultCounters{labelled("prefetched", prefetched), labelled("used", used), labelled("wasted", wasted)}
	}
	return t
}

func (t *counters) count(why reason, result engine.PrefetchResult) {
	t.total.count(result)
	t.byReason[why].count(result)
	if result == engine.PrefetchFailed {
		t.failed.Add(1)
	}
}

func (f resultCounters) count(result engine.PrefetchResult) {
	switch result {
	case engine.PrefetchSkipped:
	case engine.PrefetchFailed:
		f.prefetched.Add(1)
		f.wasted.Add(1)
	case engine.PrefetchStored:
		f.prefetched.Add(1)
	case engine.PrefetchUsed:
		f.used.Add(1)
	case engine.PrefetchWasted:
		f.wasted.Add(1)
	}
}

func (m *module) counter(metric engine.Metric) *engine.Counter {
	m.metrics = append(m.metrics, metric.Name)
	return m.engine.Metrics().Counter(metric)
}

func (m *module) publishGauges() {
	gauge := func(name, help string, read func() float64) {
		m.metrics = append(m.metrics, "predict."+name)
		m.engine.Metrics().Func(engine.Metric{Name: "predict." + name, Help: help}, engine.GaugeMetric, read)
	}
	sum := func(name, help string, read func(*planner) int64) {
		gauge(name, help, func() float64 {
			var total int64
			for _, p := range m.planners {
				p.withCurrentState(func() { total += read(p) })
			}
			return float64(total)
		})
	}
	gauge("epoch", "The number of the current window within the period; 0 if period is 0.", func() float64 { return float64(m.epoch()) })
	sum("queue", "Prefetches planned for the rest of the current window.", (*planner).queued)
	sum("learned", "Different requests seen in the current window.", func(p *planner) int64 { return p.learned })
	sum("tracked", "Requests whose history is kept.", func(p *planner) int64 { return int64(len(p.history.records)) })
	sum("memory_bytes", "Memory held by history.", func(p *planner) int64 {
		return p.history.bytes() + int64(len(p.ghosts))*ghostBytes + p.clients.bytes()
	})
}
