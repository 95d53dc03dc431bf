package resp

import (
	"crypto/tls"
	"errors"
	"fmt"
	"slices"
	"strings"
	"time"

	glua "github.com/yuin/gopher-lua"

	"github.com/hearthcache/hearth/engine"
	"github.com/hearthcache/hearth/engine/tlsclient"
	"github.com/hearthcache/hearth/lua/internal/core"
	"github.com/hearthcache/hearth/protocols/resp"
)

func upstreamOptions() engine.Options {
	text := func(name, help string) engine.Option {
		return engine.Option{Name: name, Type: engine.TextOption, Help: help}
	}
	file := func(name, help string) engine.Option {
		return engine.Option{Name: name, Type: engine.TextOption, Path: true, Help: help}
	}
	span := func(name string, usual time.Duration, help string) engine.Option {
		const day = 24 * 60 * 60 * 1000
		return engine.Option{Name: name, Type: engine.DurationOption, Min: 10, Max: day, Default: engine.Number(usual.Milliseconds()), Help: help}
	}
	return engine.Options{
		text("address", "One Redis server, as host:port or the path of a socket."),
		{Name: "cluster", Type: engine.ListOption, Help: "Some nodes of a Redis Cluster."},
		{Name: "sentinel", Type: engine.ListOption, Help: "The Sentinels that know the primary."},
		text("master", "The name by which the Sentinels know the primary."),
		{Name: "replicas", Type: engine.ListOption, Help: "The replicas to read from; true finds them."},
		{Name: "share", Type: engine.BoolOption, Default: engine.Bool(false), Help: "Whether clients of a single Redis share connections while they hold no state."},
		text("username", "The user of Hearth's own connections."),
		{Name: "password", Type: engine.TextOption, Secret: true, Help: "That user's password."},
		text("sentinel_username", "The user for the Sentinels."),
		{Name: "sentinel_password", Type: engine.TextOption, Secret: true, Help: "That user's password."},
		{Name: "tls", Type: engine.BoolOption, Help: "Whether to reach Redis over TLS."},
		file("ca_file", "A PEM file of the authorities to trust instead of the system's."),
		file("cert_file", "A PEM file of the certificate to present."),
		file("key_file", "A PEM file of that certificate's key."),
		text("hostname", "The name to check in the server's certificate, instead of its host."),
		span("connect_timeout", resp.DefaultConnectTimeout, "How long connecting may take."),
		span("timeout", resp.DefaultTimeout, "How long Redis may take to reply."),
		span("check_interval", resp.DefaultCheckInterval, "How often each server is checked for a failover or a hang."),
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
	s, err := upstreamOptions().Apply(engine.Settings{}, b.rt.ReadChanges(L, upstreamOptions(), changes))
	if err != nil {
		return err
	}
	upstream := &resp.Upstream{
		Address: strings.TrimSpace(s.Text("address")), Cluster: s.Texts("cluster"), Sentinel: s.Texts("sentinel"), Master: s.Text("master"),
		Replicas: s.Texts("replicas"), FindReplicas: findReplicas, Share: s.Bool("share"),
		Username: s.Text("username"), Password: s.Text("password"),
		SentinelUsername: s.Text("sentinel_username"), SentinelPassword: s.Text("sentinel_password"),
		ConnectTimeout: s.Duration("connect_timeout"), Timeout: s.Duration("timeout"), CheckInterval: s.Duration("check_interval"),
	}
	if err := upstream.Check(); err != nil {
		return err
	}
	if strings.ContainsAny(upstream.Address, `/\`) {
		upstream.Address = b.rt.VM.Resolve(upstream.Address)
	}
	var identity string
	if upstream.TLS, identity, err = upstreamTLS(s); err != nil {
		return err
	}
	if b.rt.Staging() && b.config.Upstream != nil {
		b.rt.Warn(L, "there is one resp.upstream, so this replaces the one before")
	}
	b.upstream, b.config.Upstream, b.config.TLSIdentity = s, upstream, identity
	return nil
}

// upstreamTLS also returns a digest of all that went into the result.
func upstreamTLS(s engine.Settings) (*tls.Config, string, error) {
	detailed := slices.ContainsFunc([]string{"ca_file", "cert_file", "key_file", "hostname"}, s.Given)
	switch {
	case detailed && s.Given("tls") && !s.Bool("tls"):
		return nil, "", errors.New("ca_file, cert_file, key_file and hostname cannot go with tls = false")
	case !detailed && !s.Bool("tls"):
		return nil, "", nil
	}
	client := tlsclient.Setup{ServerName: s.Text("hostname")}
	if s.Given("ca_file") {
		if err := client.Trust(s.Text("ca_file")); err != nil {
			return nil, "", fmt.Errorf("ca_file: %w", err)
		}
	}
	if s.Given("cert_file") != s.Given("key_file") {
		return nil, "", errors.New("cert_file and key_file go together")
	}
	if s.Given("cert_file") {
		if err := client.Present(s.Text("cert_file"), s.Text("key_file")); err != nil {
			return nil, "", fmt.Errorf("cert_file and key_file: %w", err)
		}
	}
	return client.Config(), client.Digest(), nil
}
