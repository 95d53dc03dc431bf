package std

import (
	"fmt"
	"math"
	"strings"
	"sync"
	"unicode/utf8"

	glua "github.com/yuin/gopher-lua"

	"github.com/hearthcache/hearth/engine"
	"github.com/hearthcache/hearth/lua/internal/core"
	"github.com/hearthcache/hearth/lua/internal/vm"
)

// Limits of the metrics that scripts make.
const (
	maxCustomStats   = 10000
	maxCustomStatLen = 200
)

// CustomStats are the metrics that scripts have made. They outlive reloads.
type CustomStats struct {
	mu     sync.Mutex
	gauges map[string]*engine.Gauge
}

// bindStats adds to the stats module's table what works without the module.
func (b *Binding) bindStats() {
	var stats *core.Object
	if m := b.rt.Module("stats"); m != nil {
		stats, m.Permanent = m.Object, true
		b.rt.DeclareModule(m)
	} else {
		stats = b.rt.GlobalObject("stats", "Metrics.")
	}
	metrics := b.rt.Engine.Metrics()
	stats.Get = func(_ *glua.LState, name string) glua.LValue {
		if value, exists := metrics.Get(name); exists {
			return glua.LNumber(value)
		}
		return glua.LNil
	}
	stats.Set = func(L *glua.LState, name, value glua.LValue) bool {
		b.changeStat(L, name.String(), value, (*engine.Gauge).Set)
		return true
	}
	stats.Function("get", "(name)", "Returns a metric, or nil. stats[name] does the same.", func(L *glua.LState) int {
		return core.Results(L, stats.Get(L, L.CheckString(1)))
	})
	stats.Function("list", "(prefix)", "Returns a table of the metrics whose name starts with prefix.", func(L *glua.LState) int {
		list := L.NewTable()
		for _, sample := range metrics.Samples(L.OptString(1, "")) {
			if sample.Kind != engine.HistogramMetric {
				list.RawSetString(sample.Name, glua.LNumber(sample.Value))
			}
		}
		return core.Results(L, list)
	})
	stats.Function("set", "(name, value)", "Sets a metric of your own. stats.set('name 5') and stats[name] = 5 do the same.", func(L *glua.LState) int {
		name, value := L.CheckString(1), L.Get(2)
		if at := strings.LastIndexByte(name, ' '); at >= 0 && value == glua.LNil {
			name, value = name[:at], glua.LString(name[at+1:])
		}
		b.changeStat(L, name, value, (*engine.Gauge).Set)
		return 0
	})
	stats.Function("add", "(name, amount)", "Adds amount, or 1, to a metric of your own.", func(L *glua.LState) int {
		amount := L.Get(2)
		if amount == glua.LNil {
			amount = glua.LNumber(1)
		}
		b.changeStat(L, L.CheckString(1), amount, (*engine.Gauge).Add)
		return 0
	})
}

func (b *Binding) changeStat(L *glua.LState, name string, given glua.LValue, change func(*engine.Gauge, float64)) {
	value, isNumber := vm.ToNumber(given)
	if !isNumber || math.IsNaN(value) || math.IsInf(value, 0) {
		core.Raisef(L, "stats: %s needs a finite number, not %s", engine.Text(name), given)
	}
	gauge, err := b.process.Stats.gauge(b.rt.Engine.Metrics(), name, b.rt.Live())
	if err != nil {
		core.Raisef(L, "stats: %w", err)
	}
	if gauge != nil && b.rt.Served() { // hooks of a config just replaced still count
		change(gauge, value)
		return
	}
	b.rt.WhenLive(func() {
		if gauge, err := b.process.Stats.gauge(b.rt.Engine.Metrics(), name, true); err != nil {
			b.rt.Warn(nil, "stats: %v", err)
		} else {
			change(gauge, value)
		}
	})
}

// gauge returns the script's metric of that name; nil if it is new and create is not set.
func (c *CustomStats) gauge(metrics *engine.Metrics, name string, create bool) (*engine.Gauge, error) {
	c.mu.Lock()
	defer c.mu.Unlock()
	if gauge := c.gauges[name]; gauge != nil {
		return gauge, nil
	}
	_, taken := metrics.Get(name)
	switch {
	case taken:
		return nil, fmt.Errorf("%s is Hearth's own metric and cannot be set", engine.Text(name))
	case name == "" || len(name) > maxCustomStatLen || !utf8.ValidString(name):
		return nil, fmt.Errorf("a metric's name must be 1 to %d bytes of UTF-8", maxCustomStatLen)
	case len(c.gauges) >= maxCustomStats:
		return nil, fmt.Errorf("scripts may make at most %d metrics", maxCustomStats)
	case !create:
		return nil, nil
	case c.gauges == nil:
		c.gauges = map[string]*engine.Gauge{}
	}
	c.gauges[name] = metrics.Gauge(engine.Metric{Name: name, Help: "Set by a Lua script."})
	return c.gauges[name], nil
}
