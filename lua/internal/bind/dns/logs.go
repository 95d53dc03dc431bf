package dns

import (
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"

	glua "github.com/yuin/gopher-lua"

	"github.com/hearthcache/hearth/engine"
	"github.com/hearthcache/hearth/lua/internal/core"
	"github.com/hearthcache/hearth/protocols/dns"
)

func (b *Binding) bindQueryLog() {
	b.net.Object.Settings(engine.Options{
		{Name: "dns_log", Type: engine.TextOption, Path: true, Default: engine.Text(""), Check: checkLogPath, Help: "The file that gets a line of JSON for each DNS query, or '' for none."},
		{Name: "dns_log_size", Type: engine.SizeOption, Default: engine.Text("1 GB"), Help: "The size at which the query log is renamed to NAME.1 and begun again, or 0 for never."},
	}, func(s engine.Settings) error {
		b.Config.QueryLog = dns.QueryLog{Path: s.Text("dns_log"), MaxSize: s.Int("dns_log_size")}
		b.Changed()
		return nil
	})
}

// checkLogPath creates nothing, since the config may only be being checked.
func checkLogPath(value engine.Value) error {
	path := value.Text()
	if info, err := os.Stat(path); path != "" && err == nil && info.IsDir() {
		return fmt.Errorf("%s is a folder", path)
	}
	if _, err := os.Stat(filepath.Dir(path)); errors.Is(err, fs.ErrNotExist) {
		return fmt.Errorf("there is no folder %s", filepath.Dir(path))
	}
	return nil
}

// bindDnstap declares Knot's module of that name.
func (b *Binding) bindDnstap() {
	const longestText = 255
	text := func(name, help string) engine.Option {
		return engine.Option{Name: name, Type: engine.TextOption, Default: engine.Text(""), Help: help, Check: func(value engine.Value) error {
			if len(value.Text()) > longestText {
				return fmt.Errorf("it may have at most %d bytes", longestText)
			}
			return nil
		}}
	}
	flag := func(name, help string) engine.Option {
		return engine.Option{Name: name, Type: engine.BoolOption, Default: engine.Bool(false), Help: help}
	}
	loaded := false
	apply := func(s engine.Settings) error {
		client := s.Table("client")
		if b.Config.Dnstap = (dns.Dnstap{}); loaded {
			b.Config.Dnstap = dns.Dnstap{
				Socket: s.Text("socket_path"), Identity: s.Text("identity"), Version: s.Text("version"),
				Queries: client.Bool("log_queries"), Responses: client.Bool("log_responses"),
			}
		}
		if client.Bool("log_tcp_rtt") {
			b.rt.Warn(nil, "dnstap: log_tcp_rtt has no effect")
		}
		b.Changed()
		return nil
	}
	o := b.rt.NewObject("dnstap", "Sends clients' DNS queries and replies to a dnstap collector.")
	settings := o.Settings(engine.Options{
		{Name: "socket_path", Type: engine.TextOption, Path: true, Default: engine.Text("/tmp/dnstap.sock"), Help: "The Unix socket that the collector listens on."},
		text("identity", "What the messages call this server."),
		text("version", "The version that the messages state."),
		{Name: "client", Type: engine.TableOption, Help: "What is sent.", Fields: engine.Options{
			flag("log_queries", "Whether clients' queries are sent."),
			flag("log_responses", "Whether the replies to them are sent."),
			flag("log_tcp_rtt", "Has no effect."),
		}},
	}, apply).WithConfig()
	b.rt.DeclareModule(&core.Module{
		Spec: &engine.ModuleSpec{Name: "dnstap"}, Table: o.Table,
		Start: func(*glua.LState) error {
			loaded = true
			return apply(settings.Settings)
		},
		Dismiss: func(*glua.LState) {
			loaded = false
			_ = apply(settings.Settings) // it cannot fail
		},
	})
}
