package lib

import (
	"context"
	"errors"
	"net"
	"slices"
	"strconv"
	"strings"
	"sync/atomic"

	glua "github.com/yuin/gopher-lua"

	"github.com/hearthcache/hearth/engine"
	"github.com/hearthcache/hearth/lua/internal/core"
	"github.com/hearthcache/hearth/lua/internal/lib/redispool"
	"github.com/hearthcache/hearth/lua/internal/vm"
)

func redisOptions() engine.Options {
	return engine.Options{
		{Name: "address", Type: engine.TextOption, Default: engine.Text("127.0.0.1:6379"), Help: "The server, as host:port or the path of a Unix socket."},
		{Name: "username", Aliases: []string{"user"}, Type: engine.TextOption, Help: "The Redis user."},
		{Name: "password", Type: engine.TextOption, Secret: true, Help: "The user's password."},
		{Name: "db", Type: engine.IntOption, Max: 1 << 20, Default: engine.Number(0), Help: "The database."},
		{Name: "tls", Type: engine.BoolOption, Default: engine.Bool(false), Help: "Whether to use TLS."},
		{Name: "pool", Type: engine.IntOption, Min: 1, Max: 1024, Default: engine.Number(32), Help: "The most connections; further calls queue."},
		timeoutOption("1s"), maxSizeOption(), authoritiesOption(),
	}
}

type redisClient struct {
	pool     *redispool.Pool
	settings engine.Settings
	// listeners are Hearth's own, as of the last call.
	listeners atomic.Pointer[[]engine.Endpoint]
}

func redisLibrary(libs *Libraries) *core.Class {
	options, clients := redisOptions(), map[string]*redisClient{}
	class := newClass[*redisClient](libs, "RedisClient", "client")
	class.method(core.Member{
		Name: "call", Usage: "(command, ...)", Type: "any, string?",
		Help: "Returns the reply: a string, a number, a list, or nil if there is no value. For an error it returns nil and why.",
	}, func(c *redisClient, L *glua.LState) int { return c.call(libs, L) })
	return &core.Class{
		Name: "hearth.redis", Help: "A Redis client. Its calls wait, so they work in req:wait, in timers and on the console.", Parts: []*core.Class{class.Class},
		Members: []core.Member{{
			Name: "connect", Usage: "(options)", Type: "hearth.RedisClient", Options: options,
			Help: "Returns a client, which connects when it is first used. Clients with the same options share their connections.",
			Call: func(L *glua.LState) int {
				given := L.Get(1)
				if given.Type() == glua.LTString {
					table := L.NewTable()
					table.RawSetString("address", given)
					given = table
				}
				settings, identity := libs.settings(L, "redis.connect", options, given), ""
				for _, option := range options {
					identity += settings.Value(option.Name).String() + " "
				}
				if clients[identity] == nil {
					if len(clients) >= maxPools {
						core.Raisef(L, "redis.connect takes at most %d different sets of options", maxPools)
					}
					clients[identity] = newRedisClient(libs, L, settings)
				}
				return core.Results(L, class.wrap(clients[identity]))
			},
		}},
	}
}

func newRedisClient(libs *Libraries, L *glua.LState, settings engine.Settings) *redisClient {
	network, address := "tcp", settings.Text("address")
	host, _, err := net.SplitHostPort(address)
	if path := strings.TrimPrefix(address, "unix:"); strings.Contains(path, "/") && !strings.Contains(path, "://") {
		network, address = "unix", libs.VM.Resolve(path)
	} else if err != nil || strings.Contains(address, "/") {
		core.Raisef(L, "redis.connect: address must be host:port or the path of a socket")
	}
	c := &redisClient{settings: settings}
	config := redispool.Config{Size: int(settings.Float("pool")), MaxReply: int(settings.Float("max_size"))}
	config.Dial = func(ctx context.Context) (net.Conn, error) {
		conn, err := libs.dial(ctx, network, address)
		// RESP has no place for a trail, so a loop could not be seen.
		if err == nil && reaches(conn, *c.listeners.Load()) {
			return nil, errors.Join(errors.New("that is Hearth's own listener, whose hooks could loop: connect to Redis itself"), conn.Close())
		}
		return conn, err
	}
	if settings.Bool("tls") {
		config.TLS = libs.tlsConfig(L, settings.Text("ca_file"))
		config.TLS.ServerName = host
	} else if settings.Text("ca_file") != "" {
		core.Raisef(L, "redis.connect: ca_file needs tls = true")
	}
	if user, password := settings.Text("username"), settings.Text("password"); user != "" {
		config.Greeting = [][]string{{"AUTH", user, password}}
	} else if password != "" {
		config.Greeting = [][]string{{"AUTH", password}}
	}
	if db := int(settings.Float("db")); db != 0 {
		config.Greeting = append(config.Greeting, []string{"SELECT", strconv.Itoa(db)})
	}
	c.pool = redispool.New(config)
	libs.pools = append(libs.pools, c.pool.CloseIdle)
	return c
}

// reaches reports whether a connection leads to one of this machine's endpoints.
func reaches(conn net.Conn, endpoints []engine.Endpoint) bool {
	peer, isTCP := conn.RemoteAddr().(*net.TCPAddr)
	local, _ := conn.LocalAddr().(*net.TCPAddr)
	return slices.ContainsFunc(endpoints, func(e engine.Endpoint) bool {
		if !isTCP {
			return e.Path == conn.RemoteAddr().String()
		}
		address, onThisMachine := e.Address.Addr().Unmap(), peer.IP.IsLoopback() || peer.IP.Equal(local.IP)
		return int(e.Address.Port()) == peer.Port && (address == peer.AddrPort().Addr().Unmap() || address.IsUnspecified() && onThisMachine)
	})
}

// changesConnection lists the commands whose effect would reach the next caller.
func changesConnection(command []string) bool {
	name := strings.ToUpper(command[0])
	if name == "CLIENT" && len(command) > 1 {
		name += " " + strings.ToUpper(command[1])
	}
	return slices.Contains([]string{
		"AUTH", "HELLO", "SELECT", "RESET", "QUIT", "MULTI", "WATCH", "MONITOR", "SYNC", "PSYNC",
		"SUBSCRIBE", "PSUBSCRIBE", "SSUBSCRIBE", "UNSUBSCRIBE", "PUNSUBSCRIBE", "SUNSUBSCRIBE", "CLIENT REPLY", "CLIENT TRACKING",
	}, name)
}

func (c *redisClient) call(libs *Libraries, L *glua.LState) int {
	command := []string{vm.CheckText(L, 2)}
	for i := 3; i <= L.GetTop(); i++ {
		text, isText := vm.ToText(L.Get(i))
		if !isText {
			core.Raisef(L, "client:call takes strings and numbers, but argument %d is a %s", i-1, L.Get(i).Type())
		}
		command = append(command, text)
	}
	if changesConnection(command) {
		core.Raisef(L, "client:call cannot send %s, since connections are shared: use connect's options, or EVAL for a transaction", command[0])
	}
	listeners := libs.Listeners()
	c.listeners.Store(&listeners)
	var reply engine.Value
	err := libs.call(L, "client:call", c.settings.Duration("timeout"), func(ctx context.Context, _ string) (err error) {
		reply, err = c.pool.Call(ctx, command)
		return err
	})
	if err != nil {
		return failure(L, err)
	}
	return core.Results(L, core.FromValue(L, reply))
}
