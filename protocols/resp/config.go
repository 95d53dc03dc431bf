package resp

import (
	"cmp"
	"reflect"
	"time"

	"github.com/hearthcache/hearth/protocols/resp/internal/backend"
	"github.com/hearthcache/hearth/protocols/resp/internal/wire"
)

// Upstream describes the servers behind the proxy.
type Upstream = backend.Config

// The defaults of a Config.
const (
	DefaultConnectTimeout = backend.DefaultConnectTimeout
	DefaultTimeout        = backend.DefaultTimeout
	DefaultCheckInterval  = backend.DefaultCheckInterval
	DefaultSlowThreshold  = 10 * time.Millisecond
	DefaultMaxBulk        = wire.DefaultMaxBulk
	DefaultMaxInline      = wire.DefaultMaxInline
	DefaultMaxInput       = 1 << 30
	DefaultMaxCachedReply = 16 << 20
	DefaultMaxClients     = 1 << 16
)

// Config is the whole set-up of a Server.
type Config struct {
	// Upstream is nil if there is none. It must have passed Check.
	Upstream *Upstream
	// TLSIdentity must change whenever what Upstream.TLS trusts or presents does.
	TLSIdentity string
	Limits
	// SlowThreshold is the time from which a command enters the slow log. Zero means the default.
	SlowThreshold time.Duration
}

// Limits bound what clients may cost. Zero means the default.
type Limits struct {
	// MaxBulk bounds an argument, MaxInline a line, and MaxInput what one client
	// has sent that cannot be passed on yet.
	MaxBulk, MaxInline, MaxInput int
	// MaxCachedReply bounds a reply that is held whole in order to be stored.
	MaxCachedReply int
	MaxClients     int
}

func (l Limits) withDefaults() *Limits {
	return &Limits{
		MaxBulk: cmp.Or(l.MaxBulk, DefaultMaxBulk), MaxInline: cmp.Or(l.MaxInline, DefaultMaxInline),
		MaxInput: cmp.Or(l.MaxInput, DefaultMaxInput), MaxCachedReply: cmp.Or(l.MaxCachedReply, DefaultMaxCachedReply),
		MaxClients: cmp.Or(l.MaxClients, DefaultMaxClients),
	}
}

func (c Config) sameUpstream(other Config) bool {
	if c.Upstream == nil || other.Upstream == nil {
		return c.Upstream == other.Upstream
	}
	a, b := *c.Upstream, *other.Upstream
	if (a.TLS == nil) != (b.TLS == nil) || c.TLSIdentity != other.TLSIdentity {
		return false
	}
	a.TLS, b.TLS = nil, nil
	return reflect.DeepEqual(a, b)
}
