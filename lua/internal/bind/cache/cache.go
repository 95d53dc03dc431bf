// Package cache binds the global cache: its size, its snapshot and its contents.
package cache

import (
	"maps"
	"strings"
	"time"

	glua "github.com/yuin/gopher-lua"

	"github.com/hearthcache/hearth/engine"
	bindnet "github.com/hearthcache/hearth/lua/internal/bind/net"
	"github.com/hearthcache/hearth/lua/internal/core"
)

// Server is told of the cache's settings. Each function may be nil; see lua.Options.
type Server struct {
	Persist func(every time.Duration)
	Save    func() (int, error)
	Resized func(bytes int64)
}

// Binding is what a config says of the cache as a whole.
type Binding struct {
	// Object is the global, which other bindings add to.
	Object *core.Object

	rt         *core.Runtime
	net        *bindnet.Binding
	server     Server
	onClear    []func()
	explainers map[string]Explainer

	settings          *core.Settings
	shares, evictions engine.Settings // by protocol
	storage           string
}

func options() engine.Options {
	return engine.Options{
		{Name: "size", Type: engine.SizeOption, Min: 64 << 10, Default: engine.Number(engine.DefaultSize), Help: "Memory for entries on all protocols together."},
		{Name: "persist", Type: engine.BoolOption, Default: engine.Bool(true), Help: "Whether entries are saved in RUNDIR and survive a restart."},
		{
			Name: "save_interval", Type: engine.DurationOption, Unit: time.Second, Min: 0.01, Max: 86400, Default: engine.Text("5m"),
			Help: "The time between snapshots.",
		},
	}
}

// Bind adds the global. The listeners decide which protocols get memory.
func Bind(rt *core.Runtime, net *bindnet.Binding, server Server) *Binding {
	b := &Binding{rt: rt, net: net, server: server}
	b.Object = rt.GuardedObject("cache", "The cache's size, contents and snapshot.")
	rt.DeclareModule(&core.Module{Spec: &engine.ModuleSpec{Name: "cache"}, Anchor: true, Dismiss: func(L *glua.LState) {
		rt.Warn(L, "cache cannot be unloaded; policy.FLAGS('NO_CACHE') takes DNS queries past it")
	}})
	b.settings = b.Object.Settings(options(), func(engine.Settings) error {
		b.apply()
		return nil
	})
	b.bindSize()
	b.bindEviction()
	b.bindStorage()
	b.bindContents()
	b.bindEntries()
	// As the first thing that goes live, this restores the snapshot before the config's own purges.
	rt.WhenLive(b.apply)
	net.OnChange(b.apply)
	return b
}

// OnClear has forget run when cache.clear is called on a live server.
func (b *Binding) OnClear(forget func()) { b.onClear = append(b.onClear, forget) }

// perProtocol returns one option like template for each protocol.
func (b *Binding) perProtocol(template engine.Option) engine.Options {
	var options engine.Options
	for _, c := range b.rt.Engine.Caches() {
		template.Name = c.Name()
		options = append(options, template)
	}
	return options
}

func (b *Binding) bindSize() {
	size := func(*glua.LState) glua.LValue { return glua.LNumber(b.settings.Int("size")) }
	b.Object.Property("current_size", "The same as cache.size.", size, nil)
	b.Object.Function("open", "(size, storage)", "Sets cache.size and cache.storage.", func(L *glua.LState) int {
		b.settings.Set(L, "size", L.Get(1))
		if L.Get(2) != glua.LNil {
			b.setStorage(L, L.Get(2))
		}
		return core.Results(L, glua.LTrue)
	})
	shares := b.perProtocol(engine.Option{Type: engine.FloatOption, Max: 1e9, Default: engine.Number(1), Help: "The protocol's weight."})
	b.shares = shares.Defaults()
	b.Object.Function("share", "(weights)", "Sets or returns the weights by which the protocols in use divide cache.size (1 each).", func(L *glua.LState) int {
		b.shares = core.CheckSettings(L, "cache.share", shares, b.shares, L.Get(1))
		b.apply()
		return core.Results(L, core.FromValue(L, shares.Show(b.shares)))
	})
	b.Object.Takes("share", func() engine.Options { return shares })
}

func (b *Binding) bindEviction() {
	one := engine.Option{
		Name: "eviction", Type: engine.TextOption, Choices: []string{"s3fifo", "lru"}, Default: engine.Text("s3fifo"),
		Help: "What leaves a full cache. A table sets it by protocol.",
	}
	each := b.perProtocol(one)
	b.evictions = each.Defaults()
	b.Object.OptionProperty(one,
		func(L *glua.LState) glua.LValue {
			first := b.evictions.Value(each[0].Name)
			for _, option := range each {
				if !b.evictions.Value(option.Name).Equal(first) {
					return core.FromValue(L, each.Show(b.evictions))
				}
			}
			return core.FromValue(L, first)
		},
		func(L *glua.LState, value glua.LValue) {
			one := one
			one.Name = "cache.eviction"
			if value.Type() != glua.LTTable {
				policy, all := core.FromValue(L, core.CheckOption(L, one, value)), L.NewTable()
				for _, option := range each {
					all.RawSetString(option.Name, policy)
				}
				value = all
			}
			b.evictions = core.CheckSettings(L, one.Name, each, b.evictions, value)
			b.apply()
		})
}

func (b *Binding) bindStorage() {
	b.Object.Function("save", "()", "Writes a snapshot now. Returns { count = n }.", func(L *glua.LState) int {
		if !b.rt.Served() || b.server.Save == nil {
			core.Raisef(L, "cache.save() works only on a running server")
		}
		var count int
		var err error
		b.rt.VM.Unlocked(func() { count, err = b.server.Save() })
		if err != nil {
			core.Raisef(L, "cache.save: %w", err)
		}
		return core.Results(L, core.FromValue(L, engine.Record(core.Field("count", engine.Number(count)))))
	})
	storage := func(*glua.LState) glua.LValue {
		if b.storage == "" {
			return glua.LString(b.rt.Host.RunDir)
		}
		return glua.LString(b.storage)
	}
	b.Object.Property("storage", "Knot's cache folder. Only cache.fssize() looks at it.", storage, b.setStorage)
	b.Object.Property("current_storage", "The same as cache.storage.", storage, nil)
	b.Object.Function("fssize", "()", "Returns the size of the storage's file system, but at most half the machine's memory.", func(L *glua.LState) int {
		size := physicalMemory() / 2
		for _, dir := range []string{strings.TrimPrefix(b.storage, "lmdb://"), b.rt.Host.RunDir, "."} {
			if onDisk, err := fileSystemSize(b.rt.VM.Resolve(dir)); dir != "" && err == nil {
				size = min(size, onDisk)
				break
			}
		}
		return core.Results(L, glua.LNumber(size))
	})
}

func (b *Binding) setStorage(L *glua.LState, value glua.LValue) {
	b.storage = core.CheckOption(L, engine.Option{Name: "cache.storage", Type: engine.TextOption}, value).Text()
	b.rt.Warn(L, "cache storage %s is not written to: the cache is in memory, and its snapshot is in RUNDIR", engine.Text(b.storage))
}

// Sizing gives memory only to the protocols that have a listener.
func (b *Binding) Sizing() engine.Sizing {
	sizing := engine.Sizing{Limits: engine.Limits{Bytes: b.settings.Int("size")}, Shares: map[string]float64{}, Evictions: map[string]engine.Eviction{}}
	for _, spec := range b.net.Listeners() {
		if protocol := spec.Protocol; protocol != "" {
			sizing.Shares[protocol] = b.shares.Float(protocol)
		}
	}
	var total float64
	for weight := range maps.Values(sizing.Shares) {
		total += weight
	}
	if total == 0 && len(sizing.Shares) > 0 {
		sizing.Bytes = 0
	}
	for _, c := range b.rt.Engine.Caches() {
		if b.evictions.Text(c.Name()) == "lru" {
			sizing.Evictions[c.Name()] = engine.LRU
		}
	}
	return sizing
}

// apply does nothing until the config is live.
func (b *Binding) apply() {
	if !b.rt.Live() {
		return
	}
	b.rt.Engine.Resize(b.Sizing())
	if b.server.Resized != nil {
		b.server.Resized(b.settings.Int("size"))
	}
	if b.server.Persist == nil {
		return
	}
	if b.settings.Bool("persist") {
		b.server.Persist(b.settings.Duration("save_interval"))
	} else {
		b.server.Persist(0)
	}
}
