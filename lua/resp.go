package lua

import (
	"crypto/sha256"
	"crypto/tls"
	"crypto/x509"
	"errors"
	"fmt"
	"slices"
	"strings"
	"time"

	glua "github.com/yuin/gopher-lua"

	"github.com/hearthcache/hearth/engine"
	"github.com/hearthcache/hearth/engine/textfile"
	"github.com/hearthcache/hearth/protocols/resp"
)

type respState struct {
	config           resp.Config
	upstream, limits engine.Settings
}

func respUpstreamOptions() engine.Options {
	const day = 24 * 60 * 60 * 1000
	text := func(name string) engine.Option { return engine.Option{Name: name, Type: engine.TextOption} }
	return engine.Options{
		text("address"),
		{Name: "cluster", Type: engine.ListOption},
		{Name: "sentinel", Type: engine.ListOption},
		text("master"),
		{Name: "replicas", Type: engine.ListOption},
		text("username"),
		{Name: "password", Type: engine.TextOption, Secret: true},
		text("sentinel_username"),
		{Name: "sentinel_password", Type: engine.TextOption, Secret: true},
		{Name: "tls", Type: engine.BoolOption},
		text("ca_file"), text("cert_file"), text("key_file"), text("hostname"),
		{Name: "connect_timeout", Type: engine.IntOption, Min: 10, Max: day, Default: engine.Number(resp.DefaultConnectTimeout.Milliseconds())},
		{Name: "timeout", Type: engine.IntOption, Min: 10, Max: day, Default: engine.Number(resp.DefaultTimeout.Milliseconds())},
	}
}

func respLimitOptions() engine.Options {
	limit := func(name string, least float64, usual int, help string) engine.Option {
		return engine.Option{Name: name, Type: engine.IntOption, Min: least, Max: 1<<31 - 1, Default: engine.Number(usual), Help: help}
	}
	return engine.Options{
		limit("max_bulk", 1024, resp.DefaultMaxBulk, "The longest argument, in bytes."),
		limit("max_inline", 1024, resp.DefaultMaxInline, "The longest inline command, in bytes."),
		limit("max_input", 1024, resp.DefaultMaxInput, "The most bytes that one client may have sent ahead."),
		limit("max_cached_reply", 1, resp.DefaultMaxCachedReply, "The longest reply that is cached, in bytes."),
		limit("max_clients", 1, resp.DefaultMaxClients, "The most clients at a time."),
	}
}

func bindRESP(rt *runtime) {
	state, limitOptions := &rt.resp, respLimitOptions()
	state.limits = limitOptions.Defaults()
	changed := rt.onSwap(func() { rt.host.RESP.Configure(state.config) })
	setLimits := func(L *glua.LState, owner string, table glua.LValue) {
		state.limits = checkSettings(L, owner, limitOptions, state.limits, table)
		get := func(name string) int { return int(state.limits.Int(name)) }
		state.config.Limits = resp.Limits{
			MaxBulk: get("max_bulk"), MaxInline: get("max_inline"), MaxInput: get("max_input"),
			MaxCachedReply: get("max_cached_reply"), MaxClients: get("max_clients"),
		}
		changed()
	}

	o := rt.guardedObject("resp", "The Redis proxy.")
	o.function("upstream", "(address | options)", "Sets the Redis behind the proxy. With no argument, returns its options.", func(L *glua.LState) int {
		if L.GetTop() == 0 {
			return results(L, fromValue(L, rt.showRESPUpstream()))
		}
		if err := rt.setRESPUpstream(L); err != nil {
			raisef(L, "resp.upstream: %w", err)
		}
		changed()
		return results(L, glua.LTrue)
	})
	o.function("config", "(options)", "Changes the given limits, keeps the others, and returns them all.", func(L *glua.LState) int {
		setLimits(L, "resp.config", L.Get(1))
		return results(L, fromValue(L, limitOptions.Show(state.limits)))
	})
	for _, option := range limitOptions {
		o.property(option.Name, option.Help,
			func(L *glua.LState) glua.LValue { return fromValue(L, state.limits.Value(option.Name)) },
			func(L *glua.LState, value glua.LValue) {
				table := L.NewTable()
				table.RawSetString(option.Name, value)
				setLimits(L, "resp", table)
			})
	}
	rt.onVerify(func() error {
		if state.config.Upstream == nil && slices.ContainsFunc(rt.listeners.specs, func(s listenerSpec) bool { return s.kind == kindRESP }) {
			rt.warn(nil, "there is a resp listener but no resp.upstream(...), so every Redis command will get an error")
		}
		return nil
	})
}

func (rt *runtime) showRESPUpstream() engine.Value {
	upstream := rt.resp.config.Upstream
	if upstream == nil {
		return engine.Value{}
	}
	fields := respUpstreamOptions().Show(rt.resp.upstream).Fields()
	if upstream.FindReplicas {
		fields = append(fields, field("replicas", engine.Bool(true)))
	}
	return engine.Record(fields...)
}

// respUpstreamChanges reads an address, a table of options that may start with one, or both.
func respUpstreamChanges(L *glua.LState) (changes []engine.Field, _ error) {
	for _, argument := range checkValues(L, 1) {
		switch items := argument.Items(); {
		case argument.Kind() == engine.TextValue:
			changes = append(changes, field("address", argument))
		case argument.Kind() == engine.RecordValue:
			changes = append(changes, argument.Fields()...)
		case argument.Kind() != engine.ListValue:
			return nil, fmt.Errorf("takes an address such as '127.0.0.1:6379' or a table of options, not %s", argument)
		case len(items) > 1:
			return nil, errors.New("several addresses need a name: cluster = {...}, sentinel = {...} or replicas = {...}")
		case len(items) == 1:
			changes = append(changes, field("address", items[0]))
		}
	}
	addresses := 0
	for i := range changes {
		if changes[i].Name == "1" || changes[i].Name == "address" {
			changes[i].Name, addresses = "address", addresses+1
		}
	}
	if addresses > 1 {
		return nil, errors.New("the address is given twice")
	}
	return changes, nil
}

func (rt *runtime) setRESPUpstream(L *glua.LState) error {
	changes, err := respUpstreamChanges(L)
	if err != nil {
		return err
	}
	findReplicas := false
	changes = slices.DeleteFunc(changes, func(f engine.Field) bool {
		isSwitch := f.Name == "replicas" && f.Value.Kind() == engine.BoolValue
		findReplicas = findReplicas || isSwitch && f.Value.Bool()
		return isSwitch
	})
	s, err := respUpstreamOptions().Apply(engine.Settings{}, changes)
	if err != nil {
		return err
	}
	upstream := &resp.Upstream{
		Address: strings.TrimSpace(s.Text("address")), Cluster: s.Texts("cluster"), Sentinel: s.Texts("sentinel"), Master: s.Text("master"),
		Replicas: s.Texts("replicas"), FindReplicas: findReplicas,
		Username: s.Text("username"), Password: s.Text("password"),
		SentinelUsername: s.Text("sentinel_username"), SentinelPassword: s.Text("sentinel_password"),
		ConnectTimeout: time.Duration(s.Int("connect_timeout")) * time.Millisecond, Timeout: time.Duration(s.Int("timeout")) * time.Millisecond,
	}
	if err := upstream.Check(); err != nil {
		return err
	}
	if strings.ContainsAny(upstream.Address, `/\`) {
		upstream.Address = rt.vm.Resolve(upstream.Address)
	}
	var identity string
	if upstream.TLS, identity, err = rt.respTLS(s); err != nil {
		return err
	}
	if rt.phase == staging && rt.resp.config.Upstream != nil {
		rt.warn(L, "there is one resp.upstream, so this replaces the one before")
	}
	rt.resp.upstream, rt.resp.config.Upstream, rt.resp.config.TLSIdentity = s, upstream, identity
	return nil
}

// respTLS also returns a digest of all that went into the result.
func (rt *runtime) respTLS(s engine.Settings) (*tls.Config, string, error) {
	detailed := slices.ContainsFunc([]string{"ca_file", "cert_file", "key_file", "hostname"}, s.Given)
	switch {
	case detailed && s.Given("tls") && !s.Bool("tls"):
		return nil, "", errors.New("ca_file, cert_file, key_file and hostname cannot go with tls = false")
	case s.Given("cert_file") != s.Given("key_file"):
		return nil, "", errors.New("cert_file and key_file go together")
	case !detailed && !s.Bool("tls"):
		return nil, "", nil
	}
	config := &tls.Config{ServerName: s.Text("hostname"), MinVersion: tls.VersionTLS12}
	material := []byte(config.ServerName)
	if s.Given("ca_file") {
		pem, err := textfile.Read(rt.vm.Resolve(s.Text("ca_file")), maxPEMSize)
		if err != nil {
			return nil, "", fmt.Errorf("ca_file: %w", err)
		}
		if config.RootCAs = x509.NewCertPool(); !config.RootCAs.AppendCertsFromPEM([]byte(pem)) {
			return nil, "", fmt.Errorf("ca_file: %s holds no certificate in PEM form", s.Text("ca_file"))
		}
		material = append(material, pem...)
	}
	if s.Given("cert_file") {
		own, err := loadCertificate(rt.vm.Resolve(s.Text("cert_file")), rt.vm.Resolve(s.Text("key_file")))
		if err != nil {
			return nil, "", fmt.Errorf("cert_file and key_file: %w", err)
		}
		config.Certificates = []tls.Certificate{own.pair}
		material = append(material, slices.Concat(own.pair.Certificate...)...)
	}
	return config, fmt.Sprintf("%x", sha256.Sum256(material)), nil
}
