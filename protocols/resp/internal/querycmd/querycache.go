// Package querycmd answers the commands with which Redis clients reach the
// query_cache module: QUERYCACHE, and CONFIG for its parameters.
package querycmd

import (
	"bytes"
	"fmt"
	"iter"

	"github.com/hearthcache/hearth/engine"
	"github.com/hearthcache/hearth/protocols/resp/internal/cachekey"
	"github.com/hearthcache/hearth/protocols/resp/internal/wire"
)

const (
	cacheModule = "query_cache"
	// maxListing bounds the reply to QUERYCACHE KEYS and LISTALL, in bytes.
	maxListing = 16 << 20
)

// queryCache is the query_cache module as QUERYCACHE INFO needs it.
type queryCache interface {
	// Rates returns what was stored, looked up and found lately, for each second.
	Rates(protocol string) (puts, gets, hits float64)
	// Throttled returns how many reads each limit has refused.
	Throttled(protocol string) (forBandwidth, forRate uint64)
}

// Commands answers for one cache.
type Commands struct {
	Engine *engine.Engine
	Cache  *engine.Cache
}

func (s Commands) module() queryCache {
	module, _ := engine.FindModule[queryCache](s.Engine)
	return module
}

// Loaded reports whether the module is there to answer.
func (s Commands) Loaded() bool { return s.module() != nil }

// Probe returns the request that Redis is sent in place of QUERYCACHE. For a
// listing it succeeds only for an administrator: a user who may run CONFIG GET.
func Probe(args [][]byte) []byte {
	if wire.Is(args[len(args)-1], "info") {
		return wire.Command("PING")
	}
	return wire.Command("CONFIG", "GET", cacheModule+"_enabled")
}

// QueryCache answers QUERYCACHE. It lists the entries of the users that mayList allows.
func (s Commands) QueryCache(args [][]byte, mayList func(user string) bool) []byte {
	module := s.module()
	switch {
	case module == nil:
		return wire.Error("ERR the query_cache module is not loaded")
	case len(args) != 2:
		return wire.Error("ERR wrong number of arguments for 'querycache' command")
	}
	visible := func(yield func(cachekey.Query, *engine.Entry) bool) {
		for q, entry := range s.freshEntries() {
			if mayList(q.User) && !yield(q, entry) {
				return
			}
		}
	}
	switch word := args[1]; {
	case wire.Is(word, "info"):
		return s.cacheInfo(module)
	case wire.Is(word, "keys"):
		return listKeys(visible)
	case wire.Is(word, "listall"), wire.Is(word, "install"):
		return listRequests(visible, s.Engine.Clock().Now())
	}
	return wire.Error(fmt.Sprintf("ERR unknown subcommand '%.128s'. Try QUERYCACHE KEYS, INFO or LISTALL.", args[1]))
}

func (s Commands) freshEntries() iter.Seq2[cachekey.Query, *engine.Entry] {
	return func(yield func(cachekey.Query, *engine.Entry) bool) {
		now := s.Engine.Clock().Now()
		for entry := range s.Cache.Entries() {
			if q, valid := cachekey.Parse(entry.Key()); valid && now < entry.Expires() && !yield(q, entry) {
				return
			}
		}
	}
}

func (s Commands) cacheInfo(module queryCache) []byte {
	var size, count int
	for q, entry := range s.freshEntries() {
		size, count = size+len(q.Frame)+len(entry.Value()), count+1
	}
	puts, gets, hits := module.Rates(s.Cache.Name())
	forBandwidth, forRate := module.Throttled(s.Cache.Name())
	var hitRate float64
	if gets > 0 {
		hitRate = min(100*hits/gets, 100)
	}
	return wire.AppendCommand(nil,
		fmt.Sprintf("put_qps:%.2f", puts), fmt.Sprintf("get_qps:%.2f", gets), fmt.Sprintf("hit_rate:%.2f", hitRate),
		fmt.Sprintf("memory_size:%d", size), fmt.Sprintf("query_count:%d", count),
		fmt.Sprintf("bandwidth_limit_query_cnt:%d", forBandwidth), fmt.Sprintf("qps_limit_query_cnt:%d", forRate))
}

func listKeys(entries iter.Seq2[cachekey.Query, *engine.Entry]) []byte {
	type name struct {
		db  int
		key string
	}
	seen := map[name]bool{}
	var rows []byte
	for q, entry := range entries {
		// Tags that hooks have added are no keys.
		for _, key := range entry.Tags() {
			if n := (name{q.DB, key}); !seen[n] && bytes.Contains(q.Frame, wire.AppendBulk(nil, key)) {
				seen[n] = true
				rows = wire.AppendBulk(wire.AppendInt(wire.AppendArray(rows, 2), int64(q.DB)), key)
			}
		}
		if len(rows) > maxListing {
			break
		}
	}
	return append(wire.AppendArray(nil, len(seen)), rows...)
}

func listRequests(entries iter.Seq2[cachekey.Query, *engine.Entry], now engine.Instant) []byte {
	var rows []byte
	count := 0
	for q, entry := range entries {
		rows = wire.AppendBulk(wire.AppendInt(wire.AppendArray(rows, 3), int64(q.DB)), q.Frame)
		rows = wire.AppendInt(rows, entry.Expires().Sub(now).Milliseconds())
		if count++; len(rows) > maxListing {
			break
		}
	}
	return append(wire.AppendArray(nil, count), rows...)
}
