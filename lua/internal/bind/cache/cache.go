// Package cache binds the global cache: its size, its snapshot and its contents.
package cache

import (
	"maps"
	"strconv"
	"strings"
	"time"

	glua "github.com/yuin/gopher-lua"

	"github.com/hearthcache/hearth/engine"
	bindnet "github.com/hearthcache/hearth/lua/internal/bind/net"
	"github.com/hearthcache/hearth/lua/internal/core"
)

const (
	minCacheSize        = 64 << 10
	defaultSaveInterval = 5 * time.Minute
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

	rt      *core.Runtime
	net     *bindnet.Binding
	server  Server
	onClear []func()

	size         int64
	shares       engine.Settings // by protocol
	evictions    engine.Settings // by protocol
	persist      bool
	saveInterval time.Duration
	storage      string
}

// Bind adds the global. The listeners decide which protocols get memory.
func Bind(rt *core.Runtime, net *bindnet.Binding, server Server) *Binding {
	b := &Binding{rt: rt, net: net, server: server, size: engine.DefaultSize, persist: true, saveInterval: defaultSaveInterval}
	b.Object = rt.GuardedObject("cache", "The cache's size, contents and snapshot.")
	rt.DeclareModule(&core.Module{Spec: &engine.ModuleSpec{Name: "cache"}, Anchor: true, Dismiss: func(L *glua.LState) {
		rt.Warn(L, "cache cannot be unloaded; policy.FLAGS('NO_CACHE') takes DNS queries past it")
	}})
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
	size := func(*glua.LState) glua.LValue { return glua.LNumber(b.size) }
	setSize := func(L *glua.LState, value glua.LValue) {
		b.size = checkSize(L, "cache.size", value, minCacheSize)
		b.apply()
	}
	b.Object.Property("size", "Memory for entries on all protocols together, in bytes (100 * MB).", size, setSize)
	b.Object.Property("current_size", "The same as cache.size.", size, nil)
	b.Object.Function("open", "(size, storage)", "Sets cache.size and cache.storage.", func(L *glua.LState) int {
		setSize(L, L.Get(1))
		if L.Get(2) != glua.LNil {
			b.setStorage(L, L.Get(2))
		}
		return core.Results(L, glua.LTrue)
	})
	shares := b.perProtocol(engine.Option{Type: engine.FloatOption, Max: 1e9, Default: engine.Number(1)})
	b.shares = shares.Defaults()
	b.Object.Function("share", "(weights)", "Sets or returns the weights by which the protocols in use divide cache.size (1 each).", func(L *glua.LState) int {
		b.shares = core.CheckSettings(L, "cache.share", shares, b.shares, L.Get(1))
		b.apply()
		return core.Results(L, core.FromValue(L, shares.Show(b.shares)))
	})
}

// checkSize reads bytes, given as a number or as text such as '100 MB'.
func checkSize(L *glua.LState, name string, value glua.LValue, least int64) int64 {
	if text, isText := value.(glua.LString); isText {
		digits := strings.TrimRight(strings.ToUpper(strings.TrimSpace(string(text))), "IB")
		scale := 1.0
		if i := strings.LastIndexAny(digits, "KMG"); i >= 0 && i == len(digits)-1 {
			digits, scale = digits[:i], float64(int64(1)<<(10*(1+strings.IndexByte("KMG", digits[i]))))
		}
		if n, err := strconv.ParseFloat(strings.TrimSpace(digits), 64); err == nil {
			value = glua.LNumber(n * scale)
		}
	}
	option := engine.Option{Name: name + ", in bytes (write 100 * MB),", Type: engine.FloatOption, Min: float64(least)}
	return int64(core.CheckOption(L, option, value).Number())
}

func (b *Binding) bindEviction() {
	one := engine.Option{Name: "cache.eviction", Type: engine.TextOption, Choices: []string{"s3fifo", "lru"}, Default: engine.Text("s3fifo")}
	each := b.perProtocol(one)
	b.evictions = each.Defaults()
	b.Object.Property("eviction", "What leaves a full cache: 's3fifo' or 'lru', or a table of those by protocol.",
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
	b.Object.Property("persist", "Whether entries are saved in RUNDIR and survive a restart (true).",
		func(*glua.LState) glua.LValue { return glua.LBool(b.persist) },
		func(L *glua.LState, value glua.LValue) {
			b.persist = core.CheckOption(L, engine.Option{Name: "cache.persist", Type: engine.BoolOption}, value).Bool()
			b.apply()
		})
	b.Object.Property("save_interval", "Seconds between snapshots (300).",
		func(*glua.LState) glua.LValue { return glua.LNumber(b.saveInterval.Seconds()) },
		func(L *glua.LState, value glua.LValue) {
			option := engine.Option{Name: "cache.save_interval, in seconds,", Type: engine.FloatOption, Min: 0.01, Max: 86400}
			b.saveInterval = time.Duration(core.CheckOption(L, option, value).Number() * float64(time.Second))
			b.apply()
		})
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
	sizing := engine.Sizing{Limits: engine.Limits{Bytes: b.size}, Shares: map[string]float64{}, Evictions: map[string]engine.Eviction{}}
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
		b.server.Resized(b.size)
	}
	if b.server.Persist == nil {
		return
	}
	if b.persist {
		b.server.Persist(b.saveInterval)
	} else {
		b.server.Persist(0)
	}
}
