package admin

import (
	"math"

	"github.com/hearthcache/hearth/engine"
)

// diskPanels has one panel if disk_cache is loaded, and otherwise none.
func diskPanels(metrics *engine.Metrics) []panel {
	up, loaded := metrics.Get("disk_cache.up")
	if !loaded {
		return nil
	}
	read := func(name string) float64 {
		value, _ := metrics.Get("disk_cache." + name)
		return value
	}
	megabytes := func(name string) engine.Value { return engine.Number(math.Round(read(name)/(1<<20)*10) / 10) }
	state := "down"
	if up == 1 {
		state = "up"
	}
	p := tablePanel("Disk", []engine.Value{engine.Record(
		engine.Field{Name: "state", Value: engine.Text(state)},
		engine.Field{Name: "used (MB)", Value: megabytes("bytes")},
		engine.Field{Name: "size (MB)", Value: megabytes("limit_bytes")},
		engine.Field{Name: "read (MB)", Value: megabytes("read_bytes")},
		engine.Field{Name: "written (MB)", Value: megabytes("written_bytes")},
	)}, "")
	for _, name := range [...]string{"objects", "hits", "misses", "faults"} {
		p.Figures = append(p.Figures, figure{name, engine.Number(read(name))})
	}
	return []panel{p}
}
