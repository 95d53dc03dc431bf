package net

import (
	"cmp"
	"crypto/tls"
	"errors"
	"fmt"
	"net/netip"
	"net/url"
	"path/filepath"
	"slices"
	"strconv"
	"time"

	glua "github.com/yuin/gopher-lua"

	"github.com/hearthcache/hearth/engine"
	"github.com/hearthcache/hearth/lua/internal/bind/net/certs"
	"github.com/hearthcache/hearth/lua/internal/core"
)

// The ports that an authority connects to.
const portHTTP, portHTTPS = 80, 443

func tlsOptions() engine.Options {
	return engine.Options{{Name: "acme", Type: engine.TableOption, Help: "Certificates to obtain and renew automatically.", Fields: engine.Options{
		{Name: "hosts", Type: engine.ListOption, Help: "The names to obtain a certificate for, one each."},
		{Name: "email", Type: engine.TextOption, Help: "The contact address of the account."},
		{Name: "agree", Type: engine.BoolOption, Default: engine.Bool(false), Help: "Accepts the authority's terms of service, and must be true."},
		{Name: "directory", Type: engine.TextOption, Default: engine.Text(certs.DefaultDirectory), Check: checkDirectory, Help: "The URL of the authority."},
		{Name: "ca_file", Type: engine.TextOption, Path: true, Help: "A PEM file of the authorities to trust for that URL, instead of the system's."},
		{Name: "storage", Type: engine.TextOption, Path: true, Help: "The folder for the account, keys and certificates, instead of RUNDIR/certificates."},
		{
			Name: "check_interval", Type: engine.DurationOption, Min: 100, Max: 86400_000, Default: engine.Text("10m"),
			Help: "The time between checks of whether a certificate is due for renewal.",
		},
	}}}
}

func checkDirectory(value engine.Value) error {
	if parsed, err := url.Parse(value.Text()); err != nil || parsed.Scheme != "https" || parsed.Host == "" {
		return fmt.Errorf("%s is not an https URL", value)
	}
	return nil
}

func (b *Binding) bindTLS() {
	b.Object.Function("tls", "(cert_file, key_file)",
		"Sets or returns the certificates of TLS listeners. A table takes several { cert_file, key_file }, chosen by server name, and acme.",
		func(L *glua.LState) int {
			if L.GetTop() == 0 {
				return core.Results(L, core.FromValue(L, b.describeCertificates()))
			}
			setup, err := b.readCertificates(L)
			if err != nil {
				core.Raisef(L, "net.tls: %w", err)
			}
			if b.rt.Staging() && !b.listeners.certificates.IsEmpty() {
				b.rt.Warn(L, "this net.tls replaces the one before; for several certificates, write net.tls{ { 'a.pem', 'a.key' }, { 'b.pem', 'b.key' } }")
			}
			next := b.listeners
			next.certificates = setup
			core.RaiseIf(L, b.setListeners(next))
			return core.Results(L, glua.LTrue)
		})
	b.Object.Takes("tls", tlsOptions)
	b.rt.OnVerify(func() error {
		switch set := b.listeners; {
		case set.certificates.ACME == nil:
		case !set.usesTLS():
			b.rt.Warn(nil, "net.tls: no listener uses TLS, so no certificate is ordered")
		case set.challenges().HTTP.Port() != portHTTP && set.challenges().TLS.Port() != portHTTPS && set.challenges() != certs.Challenges{}:
			b.rt.Warn(nil, "net.tls: an authority checks hosts on port 80 or 443, so one of those must be forwarded to an HTTP listener")
		}
		return nil
	})
}

// readCertificates takes two files, or a table of pairs and options, or a table of one pair's files.
func (b *Binding) readCertificates(L *glua.LState) (setup certs.Setup, err error) {
	items, options := core.CheckValues(L, 1), []engine.Field(nil)
	if table := items[0]; L.Get(1).Type() == glua.LTTable && len(items) == 1 {
		items = table.Items()
		for _, field := range table.Fields() {
			if _, err := strconv.Atoi(field.Name); err == nil {
				items = append(items, field.Value)
			} else {
				options = append(options, field)
			}
		}
	}
	if len(items) > 0 && items[0].Kind() != engine.ListValue && items[0].Kind() != engine.RecordValue {
		items = []engine.Value{engine.List(items...)}
	}
	for _, item := range items {
		pair, err := b.loadPair(item)
		if err != nil {
			return setup, err
		}
		if expiry := pair.Leaf.NotAfter; expiry.Before(time.Now()) {
			b.rt.Warn(L, "net.tls: %s expired on %s", pair.CertFile, expiry.Format(time.DateOnly))
		}
		setup.Pairs = append(setup.Pairs, pair)
	}
	settings, err := tlsOptions().Apply(engine.Settings{}, b.rt.ReadChanges(L, tlsOptions(), options))
	if err == nil && settings.Given("acme") {
		if setup.ACME, err = b.readACME(settings.Table("acme")); err != nil {
			err = fmt.Errorf("acme: %w", err)
		}
	}
	if err == nil && setup.IsEmpty() {
		err = errors.New("the table holds no certificate and no acme")
	}
	return setup, err
}

func (b *Binding) loadPair(files engine.Value) (*certs.Pair, error) {
	names := files.Items()
	if len(names) != 2 || names[0].Text() == "" || names[1].Text() == "" {
		return nil, fmt.Errorf("a certificate is two files, as in { 'site.pem', 'site.key' }, not %s", files)
	}
	return certs.Load(b.rt.VM.Resolve(names[0].Text()), b.rt.VM.Resolve(names[1].Text()))
}

func (b *Binding) readACME(s engine.Settings) (*certs.ACME, error) {
	acme := &certs.ACME{
		Email: s.Text("email"), Directory: s.Text("directory"), CheckInterval: s.Duration("check_interval"),
		Storage: cmp.Or(s.Text("storage"), filepath.Join(b.rt.Host.RunDir, "certificates")),
	}
	for _, text := range s.Texts("hosts") {
		host, err := certs.ParseHost(text)
		if err == nil && acme.Directory == certs.DefaultDirectory && !certs.IsPublic(host) {
			err = errors.New("a public authority issues none for such a name; give the directory of your own")
		}
		if err != nil {
			return nil, fmt.Errorf("host %s: %w", engine.Text(text), err)
		}
		if !slices.Contains(acme.Hosts, host) {
			acme.Hosts = append(acme.Hosts, host)
		}
	}
	switch {
	case len(acme.Hosts) == 0:
		return nil, errors.New("hosts must list at least one name")
	case !s.Bool("agree"):
		return nil, errors.New("read the authority's terms of service, and accept them with agree = true")
	case s.Text("ca_file") != "":
		if err := acme.Client.Trust(s.Text("ca_file")); err != nil {
			return nil, fmt.Errorf("ca_file: %w", err)
		}
	}
	return acme, nil
}

func (s listenerSet) usesTLS() bool {
	return slices.ContainsFunc(s.specs, func(l Listener) bool { return l.tls })
}

// challenges picks the listeners that an authority can reach: those on its own ports or,
// if there are none, the HTTP listeners, to which those ports may be forwarded.
func (s listenerSet) challenges() certs.Challenges {
	var direct, forwarded certs.Challenges
	pick := func(chosen *netip.AddrPort, l Listener, fits bool) {
		if fits && !chosen.IsValid() {
			*chosen = l.Address
		}
	}
	for _, l := range s.specs {
		pick(&direct.HTTP, l, l.web && !l.tls && l.Address.Port() == portHTTP)
		pick(&direct.TLS, l, l.tls && l.tcp && l.Address.Port() == portHTTPS)
		pick(&forwarded.HTTP, l, l.web && !l.tls)
		pick(&forwarded.TLS, l, l.web && l.tls)
	}
	return cmp.Or(direct, forwarded)
}

// describeCertificates has Knot's two members, and a list of all that is presented.
func (b *Binding) describeCertificates() engine.Value {
	setup := b.listeners.certificates
	var fields []engine.Field
	var all []engine.Value
	add := func(certificate *tls.Certificate, names []string, source engine.Field) {
		described := []engine.Field{core.Field("names", engine.Texts(names...)), source}
		if certificate != nil {
			described = append(described, core.Field("expires", engine.Number(certificate.Leaf.NotAfter.Unix())))
		}
		all = append(all, engine.Record(described...))
	}
	for i, pair := range setup.Pairs {
		file := core.Field("cert_file", engine.Text(pair.CertFile))
		if add(&pair.Certificate, certs.NamesOf(&pair.Certificate), file); i == 0 {
			fields = []engine.Field{file, core.Field("key_file", engine.Text(pair.KeyFile))}
		}
	}
	if setup.ACME != nil {
		for _, host := range setup.ACME.Hosts {
			add(b.sockets.certificates.Automatic(host), []string{host}, core.Field("directory", engine.Text(setup.ACME.Directory)))
		}
	}
	if len(all) > 0 {
		fields = append(fields, core.Field("certificates", engine.List(all...)))
	}
	return engine.Record(fields...)
}
