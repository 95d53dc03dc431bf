// Package net binds the global net: listeners and their certificates. The binding
// of each protocol adds its own kinds of listener.
package net

import (
	"fmt"
	"maps"
	"net"
	"net/netip"
	"slices"
	"strings"

	glua "github.com/yuin/gopher-lua"

	"github.com/hearthcache/hearth/engine"
	"github.com/hearthcache/hearth/lua/internal/bind/net/certs"
	"github.com/hearthcache/hearth/lua/internal/core"
	"github.com/hearthcache/hearth/lua/internal/vm"
)

// portUnprivileged is for a config that names no listener.
const portUnprivileged = 5300

// Binding is what a config says of listeners.
type Binding struct {
	// Object is the global, which other bindings add to.
	Object *core.Object
	// StandardPorts gives a config with no DNS listener ports 53 and 853 on loopback, as Knot Resolver does.
	StandardPorts bool

	rt        *core.Runtime
	sockets   *Sockets
	kinds     []Kind
	listeners listenerSet
	onChange  []func()
}

// listenerSet is all that a config asks of the sockets.
type listenerSet struct {
	specs []Listener
	// optional are those of specs that no config has named, and that the server can do without.
	optional []Listener
	// where holds "file:line: " for errors that come only at binding.
	where map[Listener]string
	// proxies holds who must send a PROXY header. It is no part of a Listener, so that a change keeps the socket.
	proxies map[Listener][]netip.Prefix
	// mayProxy holds, by protocol, who may send one.
	mayProxy     map[string][]netip.Prefix
	certificates certs.Setup
}

// Bind adds the global.
func Bind(rt *core.Runtime, sockets *Sockets) *Binding {
	b := &Binding{rt: rt, sockets: sockets, listeners: listenerSet{where: map[Listener]string{}, proxies: map[Listener][]netip.Prefix{}}}
	b.Object = rt.GuardedObject("net", "Listeners and certificates.")
	b.Object.Function("listen", "(address, port, options)",
		"Serves on an address, a list, an interface such as net.lo, or a socket path.",
		func(L *glua.LState) int {
			port, options := L.Get(2), L.Get(3)
			if port.Type() == glua.LTTable && options == glua.LNil {
				port, options = glua.LNil, port
			}
			b.listen(L, L.Get(1), port, options)
			return core.Results(L, glua.LTrue)
		})
	b.Object.Takes("listen", b.listenOptions)
	b.Object.Function("close", "(address, port)", "Stops listening on an address, and returns whether it was.", b.closeListener)
	b.Object.Function("list", "()", "Returns the listeners.", func(L *glua.LState) int {
		return core.Results(L, core.FromValue(L, b.describeListeners()))
	})
	b.Object.Function("interfaces", "()", "Returns the machine's interfaces, each with addr and mac.", func(L *glua.LState) int {
		return core.Results(L, core.FromValue(L, checkInterfaces(L)))
	})
	b.Object.Get = func(L *glua.LState, name string) glua.LValue { return core.FromValue(L, checkInterfaces(L).Get(name)) }
	b.Object.Set = func(L *glua.LState, key, address glua.LValue) bool {
		if key.Type() == glua.LTNumber {
			b.listen(L, address, glua.LNil, glua.LNil)
		}
		return key.Type() == glua.LTNumber
	}
	rt.OnVerify(func() error {
		if b.StandardPorts && !b.Serves("dns") {
			b.listenOnStandardPorts()
		}
		if len(b.listeners.specs) == 0 {
			loopback := netip.AddrFrom4([4]byte{127, 0, 0, 1})
			b.listeners.specs = []Listener{b.kind(defaultKind).listener(netip.AddrPortFrom(loopback, portUnprivileged))}
		}
		return nil
	})
	b.bindTLS()
	return b
}

func (b *Binding) listenOnStandardPorts() {
	addresses := []netip.Addr{netip.AddrFrom4([4]byte{127, 0, 0, 1})}
	own, _ := net.InterfaceAddrs() // without them, IPv4 will do
	if slices.ContainsFunc(own, func(a net.Addr) bool { return a.String() == "::1/128" }) {
		addresses = append(addresses, netip.IPv6Loopback())
	}
	for _, address := range addresses {
		for _, kind := range []Kind{b.kind(defaultKind), b.kind(defaultTLSKind)} {
			spec := kind.listener(netip.AddrPortFrom(address, kind.Port))
			if spec.tls = kind.TLS == TLSAlways; !slices.ContainsFunc(b.listeners.specs, spec.clashesWith) {
				b.listeners.specs = append(b.listeners.specs, spec)
				if spec.tls || address.Is6() {
					b.listeners.optional = append(b.listeners.optional, spec)
				}
			}
		}
	}
}

// Listeners returns the sockets that the config asks for. The caller must not change them.
func (b *Binding) Listeners() []Listener { return b.listeners.specs }

// Serves reports whether the protocol has a listener.
func (b *Binding) Serves(protocol string) bool {
	return slices.ContainsFunc(b.listeners.specs, func(l Listener) bool { return l.Protocol == protocol })
}

// Where returns "file:line: " for a listener of the config file, or nothing.
func (b *Binding) Where(l Listener) string { return b.listeners.where[l] }

// OnChange has changed run when the listeners of a live server change, before new ones serve.
func (b *Binding) OnChange(changed func()) { b.onChange = append(b.onChange, changed) }

// AllowProxies lets peers in the subnets send a PROXY protocol header to a protocol's listeners, or do without.
func (b *Binding) AllowProxies(protocol string, subnets []netip.Prefix) error {
	next := b.listeners
	next.mayProxy = map[string][]netip.Prefix{}
	maps.Copy(next.mayProxy, b.listeners.mayProxy)
	next.mayProxy[protocol] = subnets
	return b.setListeners(next)
}

// Prepare binds the config's new sockets. Unless it fails, Commit or Abort must follow.
func (b *Binding) Prepare() (*Change, error) { return b.sockets.prepare(b.listeners) }

func (b *Binding) listen(L *glua.LState, addresses, port, options glua.LValue) {
	template, proxies := b.checkListenOptions(L, port, options)
	places, err := core.ToValue(addresses)
	core.RaiseIf(L, err)
	texts := flattenAddresses(places)
	if len(texts) == 0 {
		core.Raisef(L, "net.listen needs an address, a list of them, an interface that has some, or a socket path; it got %s", places)
	}
	next := b.listeners
	next.specs, next.proxies = slices.Clone(next.specs), maps.Clone(next.proxies)
	for _, text := range texts {
		spec, err := b.placeListener(template, text)
		if err != nil {
			core.Raisef(L, "net.listen: %w", err)
		}
		taken := slices.IndexFunc(next.specs, spec.clashesWith)
		if next.proxies[spec] = proxies; spec.Path != "" && len(proxies) > 0 { // its peers have no address to list
			next.proxies[spec] = []netip.Prefix{netip.MustParsePrefix("0.0.0.0/0")}
		}
		if taken < 0 {
			next.specs = append(next.specs, spec)
			if b.rt.Staging() {
				next.where[spec] = vm.Where(L)
			}
		} else if next.specs[taken] != spec {
			core.Raisef(L, "net.listen: %s already has a listener of kind '%s'", spec.endpoint(), next.specs[taken].Kind)
		}
	}
	core.RaiseIf(L, b.setListeners(next))
}

func checkPort(L *glua.LState, caller string, port glua.LValue) uint16 {
	return uint16(core.CheckOption(L, engine.Option{Name: caller + ": the port", Min: 1, Max: 65535}, port).Number())
}

func flattenAddresses(places engine.Value) (texts []string) {
	switch places.Kind() {
	case engine.TextValue:
		return []string{places.Text()}
	case engine.RecordValue: // an interface
		return flattenAddresses(places.Get("addr"))
	case engine.ListValue:
		for _, item := range places.Items() {
			texts = append(texts, flattenAddresses(item)...)
		}
	case engine.BoolValue, engine.NumberValue:
		return []string{places.String()}
	case engine.NilValue:
	}
	return texts
}

func (b *Binding) placeListener(spec Listener, text string) (Listener, error) {
	address, err := parseListenAddress(text)
	kind := b.kind(spec.Kind)
	isPath := err != nil && (strings.ContainsAny(text, `/\`) || kind.Place == PathOnly)
	switch {
	case isPath && kind.Place == AddressOnly:
		return spec, fmt.Errorf("kind '%s' needs an IP address, not %s", spec.Kind, engine.Text(text))
	case isPath && spec.udp:
		return spec, fmt.Errorf("http3 needs an IP address, not %s", engine.Text(text))
	case isPath:
		spec.Address, spec.Path = netip.AddrPort{}, b.rt.VM.Resolve(text)
	case err != nil:
		return spec, err
	case kind.Place == PathOnly:
		return spec, fmt.Errorf("%s, so it needs a socket path, not an IP address", kind.WhyPathOnly)
	case spec.Address.Port() == 0:
		return spec, fmt.Errorf("kind '%s' needs a port", spec.Kind)
	default:
		spec.Address = netip.AddrPortFrom(address, spec.Address.Port())
	}
	return spec, nil
}

func parseListenAddress(text string) (netip.Addr, error) {
	address, err := netip.ParseAddr(strings.Trim(strings.TrimSpace(text), "[]"))
	if err == nil {
		return address.Unmap(), nil
	}
	if _, err := netip.ParseAddrPort(text); err == nil || strings.Contains(text, "@") {
		return address, fmt.Errorf("%s holds a port; give that as the second argument", engine.Text(text))
	}
	return address, fmt.Errorf("%s is not an IP address", engine.Text(text))
}

// setListeners stages the set or, on a live server, binds and closes to match it.
func (b *Binding) setListeners(next listenerSet) error {
	if !b.rt.Live() {
		b.listeners = next
		return nil
	}
	change, err := b.sockets.prepare(next)
	if err != nil {
		return err
	}
	b.listeners = next
	for _, changed := range b.onChange {
		changed()
	}
	change.Commit()
	return nil
}

func (b *Binding) closeListener(L *glua.LState) int {
	text := L.CheckString(1)
	address, _ := parseListenAddress(text) // if it is none, it may be a path
	var port uint16
	if L.Get(2) != glua.LNil {
		port = checkPort(L, "net.close", L.Get(2))
	}
	next := b.listeners
	next.specs = slices.DeleteFunc(slices.Clone(next.specs), func(s Listener) bool {
		if s.Path != "" {
			return s.Path == b.rt.VM.Resolve(text)
		}
		return s.Address.Addr() == address && (port == 0 || s.Address.Port() == port)
	})
	closed := len(next.specs) < len(b.listeners.specs)
	core.RaiseIf(L, b.setListeners(next))
	return core.Results(L, glua.LBool(closed))
}

// describeListeners has Knot's shape, in which kind 'dns' is two sockets.
func (b *Binding) describeListeners() engine.Value {
	var list []engine.Value
	add := func(spec Listener, transport ...engine.Field) {
		list = append(list, engine.Record(core.Field("kind", engine.Text(spec.Kind)), core.Field("transport", engine.Record(transport...))))
	}
	for _, spec := range b.listeners.specs {
		if spec.Path != "" {
			add(spec, core.Field("family", engine.Text("unix")), core.Field("path", engine.Text(spec.Path)))
			continue
		}
		family := "inet6"
		if spec.Address.Addr().Is4() {
			family = "inet4"
		}
		for _, transport := range spec.transports() {
			add(spec, core.Field("family", engine.Text(family)), core.Field("ip", engine.Text(spec.Address.Addr().String())),
				core.Field("port", engine.Number(spec.Address.Port())), core.Field("protocol", engine.Text(transport)),
				core.Field("freebind", engine.Bool(spec.freebind)))
		}
	}
	return engine.List(list...)
}

func checkInterfaces(L *glua.LState) engine.Value {
	interfaces, err := net.Interfaces()
	core.RaiseIf(L, err)
	var described []engine.Field
	for _, iface := range interfaces {
		prefixes, err := iface.Addrs()
		core.RaiseIf(L, err)
		var addresses []string
		for _, prefix := range prefixes {
			if parsed, err := netip.ParsePrefix(prefix.String()); err == nil {
				address := parsed.Addr()
				if address.Is6() && address.IsLinkLocalUnicast() {
					address = address.WithZone(iface.Name)
				}
				addresses = append(addresses, address.String())
			}
		}
		mac := iface.HardwareAddr.String()
		if mac == "" {
			mac = "00:00:00:00:00:00"
		}
		described = append(described, core.Field(iface.Name, engine.Record(core.Field("addr", engine.Texts(addresses...)), core.Field("mac", engine.Text(mac)))))
	}
	return engine.Record(described...)
}
