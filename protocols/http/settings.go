package http

import (
	"slices"
	"time"

	"github.com/hearthcache/hearth/engine"
	"github.com/hearthcache/hearth/protocols/http/remap"
)

const (
	year            = 365 * 24 * time.Hour
	balanceInOrder  = "first"
	balanceRotating = "round_robin"
)

// RuleOptions declares the settings that a rule may have its own values for.
func RuleOptions() engine.Options {
	return engine.Options{
		flag("pristine_host_hdr", false, "Sends the client's Host to the origin, and keeps it in the key."),
		flag("forwarded_proto", false, "Sends the client's scheme in X-Forwarded-Proto, and keeps it in the key."),
		{
			Name: "balance", Type: engine.TextOption, Choices: []string{balanceInOrder, balanceRotating}, Default: engine.Text(balanceInOrder),
			Help: "Which of several healthy origins is asked.",
		},
		period("connect_timeout", time.Millisecond, 5*time.Second, "Milliseconds to connect to an origin, TLS included."),
		period("origin_timeout", time.Millisecond, time.Minute, "Milliseconds for which an origin may make no progress."),
		period("stream_timeout", time.Millisecond, time.Hour, "Milliseconds for which a WebSocket or an event stream may be silent."),
		period("collapse_timeout", time.Millisecond, time.Minute, "Milliseconds that a request waits for another's fetch before it makes its own."),
		{
			Name: "max_object", Type: engine.IntOption, Max: 1 << 30, Default: engine.Number(16 << 20),
			Help: "Bytes in the largest body that is stored.",
		},
		period("keep_stale", 0, time.Hour, "Milliseconds for which an expired response is kept, to be revalidated."),
		period("heuristic_max", 0, 24*time.Hour, "Milliseconds that a lifetime guessed from Last-Modified may reach; 0 never guesses."),
		period("stale_if_error", 0, 0, "Milliseconds of stale-if-error for a response that states none."),
		flag("store_cookies", false, "Stores Set-Cookie, and so sends one client's cookie to the next."),
		flag("ignore_reloads", false, "Ignores a request's no-cache, max-age and min-fresh."),
		flag("tls_verify", true, "Checks the certificate of an https origin."),
		{Name: "tls_ca", Type: engine.TextOption, Help: "A PEM file of the authorities to trust instead of the system's."},
		{Name: "tls_name", Type: engine.TextOption, Help: "The name to ask an https origin for and to check, instead of its host."},
	}
}

// Options declares all the settings of the front end.
func Options() engine.Options {
	return slices.Concat(RuleOptions(), engine.Options{
		period("header_timeout", time.Millisecond, 10*time.Second, "Milliseconds for a client's TLS handshake, and for the head of a request."),
		period("client_timeout", time.Millisecond, time.Minute, "Milliseconds for which a client may stall a body, in either direction."),
		period("idle_timeout", time.Millisecond, 2*time.Minute, "Milliseconds for which a connection is kept between requests."),
		{Name: "max_connections", Type: engine.IntOption, Min: 1, Default: engine.Number(50_000), Help: "Client connections, on all HTTP listeners together."},
		addresses("purge_from", "The clients that may send PURGE.", "127.0.0.0/8", "::1"),
		addresses("trusted_proxies", "The clients whose Forwarded, X-Forwarded-Host and similar fields reach the origin."),
		{Name: "access_log", Type: engine.TextOption, Help: "A file that gets a line for each request."},
		flag("fast_lane", true, "Answers plain HTTP/1.1 hits from stored bytes, without net/http."),
	})
}

// FileOptions names the settings whose values are paths.
func FileOptions() []string { return []string{"tls_ca", "access_log"} }

func flag(name string, on bool, help string) engine.Option {
	return engine.Option{Name: name, Type: engine.BoolOption, Default: engine.Bool(on), Help: help}
}

func period(name string, least, usual time.Duration, help string) engine.Option {
	return engine.Option{
		Name: name, Type: engine.IntOption, Min: float64(least.Milliseconds()), Max: float64(year.Milliseconds()),
		Default: engine.Number(usual.Milliseconds()), Help: help,
	}
}

func addresses(name, help string, usual ...string) engine.Option {
	return engine.Option{Name: name, Type: engine.ListOption, Default: engine.Texts(usual...), Help: help, Check: func(list engine.Value) error {
		for _, item := range list.Items() {
			if _, err := remap.ParseAddresses(item.Text()); err != nil {
				return err
			}
		}
		return nil
	}}
}

func duration(settings engine.Settings, name string) time.Duration {
	return time.Duration(settings.Int(name)) * time.Millisecond
}

// policy is RuleOptions, decoded.
type policy struct {
	pristineHost, forwardedProto, rotate bool
	storeCookies, ignoreReloads          bool
	maxObject                            int64

	originTimeout, streamTimeout, collapseTimeout time.Duration
	keepStale, heuristicMax, staleIfError         time.Duration
}

// unattendedTimeout bounds a fetch that no client is reading, since a body may trickle for ever.
func (p *policy) unattendedTimeout() time.Duration { return 10 * p.originTimeout }

func readPolicy(s engine.Settings) policy {
	return policy{
		pristineHost: s.Bool("pristine_host_hdr"), forwardedProto: s.Bool("forwarded_proto"), rotate: s.Text("balance") == balanceRotating,
		storeCookies: s.Bool("store_cookies"), ignoreReloads: s.Bool("ignore_reloads"), maxObject: s.Int("max_object"),
		originTimeout: duration(s, "origin_timeout"), streamTimeout: duration(s, "stream_timeout"), collapseTimeout: duration(s, "collapse_timeout"),
		keepStale: duration(s, "keep_stale"), heuristicMax: duration(s, "heuristic_max"), staleIfError: duration(s, "stale_if_error"),
	}
}
