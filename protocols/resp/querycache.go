package resp

import (
	"bytes"
	"fmt"
	"iter"
	"path"
	"strings"

	"github.com/hearthcache/hearth/engine"
	"github.com/hearthcache/hearth/protocols/resp/internal/wire"
)

const (
	cacheModule = "query_cache"
	// requestAdminProbe succeeds only for an administrator: a user who may run CONFIG GET.
	requestAdminProbe = "*3\r\n$6\r\nCONFIG\r\n$3\r\nGET\r\n$19\r\nquery_cache_enabled\r\n"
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

func (s *Server) queryCache() queryCache {
	module, _ := engine.FindModule[queryCache](s.engine)
	return module
}

// queryCacheCommand answers QUERYCACHE, given what Redis said to the probe sent in its place.
func (s *session) queryCacheCommand(c *call, probe []byte) []byte {
	module := s.server.queryCache()
	switch {
	case !s.state.authenticated || bytes.HasPrefix(probe, []byte("-NOAUTH")):
		return []byte(replyNoAuth)
	case module == nil:
		return wire.AppendError(nil, "ERR the query_cache module is not loaded")
	case len(c.args) != 2:
		return wire.AppendError(nil, "ERR wrong number of arguments for 'querycache' command")
	}
	admin := probe[0] != '-'
	visible := func(yield func(query, *engine.Entry) bool) {
		for q, entry := range s.server.freshEntries() {
			if (admin || q.user == s.state.user && !s.state.unsureOfUser) && !yield(q, entry) {
				return
			}
		}
	}
	switch word := c.args[1]; {
	case wire.Is(word, "info"):
		return s.server.cacheInfo(module)
	case wire.Is(word, "keys"):
		return listKeys(visible)
	case wire.Is(word, "listall"), wire.Is(word, "install"):
		return listRequests(visible, s.server.clock.Now())
	}
	return wire.AppendError(nil, fmt.Sprintf("ERR unknown subcommand '%.128s'. Try QUERYCACHE KEYS, INFO or LISTALL.", c.args[1]))
}

func (s *Server) freshEntries() iter.Seq2[query, *engine.Entry] {
	return func(yield func(query, *engine.Entry) bool) {
		now := s.clock.Now()
		for entry := range s.cache.Entries() {
			if q, valid := parseKey(entry.Key()); valid && now < entry.Expires() && !yield(q, entry) {
				return
			}
		}
	}
}

func (s *Server) cacheInfo(module queryCache) []byte {
	var size, count int
	for q, entry := range s.freshEntries() {
		size, count = size+len(q.frame)+len(entry.Value()), count+1
	}
	puts, gets, hits := module.Rates(s.cache.Name())
	forBandwidth, forRate := module.Throttled(s.cache.Name())
	var hitRate float64
	if gets > 0 {
		hitRate = min(100*hits/gets, 100)
	}
	return wire.AppendCommand(nil,
		fmt.Sprintf("put_qps:%.2f", puts), fmt.Sprintf("get_qps:%.2f", gets), fmt.Sprintf("hit_rate:%.2f", hitRate),
		fmt.Sprintf("memory_size:%d", size), fmt.Sprintf("query_count:%d", count),
		fmt.Sprintf("bandwidth_limit_query_cnt:%d", forBandwidth), fmt.Sprintf("qps_limit_query_cnt:%d", forRate))
}

func listKeys(entries iter.Seq2[query, *engine.Entry]) []byte {
	type name struct {
		db  int
		key string
	}
	seen := map[name]bool{}
	var rows []byte
	for q, entry := range entries {
		// Tags that hooks have added are no keys.
		for _, key := range entry.Tags() {
			if n := (name{q.db, key}); !seen[n] && bytes.Contains(q.frame, wire.AppendBulk(nil, key)) {
				seen[n] = true
				rows = wire.AppendBulk(wire.AppendInt(wire.AppendArray(rows, 2), int64(q.db)), key)
			}
		}
		if len(rows) > maxListing {
			break
		}
	}
	return append(wire.AppendArray(nil, len(seen)), rows...)
}

func listRequests(entries iter.Seq2[query, *engine.Entry], now engine.Instant) []byte {
	var rows []byte
	count := 0
	for q, entry := range entries {
		rows = wire.AppendBulk(wire.AppendInt(wire.AppendArray(rows, 3), int64(q.db)), q.frame)
		rows = wire.AppendInt(rows, entry.Expires().Sub(now).Milliseconds())
		if count++; len(rows) > maxListing {
			break
		}
	}
	return append(wire.AppendArray(nil, count), rows...)
}

func isCacheParameter(name []byte) bool {
	return len(name) >= len(cacheModule) && wire.Is(name[:len(cacheModule)], cacheModule)
}

func setsCacheParameter(pairs [][]byte) bool {
	for i := 0; i+1 < len(pairs); i += 2 {
		if isCacheParameter(pairs[i]) {
			return true
		}
	}
	return false
}

// configGet adds the module's options to Redis's reply, if Redis has allowed the command.
func (s *session) configGet(c *call, reply []byte) []byte {
	slot, loaded := s.server.engine.Modules().Slot(cacheModule)
	theirs, err := wire.Parse(reply)
	if !loaded || err != nil || theirs.IsError() {
		return reply
	}
	var members []byte
	for _, item := range theirs.Items {
		members = append(members, item.Raw...)
	}
	pairs := len(theirs.Items) / 2
	for _, option := range slot.Options {
		name := cacheModule + "_" + option.Name
		for _, pattern := range c.args[2:] {
			if matched, _ := path.Match(strings.ToLower(string(pattern)), name); matched && isCacheParameter(pattern) {
				members = wire.AppendBulk(wire.AppendBulk(members, name), parameterText(option, slot.Settings))
				pairs++
				break
			}
		}
	}
	return append(wire.AppendMap(nil, pairs, s.state.protocol), members...)
}

func parameterText(option engine.Option, settings engine.Settings) string {
	switch option.Type {
	case engine.ListOption:
		return strings.Join(settings.Texts(option.Name), " ")
	case engine.TextOption:
		return settings.Text(option.Name)
	default:
		return settings.Value(option.Name).String()
	}
}

// configSet changes the module's options. Redis has been sent the command too: it
// complains of the unknown name, and changes nothing, only if the user may run it.
func (s *session) configSet(c *call, reply []byte) []byte {
	slot, loaded := s.server.engine.Modules().Slot(cacheModule)
	allowed := bytes.HasPrefix(reply, []byte("-ERR Unknown option")) || bytes.HasPrefix(reply, []byte("-ERR Unsupported CONFIG parameter"))
	if !loaded || !allowed {
		return reply
	}
	var changes []engine.Field
	for pairs := c.args[2:]; len(pairs) >= 2; pairs = pairs[2:] {
		name, ours := strings.CutPrefix(strings.ToLower(string(pairs[0])), cacheModule+"_")
		if !ours {
			return wire.AppendError(nil, "ERR CONFIG SET failed - set the query_cache_* parameters in a command of their own")
		}
		value := engine.Text(string(pairs[1]))
		if option, _ := slot.Options.Find(name); option.Type == engine.ListOption {
			value = engine.Texts(strings.Fields(string(pairs[1]))...)
		}
		changes = append(changes, engine.Field{Name: name, Value: value})
	}
	if err := s.server.engine.EditModules(func(l *engine.Lineup) error { return l.Configure(cacheModule, changes) }); err != nil {
		return wire.AppendError(nil, "ERR CONFIG SET failed - "+err.Error())
	}
	return []byte(replyOK)
}
