package dns

import (
	"crypto/sha256"
	"encoding/base64"
	"errors"
	"fmt"
	"net/url"
	"strconv"
	"strings"

	glua "github.com/yuin/gopher-lua"

	"github.com/hearthcache/hearth/engine"
	"github.com/hearthcache/hearth/engine/tlsclient"
	"github.com/hearthcache/hearth/lua/internal/core"
	"github.com/hearthcache/hearth/protocols/dns/policy"
	"github.com/hearthcache/hearth/protocols/dns/upstream"
)

// forwarder is one of the actions that ask other resolvers.
type forwarder struct {
	name, usage, help string
	// validates is whether Knot would validate the answers.
	validates              bool
	encrypted, https, quic bool
}

func (b *Binding) bindForwarding(o *core.Object) {
	const proof = "hostname =, ca_file =, pin_sha256 =, insecure = }."
	for _, f := range []forwarder{
		{name: "FORWARD", usage: "(addresses, options)", help: "Asks resolvers, each given as 'ip' or 'ip@port'.", validates: true},
		{name: "STUB", usage: "(addresses, options)", help: "The same as policy.FORWARD, but its answers are never validated."},
		{name: "TLS_FORWARD", usage: "(servers, options)", help: "Asks resolvers over TLS, each given as { 'ip', " + proof, validates: true, encrypted: true},
		{name: "HTTPS_FORWARD", usage: "(servers, options)", help: "Asks resolvers over HTTPS, each given as { 'ip', url =, " + proof, validates: true, encrypted: true, https: true},
		{name: "QUIC_FORWARD", usage: "(servers, options)", help: "Asks resolvers over QUIC, each given as { 'ip', " + proof, validates: true, encrypted: true, quic: true},
	} {
		b.actionMaker(o, f.name, f.usage, f.help, func(L *glua.LState) policy.Action { return b.forward(L, f) })
	}
	o.Takes("FORWARD", forwardOptions)
}

func forwardOptions() engine.Options {
	return engine.Options{{
		Name: "order", Type: engine.TextOption, Choices: []string{"fastest", "first"}, Default: engine.Text("fastest"),
		Help: "Which upstream is asked: the one that has been fastest, or the first that is up.",
	}}
}

func (b *Binding) forward(L *glua.LState, f forwarder) policy.Action {
	const maxTargets = 64
	caller, given := "policy."+f.name, L.Get(2)
	table, isTable := given.(*glua.LTable)
	if several := L.GetTop() > 2 || given != glua.LNil && (!isTable || table.Len() > 0); several && !f.encrypted {
		core.Raisef(L, "%s takes several addresses as one list: { 'a', 'b' }", caller)
	} else if several {
		b.rt.Warn(L, "%s uses only its first argument; give several servers as one list: { { 'a', ... }, { 'b', ... } }", caller)
		given = glua.LNil
	}
	settings := core.CheckSettings(L, caller, forwardOptions(), forwardOptions().Defaults(), given)
	targets := b.checkTargets(L, caller, f)
	if len(targets) == 0 || len(targets) > maxTargets {
		core.Raisef(L, "%s needs from 1 to %d upstreams", caller, maxTargets)
	}
	group := upstream.NewGroup(targets...)
	if settings.Text("order") == "first" {
		group = group.InOrder()
	}
	if !f.validates {
		group = group.AsStub()
	}
	b.ExpectsValidation = b.ExpectsValidation || f.validates
	return policy.Forward(b.adoptGroup(L, group))
}

func (b *Binding) checkTargets(L *glua.LState, caller string, f forwarder) (targets []upstream.Target) {
	if !f.encrypted {
		for _, item := range core.CheckOption(L, engine.Option{Name: caller + ": the upstreams", Type: engine.ListOption}, L.Get(1)).Items() {
			address, err := upstream.ParseAddress(item.Text(), portDNS)
			if err != nil {
				core.Raisef(L, "%s: %w", caller, err)
			}
			targets = append(targets, upstream.Target{Address: address})
		}
		return targets
	}
	servers, isTable := L.Get(1).(*glua.LTable)
	if !isTable || servers.RawGetInt(1).Type() == glua.LTString { // one server, without the list round it
		servers = L.NewTable()
		servers.Append(L.Get(1))
	}
	for key, server := range core.Pairs(servers) {
		if key == glua.LString("order") {
			core.Raisef(L, "%s: order goes in a table of its own, after the servers", caller)
		}
		targets = append(targets, b.checkServer(L, fmt.Sprintf("%s, server %s", caller, key), server, f))
	}
	return targets
}

func (b *Binding) checkServer(L *glua.LState, caller string, server glua.LValue, f forwarder) upstream.Target {
	options := engine.Options{
		{Name: "hostname", Type: engine.TextOption},
		{Name: "ca_file", Type: engine.ListOption},
		{Name: "pin_sha256", Type: engine.ListOption},
		{Name: "insecure", Type: engine.BoolOption},
	}
	example := "{ '192.0.2.1', hostname = 'dns.example' }"
	if f.https {
		options, example = append(options, engine.Option{Name: "url", Type: engine.TextOption}), "{ '192.0.2.1', url = 'https://dns.example/dns-query' }"
	}
	table, isTable := server.(*glua.LTable)
	if !isTable || table.RawGetInt(1).Type() != glua.LTString || strings.Contains(table.RawGetInt(1).String(), "://") {
		core.Raisef(L, "%s must be a table that starts with an address, as in %s", caller, example)
	}
	named := L.NewTable()
	for key, value := range core.Pairs(table) {
		if key != glua.LNumber(1) {
			named.RawSet(key, value)
		}
	}
	settings := core.CheckSettings(L, caller, options, options.Defaults(), named)
	target, err := b.readServer(table.RawGetInt(1).String(), settings, f)
	if err != nil {
		core.Raisef(L, "%s: %w", caller, err)
	}
	if settings.Bool("insecure") {
		b.rt.Warn(L, "%s is insecure: anyone on the path can pose as it", target.Address)
	}
	return target
}

func (b *Binding) readServer(address string, settings engine.Settings, f forwarder) (target upstream.Target, err error) {
	hostname, port := strings.TrimSpace(settings.Text("hostname")), uint16(portDoT)
	if f.https {
		var host string
		if target.URL, host, port, err = readURL(settings.Text("url"), hostname); err != nil {
			return target, err
		}
		if hostname == "" && !settings.Bool("insecure") {
			hostname = host
		}
	}
	if target.Address, err = upstream.ParseAddress(address, port); err != nil {
		return target, err
	}
	target.QUIC = f.quic
	target.TLS, err = b.readAuthentication(hostname, settings)
	return target, err
}

// readURL gives a server that has only a hostname the usual path.
func readURL(text, hostname string) (whole, host string, port uint16, err error) {
	if text == "" && hostname == "" {
		return "", "", 0, errors.New("give a url, such as 'https://dns.example/dns-query'")
	}
	if text == "" {
		text = "https://" + hostname
	}
	address, err := url.Parse(strings.TrimSuffix(strings.TrimSpace(text), "{?dns}")) // the template that providers publish
	if err != nil || address.Scheme != "https" || address.Hostname() == "" || address.User != nil {
		return "", "", 0, errors.New("url must be like 'https://dns.example/dns-query', with no user name")
	}
	number := uint64(portDoH)
	if address.Port() != "" {
		if number, err = strconv.ParseUint(address.Port(), 10, 16); err != nil || number == 0 {
			return "", "", 0, errors.New("the url's port must be from 1 to 65535")
		}
	}
	if address.Path == "" {
		address.Path = "/dns-query"
	}
	return address.String(), address.Hostname(), uint16(number), nil
}

func (b *Binding) readAuthentication(hostname string, settings engine.Settings) (*upstream.Authentication, error) {
	var trusted tlsclient.Setup
	for _, path := range settings.Texts("ca_file") {
		if err := trusted.Trust(b.rt.VM.Resolve(path)); err != nil {
			return nil, fmt.Errorf("ca_file: %w", err)
		}
	}
	a := &upstream.Authentication{Hostname: strings.ToLower(strings.TrimSuffix(hostname, ".")), Authorities: trusted.Authorities}
	for _, pin := range settings.Texts("pin_sha256") {
		digest, err := base64.RawStdEncoding.DecodeString(strings.TrimRight(strings.TrimSpace(pin), "="))
		if err != nil || len(digest) != sha256.Size {
			return nil, fmt.Errorf("pin_sha256 %s is not a SHA-256 digest in base64", engine.Text(pin))
		}
		a.Pins = append(a.Pins, [sha256.Size]byte(digest))
	}
	switch authenticated := a.Hostname != "" || len(a.Pins) > 0; {
	case a.Authorities != "" && a.Hostname == "":
		return nil, errors.New("ca_file needs a hostname")
	case authenticated && settings.Bool("insecure"):
		return nil, errors.New("insecure rules out hostname and pin_sha256")
	case !authenticated && !settings.Bool("insecure"):
		return nil, errors.New("give a hostname or a pin_sha256, or else insecure = true")
	}
	return a, nil
}

// adoptGroup returns the config's one Group that is like this one, which prefetches can then find.
func (b *Binding) adoptGroup(L *glua.LState, group *upstream.Group) *upstream.Group {
	if known := b.groups[group.Identity()]; known != nil {
		return known
	}
	if len(b.groups) == maxGroups {
		core.Raisef(L, "a config may forward to at most %d different sets of upstreams", maxGroups)
	}
	b.groups[group.Identity()], b.Config.Groups = group, append(b.Config.Groups, group)
	b.Changed()
	return group
}
