package stats

import (
	"cmp"
	"slices"

	"github.com/hearthcache/hearth/engine"
)

func (m *module) listFrequent() engine.Value {
	var list []engine.Value
	now := m.engine.Clock().Now()
	for _, cache := range m.engine.Caches() {
		origin := cache.Origin()
		if origin == nil {
			continue
		}
		for _, r := range m.tables[cache].snapshot() {
			name, kind := origin.Describe(r.recipe)
			list = append(list, engine.Record(
				engine.Field{Name: "count", Value: engine.Number(r.count)},
				engine.Field{Name: "name", Value: engine.Text(name)},
				engine.Field{Name: "type", Value: engine.Text(kind)},
				engine.Field{Name: "protocol", Value: engine.Text(cache.Name())},
				engine.Field{Name: "idle", Value: engine.Number(int64(now.Sub(r.last).Seconds()))},
			))
		}
	}
	slices.SortStableFunc(list, func(a, b engine.Value) int { return cmp.Compare(b.Get("count").Number(), a.Get("count").Number()) })
	return engine.List(list...)
}

func (m *module) clearFrequent() engine.Value {
	for _, t := range m.tables {
		t.clear()
	}
	return engine.Value{}
}

// listUpstreams keeps Knot's shape, a list for each address, though front ends report one typical time.
func (m *module) listUpstreams() engine.Value {
	var addresses []string
	times := map[string][]engine.Value{}
	for _, cache := range m.engine.Caches() {
		if cache.Origin() == nil {
			continue
		}
		for _, upstream := range cache.Origin().Upstreams() {
			if upstream.RoundTrip == 0 {
				continue
			}
			if times[upstream.Address] == nil {
				addresses = append(addresses, upstream.Address)
			}
			times[upstream.Address] = append(times[upstream.Address], engine.Number(float64(upstream.RoundTrip.Microseconds())/1000))
		}
	}
	fields := make([]engine.Field, len(addresses))
	for i, address := range addresses {
		fields[i] = engine.Field{Name: address, Value: engine.List(times[address]...)}
	}
	return engine.Record(fields...)
}
