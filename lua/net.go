package lua

import (
	"errors"
	"fmt"
	"net"
	"net/netip"
	"slices"
	"strings"

	glua "github.com/yuin/gopher-lua"

	"github.com/hearthcache/hearth/engine"
	"github.com/hearthcache/hearth/lua/internal/vm"
)

// The kinds of listener.
const (
	kindDNS     = "dns"
	kindDoT     = "tls"
	kindDoH     = "doh2"
	kindRESP    = "resp"
	kindHTTP    = "http"
	kindAdmin   = "webmgmt"
	kindControl = "control"
)

const (
	portDNS, portDoT, portDoH = 53, 853, 443
	// portUnprivileged is for a config that names no listener.
	portUnprivileged = 5300
)

// listenerSpec is one socket that a config asks for. Equal specs share a socket across reloads.
type listenerSpec struct {
	kind          string
	address       netip.AddrPort
	path          string
	freebind, tls bool
}

func (s listenerSpec) endpoint() engine.Endpoint {
	return engine.Endpoint{Kind: s.kind, Address: s.address, Path: s.path, Freebind: s.freebind}
}

// protocol returns the cache behind the listener, or "".
func (s listenerSpec) protocol() string {
	switch s.kind {
	case kindDNS, kindDoT, kindDoH:
		return "dns"
	case kindRESP, kindHTTP:
		return s.kind
	}
	return ""
}

// listenerSet is all that a config asks of the sockets.
type listenerSet struct {
	specs []listenerSpec
	// where holds "file:line: " for errors that come only at binding.
	where       map[listenerSpec]string
	certificate *certificate
	// changed is called after a change on a live server.
	changed []func()
}

func listenOptions() engine.Options {
	return engine.Options{
		{Name: "kind", Type: engine.TextOption, Choices: []string{kindDNS, kindDoT, kindDoH, kindRESP, kindHTTP, kindAdmin, kindControl, "doh", "doh_legacy", "xdp"}},
		{Name: "tls", Type: engine.BoolOption},
		{Name: "freebind", Type: engine.BoolOption},
	}
}

func bindNet(rt *runtime) {
	rt.listeners.where = map[listenerSpec]string{}
	rt.net = rt.guardedObject("net", "Listeners and certificates.")
	rt.net.function("listen", "(address, port, options)",
		"Serves on an address, a list, an interface such as net.lo, or a socket path. Options: kind, tls, freebind.",
		func(L *glua.LState) int {
			port, options := L.Get(2), L.Get(3)
			if port.Type() == glua.LTTable && options == glua.LNil {
				port, options = glua.LNil, port
			}
			rt.listen(L, L.Get(1), port, options)
			return results(L, glua.LTrue)
		})
	rt.net.function("close", "(address, port)", "Stops listening on an address, and returns whether it was.", rt.closeListener)
	rt.net.function("list", "()", "Returns the listeners.", func(L *glua.LState) int {
		return results(L, fromValue(L, describeListeners(rt.listeners.specs)))
	})
	rt.net.function("interfaces", "()", "Returns the machine's interfaces, each with addr and mac.", func(L *glua.LState) int {
		return results(L, fromValue(L, checkInterfaces(L)))
	})
	rt.net.function("tls", "(cert_file, key_file)", "Sets or returns the PEM files that TLS listeners present.", rt.setCertificate)
	rt.net.get = func(L *glua.LState, name string) glua.LValue { return fromValue(L, checkInterfaces(L).Get(name)) }
	rt.net.set = func(L *glua.LState, key, address glua.LValue) bool {
		if key.Type() == glua.LTNumber {
			rt.listen(L, address, glua.LNil, glua.LNil)
		}
		return key.Type() == glua.LTNumber
	}
	rt.onVerify(func() error {
		if len(rt.listeners.specs) == 0 {
			loopback := netip.AddrFrom4([4]byte{127, 0, 0, 1})
			rt.listeners.specs = []listenerSpec{{kind: kindDNS, address: netip.AddrPortFrom(loopback, portUnprivileged)}}
		}
		return nil
	})
}

func (rt *runtime) listen(L *glua.LState, addresses, port, options glua.LValue) {
	template := rt.checkListenOptions(L, port, options)
	places, err := toValue(addresses)
	raiseIf(L, err)
	texts := flattenAddresses(places)
	if len(texts) == 0 {
		raisef(L, "net.listen needs an address, a list of them, an interface that has some, or a socket path; it got %s", places)
	}
	next := rt.listeners
	next.specs = slices.Clone(next.specs)
	for _, text := range texts {
		spec, err := rt.placeListener(template, text)
		if err != nil {
			raisef(L, "net.listen: %w", err)
		}
		taken := slices.IndexFunc(next.specs, func(s listenerSpec) bool { return s.address == spec.address && s.path == spec.path })
		if taken < 0 {
			next.specs = append(next.specs, spec)
			if rt.phase == staging {
				next.where[spec] = vm.Where(L)
			}
		} else if next.specs[taken] != spec {
			raisef(L, "net.listen: %s already has a listener of kind '%s'", spec.endpoint(), next.specs[taken].kind)
		}
	}
	raiseIf(L, rt.setListeners(next))
}

// checkListenOptions returns a spec that lacks only its address or path.
func (rt *runtime) checkListenOptions(L *glua.LState, givenPort, options glua.LValue) listenerSpec {
	settings := checkSettings(L, "net.listen", listenOptions(), engine.Settings{}, options)
	var port uint16
	if givenPort != glua.LNil {
		port = checkPort(L, "net.listen", givenPort)
	}
	spec := listenerSpec{kind: settings.Text("kind"), freebind: settings.Bool("freebind"), tls: settings.Bool("tls")}
	switch {
	case spec.kind == "" && port == portDoT && !settings.Given("tls"), spec.tls && (spec.kind == "" || spec.kind == kindDNS):
		spec.kind = kindDoT
	case spec.kind == "":
		spec.kind = kindDNS
	case spec.kind == "xdp":
		rt.warn(L, "net.listen: there is no XDP; serving kind 'dns' on ordinary sockets")
		spec.kind = kindDNS
	case spec.kind == "doh" || spec.kind == "doh_legacy":
		spec.kind = kindDoH
	case spec.kind == kindControl && spec.tls:
		raisef(L, "net.listen: a control socket has no TLS")
	case spec.kind == kindDoT && settings.Given("tls") && !spec.tls:
		raisef(L, "net.listen: kind 'tls' cannot have tls = false")
	}
	spec.tls = spec.tls || spec.kind == kindDoT || spec.kind == kindDoH && !settings.Given("tls")
	if port == 0 {
		port = map[string]uint16{kindDNS: portDNS, kindDoT: portDoT, kindDoH: portDoH}[spec.kind]
	}
	spec.address = netip.AddrPortFrom(netip.Addr{}, port)
	return spec
}

func checkPort(L *glua.LState, caller string, port glua.LValue) uint16 {
	return uint16(checkOption(L, engine.Option{Name: caller + ": the port", Min: 1, Max: 65535}, port).Number())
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

func (rt *runtime) placeListener(spec listenerSpec, text string) (listenerSpec, error) {
	address, err := parseListenAddress(text)
	isPath := err != nil && (strings.ContainsAny(text, `/\`) || spec.kind == kindControl)
	switch {
	case isPath && spec.protocol() == "dns":
		return spec, fmt.Errorf("kind '%s' needs an IP address, not %s", spec.kind, engine.Text(text))
	case isPath:
		spec.address, spec.path = netip.AddrPort{}, rt.vm.Resolve(text)
	case err != nil:
		return spec, err
	case spec.kind == kindControl:
		return spec, errors.New("a control socket runs any Lua it is sent, so it needs a socket path, not an IP address")
	case spec.address.Port() == 0:
		return spec, fmt.Errorf("kind '%s' needs a port", spec.kind)
	default:
		spec.address = netip.AddrPortFrom(address, spec.address.Port())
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
func (rt *runtime) setListeners(next listenerSet) error {
	if rt.phase != live {
		rt.listeners = next
		return nil
	}
	change, err := rt.host.sockets.prepare(next)
	if err != nil {
		return err
	}
	rt.listeners = next
	rt.applyCacheSetup()
	for _, changed := range next.changed {
		changed()
	}
	change.commit()
	return nil
}

func (rt *runtime) closeListener(L *glua.LState) int {
	text := L.CheckString(1)
	address, _ := parseListenAddress(text) // if it is none, it may be a path
	var port uint16
	if L.Get(2) != glua.LNil {
		port = checkPort(L, "net.close", L.Get(2))
	}
	next := rt.listeners
	next.specs = slices.DeleteFunc(slices.Clone(next.specs), func(s listenerSpec) bool {
		if s.path != "" {
			return s.path == rt.vm.Resolve(text)
		}
		return s.address.Addr() == address && (port == 0 || s.address.Port() == port)
	})
	closed := len(next.specs) < len(rt.listeners.specs)
	raiseIf(L, rt.setListeners(next))
	return results(L, glua.LBool(closed))
}

func field(name string, value engine.Value) engine.Field {
	return engine.Field{Name: name, Value: value}
}

// describeListeners has Knot's shape, in which kind 'dns' is two sockets.
func describeListeners(specs []listenerSpec) engine.Value {
	var list []engine.Value
	add := func(spec listenerSpec, transport ...engine.Field) {
		list = append(list, engine.Record(field("kind", engine.Text(spec.kind)), field("transport", engine.Record(transport...))))
	}
	for _, spec := range specs {
		if spec.path != "" {
			add(spec, field("family", engine.Text("unix")), field("path", engine.Text(spec.path)))
			continue
		}
		family, transports := "inet6", []string{"tcp"}
		if spec.address.Addr().Is4() {
			family = "inet4"
		}
		if spec.kind == kindDNS {
			transports = []string{"udp", "tcp"}
		}
		for _, transport := range transports {
			add(spec, field("family", engine.Text(family)), field("ip", engine.Text(spec.address.Addr().String())),
				field("port", engine.Number(spec.address.Port())), field("protocol", engine.Text(transport)),
				field("freebind", engine.Bool(spec.freebind)))
		}
	}
	return engine.List(list...)
}

func checkInterfaces(L *glua.LState) engine.Value {
	interfaces, err := net.Interfaces()
	raiseIf(L, err)
	var described []engine.Field
	for _, iface := range interfaces {
		prefixes, err := iface.Addrs()
		raiseIf(L, err)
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
		described = append(described, field(iface.Name, engine.Record(field("addr", engine.Texts(addresses...)), field("mac", engine.Text(mac)))))
	}
	return engine.Record(described...)
}
