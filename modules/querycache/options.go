package querycache

import (
	"runtime"
	"slices"
	"strings"
	"time"

	"github.com/hearthcache/hearth/engine"
)

const sizePerThread = 100 << 20

func options() engine.Options {
	all := engine.Options{
		{Name: "enabled", Type: engine.SwitchOption, Default: engine.Number(0), Help: "1 turns the cache on."},
		{Name: "mode", Type: engine.IntOption, Max: 1, Default: engine.Number(0), Help: "0 caches reads of hot keys only; 1 caches every key, and evicts by LRU."},
		{Name: "expire", Type: engine.DurationOption, Min: 100, Max: 60000, Default: engine.Number(1000), Help: "How long a reply is served."},
		{Name: "hot_qps", Type: engine.IntOption, Min: 1, Max: 1e8, Default: engine.Number(5000), Help: "A key is hot above this many reads a second."},
		{
			Name: "invalidate", Type: engine.TextOption, Choices: []string{"none", "proxy", "tracking"}, Default: engine.Text("none"),
			Help: "Which writes to Redis end an entry early: none, those through the proxy, or direct ones too.",
		},
		{Name: "include", Type: engine.ListOption, Default: engine.List(), Help: "If any are given, only keys with one of these prefixes are cached."},
		{Name: "exclude", Type: engine.ListOption, Default: engine.List(), Help: "Keys with one of these prefixes are never cached."},
		{Name: "commands", Type: engine.ListOption, Default: engine.List(), Help: "Read-only commands of Redis modules that may be cached, such as JSON.GET."},
		{
			Name: "max_size", Type: engine.SizeOption, Min: 1 << 10, Default: engine.Number(int64(sizePerThread) * int64(runtime.GOMAXPROCS(0))),
			Help: "The size of the Redis replies to hold, within the protocol's share of cache.size; 100 MB for each thread by default.",
		},
		{Name: "qps_limit", Type: engine.IntOption, Max: 1e9, Default: engine.Number(0), Help: "The most reads a second that the cache answers; 0 is no limit."},
		{Name: "bandwidth_limit", Type: engine.IntOption, Max: 1e12, Default: engine.Number(0), Help: "The most bytes a second that the cache answers with; 0 is no limit."},
	}
	for i := range all {
		all[i].Aliases = []string{moduleName + "_" + all[i].Name}
	}
	return all
}

// policy is the settings in the form that hooks need. It never changes.
type policy struct {
	enabled, everyKey        bool
	expire                   time.Duration
	hotQPS                   int
	invalidate               string
	commands                 []string
	include, exclude         []string
	maxSize                  int64
	qpsLimit, bandwidthLimit int64
}

func newPolicy(s engine.Settings) *policy {
	return &policy{
		enabled: s.Bool("enabled"), everyKey: s.Int("mode") == 1, expire: s.Duration("expire"),
		hotQPS: int(s.Int("hot_qps")), invalidate: s.Text("invalidate"), include: s.Texts("include"), exclude: s.Texts("exclude"),
		commands: s.Texts("commands"), maxSize: s.Int("max_size"), qpsLimit: s.Int("qps_limit"), bandwidthLimit: s.Int("bandwidth_limit"),
	}
}

// covers reports whether include and exclude let the name be cached.
func (p *policy) covers(name string) bool {
	starts := func(prefix string) bool { return strings.HasPrefix(name, prefix) }
	return (len(p.include) == 0 || slices.ContainsFunc(p.include, starts)) && !slices.ContainsFunc(p.exclude, starts)
}

// keeps reports whether all that was stored under old may still be served.
func (p *policy) keeps(old *policy) bool {
	return p.enabled && p.expire >= old.expire && (p.everyKey || !old.everyKey) &&
		slices.Equal(p.include, old.include) && slices.Equal(p.exclude, old.exclude) && slices.Equal(p.commands, old.commands)
}
