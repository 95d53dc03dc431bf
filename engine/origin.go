package engine

import (
	"context"
	"crypto/tls"
	"net/netip"
	"time"

	"github.com/hearthcache/hearth/engine/sockets"
)

// Recipe is all that an origin needs to repeat a request. It can be compared,
// saved and sent to another node, and holds no credentials.
type Recipe struct{ Key, Extra string }

// Selector names cached things as a user would.
type Selector struct {
	// Name is a domain, a key or a URL.
	Name string
	// Kind narrows it, such as to a record type. Empty means the usual kinds.
	Kind string
	// Below includes everything under Name: a subtree or a prefix.
	Below bool
}

// Origin is a front end as the engine sees it. Its methods may run concurrently.
type Origin interface {
	// Repeat makes the job's request with no client present: it looks up a Request
	// whose Job is set, drives the fill if the status is Lead, and calls Finish.
	// It bounds its own waits; ctx ends when the engine closes.
	Repeat(ctx context.Context, job *Job) error
	// Describe returns what users call a recipe, and its kind, such as a record type.
	Describe(recipe Recipe) (name, kind string)
	// Locate returns the recipes of the usual requests for a name, likeliest first.
	Locate(name, kind string) ([]Recipe, error)
	// Select returns the purges that remove all that a selector names.
	Select(selector Selector) ([]Purge, error)
	// Matcher turns the text of a PurgePattern into a test of keys, which may be
	// called under a lock.
	Matcher(pattern string) (func(key []byte) bool, error)
	// Upstreams reports on the servers behind the cache.
	Upstreams() []Upstream
}

// Upstream is the state of one server behind a cache.
type Upstream struct {
	Address string
	// Role is a word such as "primary", if servers differ.
	Role    string
	Healthy bool
	// RoundTrip is a recent typical value, or 0 if there is none.
	RoundTrip          time.Duration
	Requests, Failures uint64
}

// Endpoint is an address to serve on.
type Endpoint struct {
	// Kind is the listener kind of the config, such as "dns" or "doh2".
	Kind string
	// Address is unset for a Unix socket, which has a Path.
	Address  netip.AddrPort
	Path     string
	Freebind bool
	// TLS is nil for plain text. It follows reloads of the certificate by itself;
	// a front end clones it to set NextProtos.
	TLS *tls.Config
	// HTTP3 adds QUIC on the same port of a TLS endpoint that serves HTTP.
	HTTP3 bool
	// Sockets, if set, binds the address, so that it can share a port with the server's others.
	Sockets *sockets.Table
	// Proxies says whose PROXY protocol headers are believed. It follows reloads by itself.
	Proxies *sockets.Senders
	// Challenges, if set, is asked first about the requests of a certificate authority.
	Challenges Challenges
}

// Challenges proves to a certificate authority that this server has a host name.
type Challenges interface {
	// Answer returns what the authority expects at a path of the host, if an order is waiting for that.
	Answer(ctx context.Context, host, path string) (answer string, known bool)
}

// String returns the address or path.
func (e Endpoint) String() string {
	if e.Path != "" {
		return e.Path
	}
	return e.Address.String()
}

// Listener is a bound endpoint.
type Listener interface {
	// Serve starts taking requests and returns at once.
	Serve()
	// Shutdown frees the address at once, lets requests under way end until ctx
	// does, then closes what is left. It also works if Serve was never called.
	Shutdown(ctx context.Context)
}

// Frontend is a protocol's server.
type Frontend interface {
	// Listen binds the endpoint, but takes no request before Serve.
	Listen(endpoint Endpoint) (Listener, error)
	// Close frees upstream connections, after every listener has shut down.
	Close()
}
