package resp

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
	bindnet "github.com/hearthcache/hearth/lua/internal/bind/net"
	"github.com/hearthcache/hearth/lua/internal/core"
	"github.com/hearthcache/hearth/protocols/resp"
)

func upstreamOptions() engine.Options {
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

func (b *binding) showUpstream() engine.Value {
	upstream := b.config.Upstream
	if upstream == nil {
		return engine.Value{}
	}
	fields := upstreamOptions().Show(b.upstream).Fields()
	if upstream.FindReplicas {
		fields = append(fields, core.Field("replicas", engine.Bool(true)))
	}
	return engine.Record(fields...)
}

// upstreamChanges reads an address, a table of options that may start with one, or both.
func upstreamChanges(L *glua.LState) (changes []engine.Field, _ error) {
	for _, argument := range core.CheckValues(L, 1) {
		switch items := argument.Items(); {
		case argument.Kind() == engine.TextValue:
			changes = append(changes, core.Field("address", argument))
		case argument.Kind() == engine.RecordValue:
			changes = append(changes, argument.Fields()...)
		case argument.Kind() != engine.ListValue:
			return nil, fmt.Errorf("takes an address such as '127.0.0.1:6379' or a table of options, not %s", argument)
		case len(items) > 1:
			return nil, errors.New("several addresses need a name: cluster = {...}, sentinel = {...} or replicas = {...}")
		case len(items) == 1:
			changes = append(changes, core.Field("address", items[0]))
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

func (b *binding) setUpstream(L *glua.LState) error {
	changes, err := upstreamChanges(L)
	if err != nil {
		return err
	}
	findReplicas := false
	changes = slices.DeleteFunc(changes, func(f engine.Field) bool {
		isSwitch := f.Name == "replicas" && f.Value.Kind() == engine.BoolValue
		findReplicas = findReplicas || isSwitch && f.Value.Bool()
		return isSwitch
	})
	s, err := upstreamOptions().Apply(engine.Settings{}, changes)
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
		upstream.Address = b.rt.VM.Resolve(upstream.Address)
	}
	var identity string
	if upstream.TLS, identity, err = b.upstreamTLS(s); err != nil {
		return err
	}
	if b.rt.Staging() && b.config.Upstream != nil {
		b.rt.Warn(L, "there is one resp.upstream, so this replaces the one before")
	}
	b.upstream, b.config.Upstream, b.config.TLSIdentity = s, upstream, identity
	return nil
}

// upstreamTLS also returns a digest of all that went into the result.
func (b *binding) upstreamTLS(s engine.Settings) (*tls.Config, string, error) {
	detailed := slices.ContainsFunc([]string{"ca_file", "cert_file", "key_file", "hostname"}, s.Given)
	switch {
	case detailed && s.Given("tls") && !s.Bool("tls"):
		return nil, "", errors.New("ca_file, cert_file, key_file and hostname cannot go with tls = false")
	case s.Given("cert_file") != s.Given("key_file"):
		return nil, "", errors.New("cert_file and key_file go together")
	case !detailed && !s.Bool("tls"):
		return nil, "", nil
	}
	const maxPEMSize = 1 << 20
	config := &tls.Config{ServerName: s.Text("hostname"), MinVersion: tls.VersionTLS12}
	material := []byte(config.ServerName)
	if s.Given("ca_file") {
		pem, err := textfile.Read(b.rt.VM.Resolve(s.Text("ca_file")), maxPEMSize)
		if err != nil {
			return nil, "", fmt.Errorf("ca_file: %w", err)
		}
		if config.RootCAs = x509.NewCertPool(); !config.RootCAs.AppendCertsFromPEM([]byte(pem)) {
			return nil, "", fmt.Errorf("ca_file: %s holds no certificate in PEM form", s.Text("ca_file"))
		}
		material = append(material, pem...)
	}
	if s.Given("cert_file") {
		own, err := bindnet.LoadKeyPair(b.rt.VM.Resolve(s.Text("cert_file")), b.rt.VM.Resolve(s.Text("key_file")))
		if err != nil {
			return nil, "", fmt.Errorf("cert_file and key_file: %w", err)
		}
		config.Certificates = []tls.Certificate{own}
		material = append(material, slices.Concat(own.Certificate...)...)
	}
	return config, fmt.Sprintf("%x", sha256.Sum256(material)), nil
}
