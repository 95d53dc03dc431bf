package lua

import (
	"errors"
	"strings"

	glua "github.com/yuin/gopher-lua"

	"github.com/hearthcache/hearth/engine"
)

func bindCacheContents(rt *runtime) {
	rt.cache.function("count", "(protocol)", "Returns the number of entries, on one protocol or on all.", func(L *glua.LState) int {
		var entries int
		for _, c := range rt.checkCaches(L, L.Get(1)) {
			entries += c.Usage().Entries
		}
		return results(L, glua.LNumber(entries))
	})
	rt.cache.function("stats", "(protocol)", "Returns the store's counters, for one protocol or for all.", func(L *glua.LState) int {
		return results(L, fromValue(L, rt.cacheStats(rt.checkCaches(L, L.Get(1)))))
	})
	rt.cache.function("clear", "(name, exact, type)",
		"Purges everything, a DNS subtree or a URL; or as a table says: protocol, name, exact, prefix, type, tag, soft. Returns { count = n }.",
		rt.clearCache)
}

func (rt *runtime) protocolOption() engine.Option {
	option := engine.Option{Name: "protocol", Type: engine.TextOption}
	for _, c := range rt.engine.Caches() {
		option.Choices = append(option.Choices, c.Name())
	}
	return option
}

// checkCaches returns the named protocol's cache or, for nil, all of them.
func (rt *runtime) checkCaches(L *glua.LState, protocol glua.LValue) []*engine.Cache {
	if protocol == glua.LNil {
		return rt.engine.Caches()
	}
	return []*engine.Cache{rt.engine.Cache(checkOption(L, rt.protocolOption(), protocol).Text())}
}

// protocolOfName is the protocol meant when none is given: HTTP for a URL, else DNS.
func protocolOfName(name string) string {
	if strings.Contains(name, "://") {
		return "http"
	}
	return "dns"
}

// cacheStats uses Knot's keys where they mean something here.
func (rt *runtime) cacheStats(caches []*engine.Cache) engine.Value {
	sum := func(metrics ...string) engine.Value {
		var total float64
		for _, c := range caches {
			for _, metric := range metrics {
				value, _ := rt.engine.Metrics().Get(c.Name() + "." + metric)
				total += value
			}
		}
		return engine.Number(total)
	}
	bytes, limit := sum("cache_bytes"), sum("cache_limit_bytes")
	return engine.Record(
		field("read", sum("requests.hit", "requests.stale", "requests.miss", "requests.error")),
		field("read_miss", sum("requests.miss", "requests.error")),
		field("write", sum("stores")),
		field("remove", sum("evictions.purged")),
		field("evicted", sum("evictions.size")),
		field("expired", sum("evictions.expired")),
		field("count_entries", sum("cache_entries")),
		field("bytes", bytes),
		field("limit_bytes", limit),
		field("usage_percent", engine.Number(100*bytes.Number()/max(limit.Number(), 1))),
	)
}

// clearArguments turns Knot's form, a name with a table, or a lone table into settings.
func (rt *runtime) clearArguments(L *glua.LState) engine.Settings {
	options := engine.Options{
		rt.protocolOption(),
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
			settings = checkSettings(L, "cache.clear", options, settings, argument)
		} else {
			positional.RawSetString(name, argument)
		}
	}
	return checkSettings(L, "cache.clear", options, settings, positional)
}

func (rt *runtime) clearCache(L *glua.LState) int {
	settings := rt.clearArguments(L)
	if !settings.Given("name") && (settings.Given("type") || settings.Bool("exact") || settings.Bool("prefix")) {
		raisef(L, "cache.clear: type, exact and prefix need a name")
	}
	if settings.Given("name") && settings.Given("tag") {
		raisef(L, "cache.clear: give a name or a tag, not both")
	}
	caches := rt.engine.Caches()
	if settings.Given("protocol") {
		caches = []*engine.Cache{rt.engine.Cache(settings.Text("protocol"))}
	} else if settings.Given("name") {
		caches = []*engine.Cache{rt.engine.Cache(rt.protocolToClear(L, settings.Text("name")))}
	}
	var count int
	var err error
	if rt.served {
		rt.vm.Unlocked(func() { count, err = clearCaches(caches, settings) })
	} else {
		rt.whenLive(func() {
			if _, err := clearCaches(caches, settings); err != nil {
				rt.log.Error("cache.clear: " + err.Error())
			}
		})
	}
	if err != nil {
		raisef(L, "cache.clear: %w", err)
	}
	return results(L, fromValue(L, engine.Record(field("count", engine.Number(count)))))
}

// protocolToClear does not take a name for a domain where no DNS is served: the
// purge would seem to work, and leave what was meant.
func (rt *runtime) protocolToClear(L *glua.LState, name string) string {
	protocol := protocolOfName(name)
	switch {
	case protocol != "dns" || !rt.served || rt.serves("dns"):
	case rt.serves("resp"):
		return "resp"
	case rt.serves("http"):
		raisef(L, "cache.clear: %s is not a URL, and no DNS is served; write http://host/path in full", engine.Text(name))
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
