package resp

import (
	"cmp"
	"context"
	"errors"
	"hash/fnv"
	"log/slog"
	"maps"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/hearthcache/hearth/protocols/resp/internal/backend"
	"github.com/hearthcache/hearth/protocols/resp/internal/command"
	"github.com/hearthcache/hearth/protocols/resp/internal/connstate"
	"github.com/hearthcache/hearth/protocols/resp/internal/multiplex"
	"github.com/hearthcache/hearth/protocols/resp/internal/service"
	"github.com/hearthcache/hearth/protocols/resp/internal/tracking"
	"github.com/hearthcache/hearth/protocols/resp/internal/wire"
)

var (
	errNoUpstream = errors.New("no upstream is configured; see resp.upstream")
	errReplaced   = errors.New("the upstream has been replaced")
)

// upstream is one Upstream for as long as it is in force, or any link to it is left.
type upstream struct {
	server  *Server
	config  Upstream
	backend *backend.Backend
	service *service.Pool
	// shared is nil unless clients of a single server share connections.
	shared *multiplex.Pool
	// name says whose data it serves, and id says the same in cache keys.
	name    string
	id      uint64
	timeout time.Duration

	ctx    context.Context
	cancel context.CancelFunc

	// table is nil until the server has given its own, and has the allowed commands of modules.
	table      atomic.Pointer[command.Table]
	tableAsked atomic.Bool
	// tracker is nil unless tracking is wanted.
	tracker atomic.Pointer[tracking.Tracker]

	mu        sync.Mutex
	described *command.Table     // as the server gave it
	links     map[*link]struct{} // those with connections of their own
	retired   bool
	busy      sync.WaitGroup // links and background work
}

func newUpstream(s *Server, config Upstream) *upstream {
	u := &upstream{
		server: s, config: config, name: config.String(), timeout: cmp.Or(config.Timeout, DefaultTimeout),
		links: map[*link]struct{}{},
	}
	hash := fnv.New64a()
	_, _ = hash.Write([]byte(u.name))
	u.id = hash.Sum64()
	u.ctx, u.cancel = context.WithCancel(context.Background())
	u.backend = backend.New(config, backend.Events{
		PrimariesChanged: func() { u.tracker.Load().Follow() },
		OwnerChanged:     s.writes.DropAll,
		ServerChanged:    func() { u.tableAsked.Store(false) },
		Uncacheable:      func(key []byte) { s.writes.Drop(string(key)) },
	}, s.log)
	u.service = service.New(u.backend, u.timeout)
	if config.Share && u.backend.IsDirect() {
		u.shared = u.newSharedPool()
	}
	return u
}

// track starts, replaces or ends the tracker. The server's lock is held.
func (u *upstream) track(how *invalidation) {
	var next *tracking.Tracker
	if how.tracking {
		s := u.server
		next = tracking.New(u.ctx, tracking.Config{
			Backend: u.backend, Entries: s.writes, Prefixes: how.prefixes, Timeout: u.timeout,
			Spawn: u.spawn, Log: s.log, Notices: s.notices, Losses: s.losses,
		})
	}
	u.tracker.Swap(next).Stop()
	next.Follow()
}

// spawn runs work in the background, unless the upstream is retired.
func (u *upstream) spawn(work func()) bool {
	u.mu.Lock()
	defer u.mu.Unlock()
	if !u.retired {
		u.busy.Go(work)
	}
	return !u.retired
}

// learnCommands asks for the server's table once, and again after a lost link,
// since the server may have been upgraded.
func (u *upstream) learnCommands() {
	if u.tableAsked.Swap(true) {
		return
	}
	u.spawn(func() {
		replies, err := u.service.Ask(u.ctx, 0, 2, wire.Command("COMMAND"), 1)
		var table *command.Table
		if err == nil {
			table, err = command.FromReply(replies[0])
		}
		if err != nil {
			level := slog.LevelDebug
			if len(*u.server.moduleCommands.Load()) > 0 {
				level = slog.LevelWarn // none of them can be cached
			}
			u.server.log.Log(u.ctx, level, "COMMAND failed, so the known table of Redis commands stays in use", "error", err)
			return
		}
		u.setTable(table)
	})
}

// setTable takes the server's table, or nil if only the allowed commands have changed.
func (u *upstream) setTable(described *command.Table) {
	u.mu.Lock()
	if u.described = cmp.Or(described, u.described); u.described == nil {
		u.mu.Unlock()
		return
	}
	table, refusals := u.described.Allowing(*u.server.moduleCommands.Load())
	old := u.table.Swap(table)
	u.mu.Unlock()
	for _, refusal := range refusals {
		u.server.log.Warn("a command in query_cache.commands is not cached", "reason", refusal)
	}
	if table.Has("hpttl") && (old == nil || !old.Has("hpttl")) && u.server.invalidation.Load().onWrites {
		u.server.writes.DropAll() // nobody asked for the TTLs of their fields
	}
}

// serviceUser is the user whose entries the proxy may fetch by itself.
func (u *upstream) serviceUser() string {
	if u == nil || u.config.Password == "" {
		return connstate.DefaultUser
	}
	return cmp.Or(u.config.Username, connstate.DefaultUser)
}

func (u *upstream) adopt(l *link) bool {
	u.mu.Lock()
	defer u.mu.Unlock()
	if u.retired {
		return false
	}
	u.links[l] = struct{}{}
	u.busy.Add(1)
	u.server.links.Add(1)
	return true
}

func (u *upstream) release(l *link) {
	u.mu.Lock()
	defer u.mu.Unlock()
	delete(u.links, l)
	u.server.links.Add(-1)
	u.busy.Done()
}

// retire waits for the last link, then closes the upstream. If the next one has
// other data, links that have not left within the timeout are cut: a subscriber
// would otherwise listen to the wrong server for ever.
func (u *upstream) retire(sameData bool) {
	u.mu.Lock()
	u.retired = true
	u.mu.Unlock()
	if !sameData {
		defer time.AfterFunc(u.timeout, u.cancel).Stop()
	}
	stop := context.AfterFunc(u.ctx, func() {
		u.mu.Lock()
		links := slices.Collect(maps.Keys(u.links))
		u.mu.Unlock()
		for _, l := range links {
			l.Fail(errReplaced)
		}
	})
	if u.shared != nil {
		u.shared.Close(u.ctx)
	}
	u.busy.Wait()
	stop()
	u.cancel()
	u.service.Close()
	u.backend.Close()
}
