// Package lua configures and extends a server with Lua. A config is evaluated
// in a fresh state into a staged set-up, which is swapped in only when all of it
// holds; that one state then serves the console, timers and hooks.
package lua

import (
	"context"
	"errors"
	"io"
	"log/slog"
	"os"
	"path/filepath"
	"sync"
	"sync/atomic"
	"time"

	"github.com/hearthcache/hearth/engine"
	"github.com/hearthcache/hearth/lua/console"
	bindnet "github.com/hearthcache/hearth/lua/internal/bind/net"
	"github.com/hearthcache/hearth/lua/internal/bind/std"
	"github.com/hearthcache/hearth/lua/internal/lib"
	"github.com/hearthcache/hearth/protocols/admin"
	"github.com/hearthcache/hearth/protocols/dns"
	"github.com/hearthcache/hearth/protocols/http"
	"github.com/hearthcache/hearth/protocols/resp"
)

// Options are the parts of a server that outlive any one config.
type Options struct {
	Engine  *engine.Engine
	Modules []*engine.ModuleSpec
	DNS     *dns.Server
	RESP    *resp.Server
	HTTP    *http.Server
	Admin   *admin.Server

	Version string
	RunDir  string
	// LogLevel is what log_level sets. A reload starts again from its first value.
	LogLevel *slog.LevelVar
	// Stdout receives print. The default is the process's own.
	Stdout io.Writer
	// Offline runs modules, hooks and timers, but binds no socket, leaves the
	// front ends as they are and keeps the process's user.
	Offline bool
	// Knot has each config start from Knot Resolver's defaults.
	Knot bool
	// Inherited are bound sockets from a service manager. A listener on the address of one uses it.
	Inherited []*os.File

	// Quit, if set, is called by quit(), and must not block.
	Quit func()
	// Persist, if set, is told how often to save the cache; 0 means never. The
	// first call comes after the set-up is in place and before any request.
	Persist func(every time.Duration)
	// Save, if set, saves the cache now and returns the number of entries.
	Save func() (int, error)
	// Resized, if set, is told the size of the cache.
	Resized func(bytes int64)
	// HandOver, if set, is called just before user() drops privileges.
	HandOver func(uid, gid int)
}

// Source is a config: the file at Path or, if there is no Path, Text.
type Source struct {
	Path, Text string
	// Dir is where the relative paths of a Text start; by default the working folder.
	Dir string
}

// Host runs one config after another on the same engine and sockets.
type Host struct {
	Options
	log       *slog.Logger
	baseLevel slog.Level
	sockets   *bindnet.Sockets
	control   engine.Frontend
	custom    std.CustomStats
	libraries *lib.Shared
	reloads   reloadMetrics
	// current is the live config; nil before the first Load.
	current atomic.Pointer[config]

	// loading is held throughout a Load, and taken before any Lua lock.
	loading sync.Mutex
	source  Source
	closed  bool
}

// NewHost returns a host that has loaded nothing yet.
func NewHost(options Options) *Host {
	if options.LogLevel == nil {
		options.LogLevel = &slog.LevelVar{}
	}
	h := &Host{Options: options, log: options.Engine.Log(), baseLevel: options.LogLevel.Level()}
	h.libraries = lib.NewShared()
	h.reloads = newReloadMetrics(options.Engine)
	control := console.NewServer(h.commands())
	h.control, control.Log = control, h.log
	h.sockets = bindnet.NewSockets(options.Engine, options.Offline, options.Inherited)
	return h
}

// Check evaluates a config and changes nothing.
func (h *Host) Check(source Source) error {
	staged, err := h.stage(source)
	if err == nil {
		staged.Close()
	}
	return err
}

// Load evaluates a config and swaps it in. If it fails, nothing has changed.
func (h *Host) Load(source Source) error {
	h.loading.Lock()
	defer h.loading.Unlock()
	return h.load(source)
}

// Reload loads the last config again, and logs how that went.
func (h *Host) Reload() error {
	h.loading.Lock()
	defer h.loading.Unlock()
	err := h.load(h.source)
	if err != nil {
		h.log.Error("reload failed, nothing has changed: " + err.Error())
	} else {
		h.log.Info("config reloaded")
	}
	return err
}

func (h *Host) load(source Source) (err error) {
	defer func() { h.reloads.record(err) }()
	if h.closed {
		return errors.New("the server is shutting down")
	}
	next, err := h.stage(source)
	if err != nil {
		return err
	}
	old := h.current.Load()
	if old != nil {
		old.Retire() // from here its console cannot change sockets or modules under us
	}
	change, err := next.net.Prepare()
	if err == nil {
		if err = next.ProbeModules(); err == nil {
			err = next.std.DropPrivileges()
		}
		if err != nil {
			change.Abort()
		}
	}
	if err != nil {
		if old != nil {
			old.Reinstate()
		}
		next.Close()
		return err
	}
	h.source = source
	next.SwapIn(func() { h.current.Store(next) }, change.Commit)
	if old != nil {
		old.Close()
	}
	return nil
}

// awaitLoad returns once no config is being loaded. The caller holds no Lua lock.
func (h *Host) awaitLoad() {
	h.loading.Lock()
	defer h.loading.Unlock()
}

func (h *Host) stage(source Source) (*config, error) {
	dir := source.Dir
	if source.Path != "" {
		dir = filepath.Dir(source.Path)
	}
	dir, err := filepath.Abs(dir)
	if err != nil {
		return nil, err
	}
	staged := h.newConfig(dir, source.Path)
	if err := staged.Evaluate(source.Path, source.Text); err != nil {
		staged.Close()
		return nil, err
	}
	return staged, nil
}

// BindControl binds a control socket that no config can take away.
func (h *Host) BindControl(path string) (engine.Listener, error) {
	return h.control.Listen(engine.Endpoint{Kind: kindControl, Path: path})
}

// Sizing returns the cache limits that the live config asks for.
func (h *Host) Sizing() engine.Sizing {
	live := h.lockCurrent()
	defer live.VM.Unlock()
	return live.cache.Sizing()
}

// Routes returns the HTTP routes of the config in force, even offline, and a function that
// finds the route of a URL, or nil.
func (h *Host) Routes() (all []*engine.Route, match func(url string) *engine.Route) {
	live := h.current.Load()
	if live == nil {
		return nil, func(string) *engine.Route { return nil }
	}
	live.VM.Lock()
	defer live.VM.Unlock()
	return live.http.Setup().Routes(), live.http.Setup().RouteOf
}

// lockCurrent returns the live config with its lock held. Load must have succeeded.
func (h *Host) lockCurrent() *config {
	for {
		c := h.current.Load()
		c.VM.Lock()
		if c.Live() {
			return c
		}
		c.VM.Unlock()
		h.loading.Lock() // a swap is under way: wait for it
		closed := h.closed
		h.loading.Unlock()
		if closed {
			c.VM.Lock()
			return c
		}
	}
}

// Close shuts the listeners down, waiting for requests under way until ctx
// ends, and then ends the config's modules and timers.
func (h *Host) Close(ctx context.Context) {
	h.loading.Lock()
	h.closed = true
	h.loading.Unlock()
	h.sockets.Close(ctx)
	if live := h.current.Load(); live != nil {
		live.Close()
	}
	h.control.Close()
}
