package cache

import (
	"errors"
	"strings"

	glua "github.com/yuin/gopher-lua"

	"github.com/hearthcache/hearth/engine"
	"github.com/hearthcache/hearth/lua/internal/core"
)

func (b *Binding) bindContents() {
	b.Object.Function("count", "(protocol)", "Returns the number of entries, on one protocol or on all.", func(L *glua.LState) int {
		var entries int
		for _, c := range b.checkCaches(L, L.Get(1)) {
			entries += c.Usage().Entries
		}
		return core.Results(L, glua.LNumber(entries))
	})
	b.Object.Function("stats", "(protocol)", "Returns the store's counters, for one protocol or for all.", func(L *glua.LState) int {
		return core.Results(L, core.FromValue(L, b.cacheStats(b.checkCaches(L, L.Get(1)))))
	})
	b.functionByName("clear", "(name, exact, type)",
		"Purges everything, a DNS subtree or a URL; or as a table says: protocol, name, exact, prefix, type, tag, soft. Returns { count = n }.",
		b.clearCache)
}

// checkCaches returns the named protocol's cache or, for nil, all of them.
func (b *Binding) checkCaches(L *glua.LState, protocol glua.LValue) []*engine.Cache {
	if protocol == glua.LNil {
		return b.rt.Engine.Caches()
	}
	return []*engine.Cache{b.rt.Engine.Cache(core.CheckOption(L, b.rt.ProtocolOption(), protocol).Text())}
}

// protocolOfName is the protocol meant when none is given: HTTP for a URL, else DNS.
func protocolOfName(name string) string {
	if strings.Contains(name, "://") {
		return "http"
	}
	return "dns"
}

// cacheStats uses Knot's keys where they mean something here.
func (b *Binding) cacheStats(caches []*engine.Cache) engine.Value {
	sum := func(metrics ...string) engine.Value {
		var total float64
		for _, c := range caches {
			for _, metric := range metrics {
				value, _ := b.rt.Engine.Metrics().Get(c.Name() + "." + metric)
				total += value
			}
		}
		return engine.Number(total)
	}
	bytes, limit := sum("cache_bytes"), sum("cache_limit_bytes")
	return engine.Record(
		core.Field("read", sum("requests.hit", "requests.stale", "requests.miss", "requests.error")),
		core.Field("read_miss", sum("requests.miss", "requests.error")),
		core.Field("write", sum("stores")),
		core.Field("remove", sum("evictions.purged")),
		core.Field("evicted", sum("evictions.size")),
		core.Field("expired", sum("evictions.expired")),
		core.Field("count_entries", sum("cache_entries")),
		core.Field("bytes", bytes),
		core.Field("limit_bytes", limit),
		core.Field("usage_percent", engine.Number(100*bytes.Number()/max(limit.Number(), 1))),
	)
}

// clearArguments turns Knot's form, a name with a table, or a lone table into settings.
func (b *Binding) clearArguments(L *glua.LState) engine.Settings {
	options := engine.Options{
		b.rt.ProtocolOption(),
		{Name: "name", Type: engine.TextOption},
		{Name: "type", Type: engine.TextOption},
		{Name: "tag", Type: engine.TextOption},
		{Name: "exact", Type: engine.BoolOption},
		{Name: "prefix", Type: engine.BoolOption},
		{Name: "soft", Type: engine.BoolOption},
	}
	var settings engine.Settings
	positional := L.NewTable()
	for i, name := range []string{"name", "exact", "type"} {
		if argument := L.Get(i + 1); argument.Type() == glua.LTTable {
			settings = core.CheckSettings(L, "cache.clear", options, settings, argument)
		} else {
			positional.RawSetString(name, argument)
		}
	}
	return core.CheckSettings(L, "cache.clear", options, settings, positional)
}

func (b *Binding) clearCache(L *glua.LState) int {
	if b.rt.Live() {
		for _, forget := range b.onClear {
			forget()
		}
	}
	settings := b.clearArguments(L)
	if !settings.Given("name") && (settings.Given("type") || settings.Bool("exact") || settings.Bool("prefix")) {
		core.Raisef(L, "cache.clear: type, exact and prefix need a name")
	}
	if settings.Given("name") && settings.Given("tag") {
		core.Raisef(L, "cache.clear: give a name or a tag, not both")
	}
	caches := b.rt.Engine.Caches()
	if settings.Given("protocol") {
		caches = []*engine.Cache{b.rt.Engine.Cache(settings.Text("protocol"))}
	} else if settings.Given("name") {
		caches = []*engine.Cache{b.rt.Engine.Cache(b.protocolToClear(L, settings.Text("name")))}
	}
	var count int
	var err error
	if b.rt.Served() {
		b.rt.VM.Unlocked(func() { count, err = clearCaches(caches, settings) })
	} else {
		b.rt.WhenLive(func() {
			if _, err := clearCaches(caches, settings); err != nil {
				b.rt.Log.Error("cache.clear: " + err.Error())
			}
		})
	}
	if err != nil {
		core.Raisef(L, "cache.clear: %w", err)
	}
	return core.Results(L, core.FromValue(L, engine.Record(core.Field("count", engine.Number(count)))))
}

// protocolToClear does not take a name for a domain where no DNS is served: the
// purge would seem to work, and leave what was meant.
func (b *Binding) protocolToClear(L *glua.LState, name string) string {
	protocol := protocolOfName(name)
	switch {
	case protocol != "dns" || !b.rt.Served() || b.net.Serves("dns"):
	case b.net.Serves("resp"):
		return "resp"
	case b.net.Serves("http"):
		core.Raisef(L, "cache.clear: %s is not a URL, and no DNS is served; write http://host/path in full", engine.Text(name))
	}
	return protocol
}

func clearCaches(caches []*engine.Cache, settings engine.Settings) (count int, failures error) {
	for _, c := range caches {
		purges, err := choosePurges(c, settings)
		failures = errors.Join(failures, err)
		for _, purge := range purges {
			purge.Soft = settings.Bool("soft")
			found, err := c.Purge(purge)
			count, failures = count+found, errors.Join(failures, err)
		}
	}
	return count, failures
}

func choosePurges(c *engine.Cache, settings engine.Settings) ([]engine.Purge, error) {
	switch {
	case settings.Given("tag"):
		return []engine.Purge{{Kind: engine.PurgeTag, Text: settings.Text("tag")}}, nil
	case !settings.Given("name"):
		return []engine.Purge{{Kind: engine.PurgeAll}}, nil
	case c.Origin() == nil:
		return nil, nil
	}
	// A DNS name means its subtree, as in Knot; a key or a URL means itself.
	below := settings.Bool("prefix") || c.Name() == "dns" && !settings.Bool("exact")
	return c.Origin().Select(engine.Selector{Name: settings.Text("name"), Kind: settings.Text("type"), Below: below})
}
