// Package lib holds the libraries that scripts require as hearth.NAME.
package lib

import (
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"net"
	"strings"
	"sync"
	"time"

	glua "github.com/yuin/gopher-lua"

	"github.com/hearthcache/hearth/engine"
	"github.com/hearthcache/hearth/lua/internal/core"
)

const dialTimeout = 10 * time.Second

// Shared is what the libraries keep from one config to the next.
type Shared struct {
	// mark stands for this process in the trail of a call.
	mark string

	mu       sync.Mutex
	families map[string]*family
}

// NewShared returns the state for one process.
func NewShared() *Shared {
	return &Shared{mark: "hearth-" + strings.ToLower(rand.Text()), families: map[string]*family{}}
}

// Server is what the libraries need of the server.
type Server struct {
	Shared *Shared
	// Query asks the DNS front end. It is nil if there is none.
	Query DNSQuery
	// Listeners returns the addresses that the config serves. The Lua lock is held.
	Listeners func() []engine.Endpoint
}

// Libraries is the state of one config's libraries. The Lua lock guards it.
type Libraries struct {
	*core.Runtime
	Server
	tables   map[string]*glua.LTable
	families map[string]*family
	// pools holds a function for each pool, which closes its idle connections.
	pools  []func()
	closed bool
}

// Bind lets require find the libraries. They come last, so that a user's file of the same name wins.
func Bind(rt *core.Runtime, server Server) {
	libs := &Libraries{Runtime: rt, Server: server, tables: map[string]*glua.LTable{}, families: map[string]*family{}}
	for _, library := range []func(*Libraries) *core.Class{
		httpLibrary, redisLibrary, dnsLibrary, cryptoLibrary, encodingLibrary, reLibrary, ipLibrary, metricsLibrary,
	} {
		libs.add(library(libs))
	}
	rt.DeclareClass(testClass())
	L := rt.VM.L
	searchers, _ := L.GetField(L.GetGlobal("package"), "loaders").(*glua.LTable)
	searchers.Append(L.NewFunction(libs.search))
	rt.OnClose(func() {
		libs.closed = true
		libs.closeIdle()
	})
}

// add makes a library of a class's functions.
func (libs *Libraries) add(library *core.Class) {
	L := libs.VM.L
	library.Table, library.Type, library.Library = L.NewTable(), strings.Replace(library.Name, ".", ".lib.", 1), true
	for _, m := range library.Members {
		holder, name := library.Table, m.Name
		if table, inner, nested := strings.Cut(m.Name, "."); nested {
			if name = inner; library.Table.RawGetString(table) == glua.LNil {
				library.Table.RawSetString(table, L.NewTable())
			}
			holder, _ = library.Table.RawGetString(table).(*glua.LTable)
		}
		holder.RawSetString(name, L.NewFunction(m.Call))
	}
	libs.tables[library.Name] = library.Table
	libs.DeclareClass(library)
}

func (libs *Libraries) search(L *glua.LState) int {
	name := L.CheckString(1)
	if table := libs.tables[name]; table != nil {
		return core.Results(L, L.NewFunction(func(L *glua.LState) int { return core.Results(L, table) }))
	}
	if name == testClass().Name {
		core.Raisef(L, "%s exists only under 'hearth test FILE'", name)
	}
	if !strings.HasPrefix(name, "hearth") {
		return 0
	}
	var names []string
	for known := range libs.tables {
		names = append(names, known)
	}
	return core.Results(L, glua.LString("no library of Hearth's, which help() lists"+core.Suggestion(name, names)))
}

func (libs *Libraries) closeIdle() {
	for _, closeIdle := range libs.pools {
		closeIdle()
	}
}

// call waits for work outside the process, for at most timeout. work is given the call's trail.
func (libs *Libraries) call(L *glua.LState, what string, timeout time.Duration, work func(ctx context.Context, trail string) error) (err error) {
	defer func() {
		if libs.closed { // a request may wait for longer than its config lasts
			libs.closeIdle()
		}
	}()
	libs.VM.Wait(L, what, func(ctx context.Context) {
		var trail string
		if trail, err = libs.Shared.extendTrail(ctx); err != nil {
			return
		}
		ctx, cancel := context.WithTimeout(ctx, timeout)
		defer cancel()
		if err = work(ctx, trail); err != nil && errors.Is(ctx.Err(), context.DeadlineExceeded) {
			err = fmt.Errorf("timeout: no reply within %v", timeout)
		}
	})
	return err
}

func (libs *Libraries) dial(ctx context.Context, network, address string) (net.Conn, error) {
	if libs.Host.Offline {
		return nil, errors.New("a config that runs offline makes no connections")
	}
	return (&net.Dialer{Timeout: dialTimeout}).DialContext(ctx, network, address)
}

func (*Libraries) settings(L *glua.LState, owner string, options engine.Options, table glua.LValue) engine.Settings {
	return core.CheckSettings(L, owner, options, options.Defaults(), table)
}

// failure returns nil and why.
func failure(L *glua.LState, err error) int {
	return core.Results(L, glua.LNil, glua.LString(err.Error()))
}

// class gives Lua objects whose methods are Go functions of a T.
type class[T any] struct {
	*core.Class
	L             *glua.LState
	meta, methods *glua.LTable
}

// newClass takes the type's name for editors, and the usual name of a variable.
func newClass[T any](libs *Libraries, typeName, name string) class[T] {
	L := libs.VM.L
	c := class[T]{Class: &core.Class{Name: name, Type: "hearth." + typeName, Help: "Returned by a library.", Methods: true}, L: L, methods: L.NewTable()}
	c.meta = L.SetFuncs(L.NewTable(), map[string]glua.LGFunction{
		"__tostring": func(L *glua.LState) int { return core.Results(L, glua.LString(c.Type)) },
	})
	c.meta.RawSetString("__index", c.methods)
	return c
}

func (c class[T]) method(m core.Member, call func(T, *glua.LState) int) {
	c.Members = append(c.Members, m)
	c.methods.RawSetString(m.Name, c.L.NewFunction(func(L *glua.LState) int {
		self, ok := core.Unwrap[T](L.Get(1))
		if !ok {
			core.Raisef(L, "call this with a colon, as in %s:%s(...)", c.Name, m.Name)
		}
		return call(self, L)
	}))
}

func (c class[T]) wrap(value T) glua.LValue { return &glua.LUserData{Metatable: c.meta, Value: value} }
