package lua

import (
	"maps"
	"strconv"
	"strings"
	"time"

	glua "github.com/yuin/gopher-lua"

	"github.com/hearthcache/hearth/engine"
)

const (
	minCacheSize        = 64 << 10
	defaultSaveInterval = 5 * time.Minute
)

// cacheSetup is what a config says of the cache as a whole.
type cacheSetup struct {
	size         int64
	shares       engine.Settings // by protocol
	evictions    engine.Settings // by protocol
	persist      bool
	saveInterval time.Duration
	storage      string
}

func bindCache(rt *runtime) {
	rt.cacheSetup = cacheSetup{size: engine.DefaultSize, persist: true, saveInterval: defaultSaveInterval}
	rt.cache = rt.guardedObject("cache", "The cache's size, contents and snapshot.")
	rt.declareModule(&module{spec: &engine.ModuleSpec{Name: "cache"}, anchor: true, dismiss: func(L *glua.LState) {
		rt.warn(L, "cache cannot be unloaded; policy.FLAGS('NO_CACHE') takes DNS queries past it")
	}})
	bindCacheSize(rt)
	bindCacheEviction(rt)
	bindCacheStorage(rt)
	bindCacheContents(rt)
}

// perProtocol returns one option like template for each protocol.
func (rt *runtime) perProtocol(template engine.Option) engine.Options {
	var options engine.Options
	for _, c := range rt.engine.Caches() {
		template.Name = c.Name()
		options = append(options, template)
	}
	return options
}

func bindCacheSize(rt *runtime) {
	size := func(*glua.LState) glua.LValue { return glua.LNumber(rt.size) }
	setSize := func(L *glua.LState, value glua.LValue) {
		rt.size = checkSize(L, "cache.size", value, minCacheSize)
		rt.applyCacheSetup()
	}
	rt.cache.property("size", "Memory for entries on all protocols together, in bytes (100 * MB).", size, setSize)
	rt.cache.property("current_size", "The same as cache.size.", size, nil)
	rt.cache.function("open", "(size, storage)", "Sets cache.size and cache.storage.", func(L *glua.LState) int {
		setSize(L, L.Get(1))
		if L.Get(2) != glua.LNil {
			rt.setStorage(L, L.Get(2))
		}
		return results(L, glua.LTrue)
	})
	shares := rt.perProtocol(engine.Option{Type: engine.FloatOption, Max: 1e9, Default: engine.Number(1)})
	rt.shares = shares.Defaults()
	rt.cache.function("share", "(weights)", "Sets or returns the weights by which the protocols in use divide cache.size (1 each).", func(L *glua.LState) int {
		rt.shares = checkSettings(L, "cache.share", shares, rt.shares, L.Get(1))
		rt.applyCacheSetup()
		return results(L, fromValue(L, shares.Show(rt.shares)))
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
	return int64(checkOption(L, option, value).Number())
}

func bindCacheEviction(rt *runtime) {
	one := engine.Option{Name: "cache.eviction", Type: engine.TextOption, Choices: []string{"s3fifo", "lru"}, Default: engine.Text("s3fifo")}
	each := rt.perProtocol(one)
	rt.evictions = each.Defaults()
	rt.cache.property("eviction", "What leaves a full cache: 's3fifo' or 'lru', or a table of those by protocol.",
		func(L *glua.LState) glua.LValue {
			first := rt.evictions.Value(each[0].Name)
			for _, option := range each {
				if !rt.evictions.Value(option.Name).Equal(first) {
					return fromValue(L, each.Show(rt.evictions))
				}
			}
			return fromValue(L, first)
		},
		func(L *glua.LState, value glua.LValue) {
			if value.Type() != glua.LTTable {
				policy, all := fromValue(L, checkOption(L, one, value)), L.NewTable()
				for _, option := range each {
					all.RawSetString(option.Name, policy)
				}
				value = all
			}
			rt.evictions = checkSettings(L, one.Name, each, rt.evictions, value)
			rt.applyCacheSetup()
		})
}

func bindCacheStorage(rt *runtime) {
	rt.cache.property("persist", "Whether entries are saved in RUNDIR and survive a restart (true).",
		func(*glua.LState) glua.LValue { return glua.LBool(rt.persist) },
		func(L *glua.LState, value glua.LValue) {
			rt.persist = checkOption(L, engine.Option{Name: "cache.persist", Type: engine.BoolOption}, value).Bool()
			rt.applyCacheSetup()
		})
	rt.cache.property("save_interval", "Seconds between snapshots (300).",
		func(*glua.LState) glua.LValue { return glua.LNumber(rt.saveInterval.Seconds()) },
		func(L *glua.LState, value glua.LValue) {
			option := engine.Option{Name: "cache.save_interval, in seconds,", Type: engine.FloatOption, Min: 0.01, Max: 86400}
			rt.saveInterval = time.Duration(checkOption(L, option, value).Number() * float64(time.Second))
			rt.applyCacheSetup()
		})
	rt.cache.function("save", "()", "Writes a snapshot now. Returns { count = n }.", func(L *glua.LState) int {
		if !rt.served || rt.host.Save == nil {
			raisef(L, "cache.save() works only on a running server")
		}
		var count int
		var err error
		rt.vm.Unlocked(func() { count, err = rt.host.Save() })
		if err != nil {
			raisef(L, "cache.save: %w", err)
		}
		return results(L, fromValue(L, engine.Record(field("count", engine.Number(count)))))
	})
	storage := func(*glua.LState) glua.LValue {
		if rt.storage == "" {
			return glua.LString(rt.host.RunDir)
		}
		return glua.LString(rt.storage)
	}
	rt.cache.property("storage", "Knot's cache folder. Only cache.fssize() looks at it.", storage, rt.setStorage)
	rt.cache.property("current_storage", "The same as cache.storage.", storage, nil)
	rt.cache.function("fssize", "()", "Returns the size of the storage's file system, but at most half the machine's memory.", func(L *glua.LState) int {
		size := physicalMemory() / 2
		for _, dir := range []string{strings.TrimPrefix(rt.storage, "lmdb://"), rt.host.RunDir, "."} {
			if onDisk, err := fileSystemSize(rt.vm.Resolve(dir)); dir != "" && err == nil {
				size = min(size, onDisk)
				break
			}
		}
		return results(L, glua.LNumber(size))
	})
}

func (rt *runtime) setStorage(L *glua.LState, value glua.LValue) {
	rt.storage = checkOption(L, engine.Option{Name: "cache.storage", Type: engine.TextOption}, value).Text()
	rt.warn(L, "cache storage %s is not written to: the cache is in memory, and its snapshot is in RUNDIR", engine.Text(rt.storage))
}

// sizing gives memory only to the protocols that have a listener.
func (rt *runtime) sizing() engine.Sizing {
	sizing := engine.Sizing{Limits: engine.Limits{Bytes: rt.size}, Shares: map[string]float64{}, Evictions: map[string]engine.Eviction{}}
	for _, spec := range rt.listeners.specs {
		if protocol := spec.protocol(); protocol != "" {
			sizing.Shares[protocol] = rt.shares.Float(protocol)
		}
	}
	var total float64
	for weight := range maps.Values(sizing.Shares) {
		total += weight
	}
	if total == 0 && len(sizing.Shares) > 0 {
		sizing.Bytes = 0
	}
	for _, c := range rt.engine.Caches() {
		if rt.evictions.Text(c.Name()) == "lru" {
			sizing.Evictions[c.Name()] = engine.LRU
		}
	}
	return sizing
}

// applyCacheSetup does nothing until the config is live.
func (rt *runtime) applyCacheSetup() {
	if rt.phase != live {
		return
	}
	rt.engine.Resize(rt.sizing())
	if rt.host.Resized != nil {
		rt.host.Resized(rt.size)
	}
	if rt.host.Persist == nil {
		return
	}
	if rt.persist {
		rt.host.Persist(rt.saveInterval)
	} else {
		rt.host.Persist(0)
	}
}
