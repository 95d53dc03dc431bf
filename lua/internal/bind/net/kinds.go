package net

import (
	"cmp"
	"errors"
	"fmt"
	"maps"
	"net/netip"
	"slices"

	glua "github.com/yuin/gopher-lua"

	"github.com/hearthcache/hearth/engine"
	"github.com/hearthcache/hearth/lua/internal/core"
)

// A listener is of defaultKind unless it says otherwise, and of defaultTLSKind if
// it then asks for TLS or for that kind's port.
const defaultKind, defaultTLSKind = "dns", "tls"

// Encryption says whether a kind of listener uses TLS.
type Encryption uint8

// The choices of Encryption.
const (
	TLSOnRequest Encryption = iota // with tls = true
	TLSByDefault                   // unless tls = false
	TLSAlways
	TLSNever
)

// Place says where a kind of listener may be.
type Place uint8

// The choices of Place.
const (
	AddressOrPath Place = iota
	AddressOnly
	PathOnly
)

// Kind is a kind of listener.
type Kind struct {
	Name string
	// Aliases maps other names to the warning that their use gets, if any.
	Aliases map[string]string
	// Protocol names the cache behind the listener, if there is one.
	Protocol string
	Frontend engine.Frontend
	// Port is the default, or 0 if a port must be given.
	Port uint16
	TLS  Encryption
	// Transports holds "udp", "tcp" or both. Empty means "tcp".
	Transports []string
	Place      Place
	// Web marks a kind that serves web sites: it takes http3, and answers certificate authorities.
	Web bool
	// WhyPathOnly starts the error for an IP address.
	WhyPathOnly string
}

// AddKind lets net.listen make listeners of a kind.
func (b *Binding) AddKind(kind Kind) { b.kinds = append(b.kinds, kind) }

// kind finds a kind by its name or an alias, which must be known.
func (b *Binding) kind(name string) Kind {
	return b.kinds[slices.IndexFunc(b.kinds, func(k Kind) bool {
		_, isAlias := k.Aliases[name]
		return isAlias || k.Name == name
	})]
}

func (k Kind) transports() []string {
	if len(k.Transports) == 0 {
		return []string{"tcp"}
	}
	return k.Transports
}

func (k Kind) listener(address netip.AddrPort) Listener {
	return Listener{
		Kind: k.Name, Protocol: k.Protocol, Address: address, frontend: k.Frontend, web: k.Web,
		tcp: slices.Contains(k.transports(), "tcp"), udp: slices.Contains(k.transports(), "udp"),
	}
}

// Listener is one socket that a config asks for. Equal ones share a socket across reloads.
type Listener struct {
	Kind, Protocol string
	// Address is unset for a Unix socket, which has a Path.
	Address netip.AddrPort
	Path    string

	frontend      engine.Frontend
	freebind, tls bool
	tcp, udp, web bool
}

func (l Listener) transports() (names []string) {
	if l.udp {
		names = append(names, "udp")
	}
	if l.tcp {
		names = append(names, "tcp")
	}
	return names
}

// clashesWith reports whether both need the same socket.
func (l Listener) clashesWith(other Listener) bool {
	return l.Address == other.Address && l.Path == other.Path && (l.tcp && other.tcp || l.udp && other.udp)
}

// overlaps reports whether one may be in the other's way, whatever their transports.
func (l Listener) overlaps(other Listener) bool {
	a, b := l.Address.Addr(), other.Address.Addr()
	return l.Path == other.Path && l.Address.Port() == other.Address.Port() && (a == b || a.IsUnspecified() || b.IsUnspecified())
}

func (l Listener) endpoint() engine.Endpoint {
	return engine.Endpoint{Kind: l.Kind, Address: l.Address, Path: l.Path, Freebind: l.freebind, HTTP3: l.web && l.udp}
}

func (b *Binding) listenOptions() engine.Options {
	var names, aliases []string
	for _, kind := range b.kinds {
		names, aliases = append(names, kind.Name), slices.AppendSeq(aliases, maps.Keys(kind.Aliases))
	}
	slices.Sort(aliases)
	return engine.Options{
		{Name: "kind", Type: engine.TextOption, Choices: append(names, aliases...), Help: "What is served: DNS, unless the port is 853."},
		{Name: "tls", Type: engine.BoolOption, Help: "Whether to serve TLS, with the certificates of net.tls."},
		{Name: "freebind", Type: engine.BoolOption, Default: engine.Bool(false), Help: "Binds an address that the machine does not have yet (Linux)."},
		{Name: "http3", Type: engine.BoolOption, Default: engine.Bool(false), Help: "Adds HTTP/3 on the same UDP port, for kind 'http' with TLS."},
		{Name: "proxy_protocol", Type: engine.SubnetsOption, Help: "The balancers whose connections start with a PROXY protocol header."},
	}
}

// checkListenOptions returns a listener that lacks only its address or path, and the senders of PROXY headers.
func (b *Binding) checkListenOptions(L *glua.LState, givenPort, options glua.LValue) (Listener, []netip.Prefix) {
	settings := core.CheckSettings(L, "net.listen", b.listenOptions(), engine.Settings{}, options)
	var port uint16
	if givenPort != glua.LNil {
		port = checkPort(L, "net.listen", givenPort)
	}
	name, tls := settings.Text("kind"), settings.Bool("tls")
	if name == "" && port == b.kind(defaultTLSKind).Port && !settings.Given("tls") || tls && (name == "" || name == defaultKind) {
		name = defaultTLSKind
	}
	kind := b.kind(cmp.Or(name, defaultKind))
	if warning := kind.Aliases[name]; warning != "" {
		b.rt.Warn(L, "net.listen: %s", warning)
	}
	switch {
	case !settings.Given("tls"):
		tls = kind.TLS == TLSAlways || kind.TLS == TLSByDefault
	case tls && kind.TLS == TLSNever:
		core.Raisef(L, "net.listen: a %s socket has no TLS", kind.Name)
	case !tls && kind.TLS == TLSAlways:
		core.Raisef(L, "net.listen: kind '%s' cannot have tls = false", kind.Name)
	}
	listener := kind.listener(netip.AddrPortFrom(netip.Addr{}, cmp.Or(port, kind.Port)))
	listener.freebind, listener.tls = settings.Bool("freebind"), tls
	if err := checkTransportOptions(kind, tls, settings); err != nil {
		core.Raisef(L, "net.listen: %w", err)
	}
	listener.udp = listener.udp || settings.Bool("http3")
	return listener, settings.Subnets("proxy_protocol")
}

func checkTransportOptions(kind Kind, tls bool, settings engine.Settings) error {
	switch proxied := len(settings.Subnets("proxy_protocol")) > 0; {
	case settings.Bool("http3") && (!kind.Web || !tls):
		return errors.New("http3 needs kind = 'http' and tls = true")
	case proxied && kind.Place == PathOnly:
		return fmt.Errorf("a %s socket takes no proxy_protocol", kind.Name)
	case proxied && !slices.Contains(kind.transports(), "tcp"):
		return fmt.Errorf("the PROXY protocol has no form for kind '%s'", kind.Name)
	}
	return nil
}
