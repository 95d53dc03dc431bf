package http

import (
	"errors"
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/hearthcache/hearth/engine"
	"github.com/hearthcache/hearth/protocols/http/internal/field"
	"github.com/hearthcache/hearth/protocols/http/remap"
)

const (
	year            = 365 * 24 * time.Hour
	balanceInOrder  = "first"
	balanceRotating = "round_robin"
	balanceByURL    = "hash"
	balanceByClient = "client"
)

// RuleOptions declares the settings that a rule may have its own values for.
func RuleOptions() engine.Options {
	return slices.Concat(cachingOptions(), forwardingOptions(), originOptions())
}

func cachingOptions() engine.Options {
	return engine.Options{
		{Name: "max_object", Type: engine.SizeOption, Max: 1 << 30, Default: engine.Number(16 << 20), Help: "The largest body that is stored in memory."},
		{
			Name: "default_ttl", Type: engine.DurationOption, Max: float64(year.Milliseconds()),
			Help: "The lifetime of a response that states none, in place of a guess.",
		},
		period("heuristic_max", 0, 24*time.Hour, "The longest lifetime that is guessed from Last-Modified; 0 never guesses."),
		period("keep_stale", 0, time.Hour, "How long an expired response is kept, to be revalidated."),
		period("stale_if_error", 0, 0, "The stale-if-error of a response that states none."),
		period("collapse_timeout", time.Millisecond, time.Minute, "How long a request waits for another's fetch before it makes its own."),
		names("bypass_cookies", "Cookies that take a request past the cache; a final * matches any ending."),
		flag("ignore_cookies", false, "Shares responses that state no lifetime among requests with cookies too."),
		flag("store_cookies", false, "Stores Set-Cookie, and so sends one client's cookie to the next."),
		names("ignore_query", "Query parameters that neither the key nor the origin gets; a final * matches any ending."),
		flag("ignore_reloads", false, "Ignores a request's no-cache, max-age and min-fresh."),
	}
}

func forwardingOptions() engine.Options {
	return engine.Options{
		flag("pristine_host_hdr", false, "Sends the client's Host to the origin, and keeps it in the key."),
		flag("forwarded_proto", false, "Sends the client's scheme in X-Forwarded-Proto, and keeps it in the key."),
		headers("request_headers", "Headers to set, or with false to remove, on the way to the origin."),
		headers("response_headers", "Headers to set, or with false to remove, on the way to the client."),
		flag("compress", false, "Compresses text with zstd or gzip, once for each entry."),
	}
}

func originOptions() engine.Options {
	return engine.Options{
		{
			Name: "balance", Type: engine.TextOption, Choices: []string{balanceInOrder, balanceRotating, balanceByURL, balanceByClient}, Default: engine.Text(balanceInOrder),
			Help: "Which of several healthy origins is asked.",
		},
		{Name: "health_check", Type: engine.TableOption, Fields: checkOptions(), Help: "A request that tests each origin at intervals; {} is none."},
		period("connect_timeout", time.Millisecond, 5*time.Second, "The time to connect to an origin, and again for its TLS handshake."),
		period("origin_timeout", time.Millisecond, time.Minute, "How long an origin may make no progress."),
		period("stream_timeout", time.Millisecond, time.Hour, "How long a WebSocket or an event stream may be silent."),
		count("max_origin_connections", 0, 0, "Requests under way at each origin; 0 is no limit."),
		count("max_origin_queue", 0, 1024, "Requests that may wait for each origin once it has max_origin_connections."),
		period("queue_timeout", time.Millisecond, 10*time.Second, "How long a request waits in that queue."),
		flag("origin_http2", false, "Speaks HTTP/2 to an origin without TLS, as gRPC servers need."),
		flag("tls_verify", true, "Checks the certificate of an https origin."),
		{Name: "tls_ca", Type: engine.TextOption, Path: true, Help: "A PEM file of the authorities to trust instead of the system's."},
		{Name: "tls_name", Type: engine.TextOption, Help: "The name to ask an https origin for and to check, instead of its host."},
	}
}

func checkOptions() engine.Options {
	return engine.Options{
		{Name: "path", Type: engine.TextOption, Help: "What is asked for, with GET.", Check: func(path engine.Value) error { return checkTarget(path.Text()) }},
		{Name: "host", Type: engine.TextOption, Help: "The Host to send, instead of the one that the rule's requests have.", Check: func(host engine.Value) error {
			return checkHost([]string{host.Text()})
		}},
		period("interval", 10*time.Millisecond, 5*time.Second, "The time from one check to the next."),
		period("timeout", time.Millisecond, 2*time.Second, "How long a check may take."),
		count("fails", 1, 2, "Failures in a row that take an origin out of use."),
		count("passes", 1, 1, "Successes in a row that bring it back."),
	}
}

// Options declares all the settings of the front end.
func Options() engine.Options {
	return slices.Concat(RuleOptions(), engine.Options{
		period("header_timeout", time.Millisecond, 10*time.Second, "The time for a client's TLS handshake, and for the head of a request."),
		period("client_timeout", time.Millisecond, time.Minute, "How long a client may stall a body, in either direction."),
		period("idle_timeout", time.Millisecond, 2*time.Minute, "How long a connection is kept between requests."),
		{Name: "max_connections", Type: engine.IntOption, Min: 1, Default: engine.Number(50_000), Help: "Client connections, on all HTTP listeners together."},
		addresses("purge_from", "The clients that may send PURGE.", "127.0.0.0/8", "::1"),
		addresses("trusted_proxies", "The proxies whose word on a client's address, scheme and host is taken."),
		{Name: "access_log", Type: engine.TextOption, Path: true, Help: "A file that gets a line for each request."},
		flag("fast_lane", true, "Answers plain HTTP/1.1 requests without net/http."),
	})
}

// FileOptions names the settings whose values are paths.
func FileOptions() []string { return []string{"tls_ca", "access_log"} }

func flag(name string, on bool, help string) engine.Option {
	return engine.Option{Name: name, Type: engine.BoolOption, Default: engine.Bool(on), Help: help}
}

func period(name string, least, usual time.Duration, help string) engine.Option {
	return engine.Option{
		Name: name, Type: engine.DurationOption, Min: float64(least.Milliseconds()), Max: float64(year.Milliseconds()),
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

func count(name string, least, usual int, help string) engine.Option {
	return engine.Option{Name: name, Type: engine.IntOption, Min: float64(least), Max: 1 << 20, Default: engine.Number(usual), Help: help}
}

func names(name, help string) engine.Option {
	return engine.Option{Name: name, Type: engine.ListOption, Default: engine.Texts(), Help: help, Check: func(list engine.Value) error {
		for _, item := range list.Items() {
			if text := item.Text(); text == "" || strings.ContainsAny(strings.TrimSuffix(text, "*"), "*=;&, ") {
				return fmt.Errorf("%s is not one name, or the start of one followed by *", item)
			}
		}
		return nil
	}}
}

func headers(name, help string) engine.Option {
	return engine.Option{Name: name, Type: engine.TableOption, Help: help, Check: func(table engine.Value) error {
		edits, err := field.NewEdits(table)
		if host, edited := edits.Find("Host"); edited {
			return checkHost(host)
		}
		return err
	}}
}

func checkHost(lines []string) error {
	if len(lines) == 1 {
		if _, valid := remap.RequestURL("http", lines[0], "/"); valid {
			return nil
		}
	}
	return errors.New("a Host must be one name or address, with or without a port")
}

// checkTarget refuses what could not stand in a request line.
func checkTarget(target string) error {
	if !strings.HasPrefix(target, "/") || strings.ContainsFunc(target, func(r rune) bool { return r <= ' ' || r == 0x7F || r == '#' }) {
		return fmt.Errorf("%s must start with / and have no space, # or control character; write those as escapes", engine.Text(target))
	}
	return nil
}

// policy is RuleOptions, decoded, but for those about origins.
type policy struct {
	pristineHost, forwardedProto, compress     bool
	storeCookies, ignoreCookies, ignoreReloads bool
	balance                                    string
	maxObject                                  int64
	bypassCookies, ignoreQuery                 field.Patterns
	requestHeaders, responseHeaders            field.Edits
	defaultTTL                                 field.Seconds

	originTimeout, streamTimeout, collapseTimeout time.Duration
	keepStale, heuristicMax, staleIfError         time.Duration
}

// unattendedTimeout bounds a fetch that no client is reading, since a body may trickle for ever.
func (p *policy) unattendedTimeout() time.Duration { return 10 * p.originTimeout }

func readPolicy(s engine.Settings) policy {
	p := policy{
		pristineHost: s.Bool("pristine_host_hdr"), forwardedProto: s.Bool("forwarded_proto"), compress: s.Bool("compress"),
		storeCookies: s.Bool("store_cookies"), ignoreCookies: s.Bool("ignore_cookies"), ignoreReloads: s.Bool("ignore_reloads"),
		balance: s.Text("balance"), maxObject: s.Int("max_object"), bypassCookies: s.Texts("bypass_cookies"), ignoreQuery: s.Texts("ignore_query"),
		defaultTTL:    field.Seconds{Value: s.Duration("default_ttl"), Given: s.Given("default_ttl")},
		originTimeout: s.Duration("origin_timeout"), streamTimeout: s.Duration("stream_timeout"), collapseTimeout: s.Duration("collapse_timeout"),
		keepStale: s.Duration("keep_stale"), heuristicMax: s.Duration("heuristic_max"), staleIfError: s.Duration("stale_if_error"),
	}
	// The options have checked these.
	p.requestHeaders, _ = field.NewEdits(s.Value("request_headers"))
	p.responseHeaders, _ = field.NewEdits(s.Value("response_headers"))
	return p
}
