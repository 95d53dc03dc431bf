package resolver_test

import (
	"fmt"
	"net"
	"net/http"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"github.com/miekg/dns"

	"github.com/hearthcache/hearth/tests/internal/assert"
	"github.com/hearthcache/hearth/tests/internal/harness"
	"github.com/hearthcache/hearth/tests/internal/hierarchy"
	"github.com/hearthcache/hearth/tests/internal/internet"
)

func (h hearth) wantEval(code, wanted string) {
	h.t.Helper()
	if got := h.Eval(code); !strings.Contains(got, wanted) {
		h.t.Errorf("%s: got %s, want %s", code, got, wanted)
	}
}

func TestBinaryNamedKresdStartsFromKnotsDefaults(t *testing.T) {
	t.Parallel()
	if !harness.InNamespace(t) {
		return
	}
	in, dir := startInternet(t, smallZones(), nil), harness.TempDir(t)
	harness.WriteFiles(t, dir, map[string]string{"kresd.conf": fmt.Sprintf(`
		modules = { 'hints > iterate', 'stats', 'predict', 'daf' }
		hints.root({ ['a.root.'] = { '%s' } })
		trust_anchors.add('%s')`, rootServer, in.DS["."])})
	assert.NoError(t, os.Symlink(harness.Binary(t), dir+"/kresd"))
	internet.Await(t, harness.Spawn(t, exec.Command(dir+"/kresd", "-n", "-c", dir+"/kresd.conf", dir+"/run")), 53)
	client{t, 53}.want("www.nsec.org", secure)
	if got := harness.Kdig(t, 853, "+tls", "www.nsec.org"); !strings.Contains(got, "198.51.100.1") {
		t.Error(got)
	}
}

func TestKnotsDefaultsDoWithoutTheTLSPort(t *testing.T) {
	t.Parallel()
	if !harness.InNamespace(t) {
		return
	}
	taken, err := net.Listen("tcp", "127.0.0.1:853")
	assert.NoError(t, err)
	defer taken.Close()
	dir := harness.TempDir(t)
	harness.WriteFiles(t, dir, map[string]string{"kresd.conf": "policy.add(policy.all(policy.DENY))"})
	internet.Await(t, harness.Spawn(t, exec.Command(harness.Binary(t), "--knot", "-n", "-c", dir+"/kresd.conf", dir+"/run")), 53)
	if got := harness.Kdig(t, 53, "www.example"); !strings.Contains(got, "NXDOMAIN") {
		t.Error(got)
	}
}

func TestSwitchesAndKnotsCallsOnALiveServer(t *testing.T) {
	t.Parallel()
	if !harness.InNamespace(t) {
		return
	}
	local := with(unsigned("local.org."), func(z *hierarchy.Zone) { z.Servers = []string{"127.0.0.9"} })
	in := startInternet(t, append(smallZones(), signedAs("expired.org.", "", "-i 20200101 -e 20200201"), local), nil)
	h := in.startHearth("modules.load('bogus_log') policy.add(policy.suffix(policy.PASS, { 'test' }))")
	h.want("www.nsec.org", secure)
	h.want("www.test", "NXDOMAIN ad")
	h.wantEval("resolver.trace('www.nsec.org', 'MX')", "\ntrust  nsec.org. DNSKEY is signed by key")
	h.wantEval("resolver.trace('localhost')", "given here")

	h.want("www.expired.org", failed)
	h.WaitLog("DNSSEC validation failure: www.expired.org. A")
	h.wantEval("bogus_log.frequent()[1].name", "www.expired.org.")
	h.wantEval("resolver.trace('www.expired.org')", "the chain of trust breaks at expired.org.")
	h.Do("trust_anchors.set_insecure({ 'expired.org' })")
	h.want("www.expired.org", insecure)
	h.wantEval("trust_anchors.summary()", "expired.org. is a negative trust anchor")
	h.Do(fmt.Sprintf("trust_anchors.set_insecure({}) trust_anchors.add('%s') trust_anchors.override_time = 1579000000", in.DS["expired.org."]))
	h.want("www.expired.org", secure)
	h.want("www.nsec.org", failed)
	h.Do("trust_anchors.override_time = 0")

	h.want("www.local.org", failed)
	h.Do("option('ALLOW_LOCAL', true)")
	h.wantEval("option('ALLOW_LOCAL')", "true")
	h.want("a.b.c.local.org", "NOERROR 198.51.100.2")

	h.want("www.nsec.org", secure)
	h.Do("option('NO_CACHE', true)")
	before := in.Queries()
	if h.want("www.nsec.org", secure); in.Queries() != before+1 {
		t.Errorf("under NO_CACHE, %d queries", in.Queries()-before)
	}
	h.Do("option('NO_CACHE', false) modules.unload('validate')")
	h.want("www.nsec.org", insecure)
	h.Do("modules.load('validate')")
	h.want("www.nsec.org", secure)
	h.wantEval("trust_anchors.remove('.')", "true")
	h.wantEval("trust_anchors.remove('.')", "false")
	h.want("www.nsec.org", insecure)

	h.Do("reload()")
	h.Do("modules = { dns64 = '2001:db8:64::', renumber = { { '198.51.100.2', '10.0.0.2' } } }")
	h.want("www.nsec.org AAAA", "NOERROR 2001:db8:64::c633:6401")
	h.want("a.b.c.nsec.org", "NOERROR 10.0.0.2")
	h.Do("late = policy.add(policy.suffix(policy.REROUTE({ ['198.51.100.0/24'] = '10.1.1.0' }), { 'nsec.org' }), true)")
	h.want("www.nsec.org", "NOERROR 10.1.1.1")
	h.Do("policy.del(late.id) modules.unload('dns64') modules.unload('renumber')")
	h.want("www.nsec.org AAAA", "NOERROR ad")
	h.want("a.b.c.nsec.org", "NOERROR ad 198.51.100.2")

	h.Do("resolver.recurse = false")
	h.Do("policy.add(policy.suffix(policy.RECURSE, { 'nsec.org' })) policy.add(policy.all(policy.REFUSE))")
	h.want("mail.nsec.org MX", "NOERROR ad 10 www.nsec.org.")
	h.want("www.plain.org", "REFUSED")
}

func TestOwnListenerIsNeverAskedAsAServer(t *testing.T) {
	t.Parallel()
	if !harness.InNamespace(t) {
		return
	}
	self := with(unsigned("self.org."), func(z *hierarchy.Zone) { z.Delegation = "self.org. NS ns.self.org.\nns.self.org. A 10.0.0.53" })
	in := startInternet(t, append(smallZones(), self), nil)
	assert.NoError(t, in.AddAddresses("10.0.0.53"))
	h := in.startHearth("net.listen('10.0.0.53', 53) modules = { 'stats' } modules.unload('refuse_nord')")
	if h.want("www.self.org", failed); h.Stat("request.udp") != 0 {
		t.Error("Hearth has asked itself")
	}
}

func TestAnchorFileAndRootCopyAcrossACrash(t *testing.T) {
	t.Parallel()
	if !harness.InNamespace(t) {
		return
	}
	in, cert := startInternet(t, smallZones(), nil), harness.NewCert(t)
	listener, err := net.Listen("tcp", "127.0.0.1:0")
	assert.NoError(t, err)
	site := &http.Server{Handler: http.FileServer(http.Dir(in.Dir))}
	go func() { _ = site.ServeTLS(listener, cert.CertFile, cert.KeyFile) }()
	defer site.Close()
	h := in.startHearth(fmt.Sprintf(`
		trust_anchors.add_file('managed.keys')
		modules = { prefill = { ['.'] = { url = 'https://%s/zone..txt', ca_file = '%s' } } }`, listener.Addr(), cert.CertFile),
		harness.File("managed.keys", in.DS["."]))
	h.WaitLog("prefill: the root zone has")
	harness.Eventually(t, "the key is saved", func() bool {
		text, _ := os.ReadFile(filepath.Join(h.Dir, "managed.keys"))
		return strings.Contains(string(text), "DNSKEY 257 3 8 ") && strings.Contains(string(text), "; Valid:")
	})
	// The log line comes before the copy is in place, and a copy of unknown age is not used.
	harness.Eventually(t, "the copy's date is saved", func() bool {
		paths, _ := filepath.Glob(filepath.Join(h.RunDir, "prefill", "*.json"))
		return slices.ContainsFunc(paths, func(path string) bool {
			text, _ := os.ReadFile(path)
			return strings.HasSuffix(string(text), "}")
		})
	})
	h.wantEval("trust_anchors.add('"+in.DS["."]+"')", "follows its zone in")
	h.Kill()

	t.Log("kresd reads the file too")
	in.startKnot("trust_anchors.add_file('"+filepath.Join(h.Dir, "managed.keys")+"', true)").want("www.nsec.org", secure)

	assert.NoError(t, site.Close())
	in.Relays[0].Stop()
	h.Start()
	harness.Eventually(t, "the saved root is used", func() bool { return summary(h.ask("www.nsec.org")) == secure })
	h.want("nothing", "NXDOMAIN ad")
}

func TestMissAfterARestartIsOneQuery(t *testing.T) {
	t.Parallel()
	if !harness.InNamespace(t) {
		return
	}
	asked := make(chan string, 100)
	in := startInternet(t, smallZones(), func(query, _ *dns.Msg, _ bool) bool {
		asked <- strings.ToLower(query.Question[0].Name)
		return true
	})
	h := in.startHearth("modules.unload('detect_time_skew') modules.unload('ta_signal_query')")
	h.want("www.nsec.org", secure)
	for h.Restart(); len(asked) > 0; {
		<-asked
	}
	for h.want("mail.nsec.org MX", "NOERROR ad 10 www.nsec.org."); len(asked) > 0; {
		if name := <-asked; name != "mail.nsec.org." {
			t.Errorf("%s was asked for", name)
		}
	}
}

func TestCheck(t *testing.T) {
	t.Parallel()
	const (
		knots   = "modules = { 'hints > iterate' } "
		forward = " policy.add(policy.all(policy.FORWARD('192.0.2.1')))"
		both    = "resolver.config{ recurse = true, validate = true }"
		anchor  = "'org. DS 1 13 2 " + someDigest + "'"
	)
	for _, c := range []struct {
		config string
		knot   bool
		code   int
		// says is empty for a config of which nothing is to be said.
		says string
	}{
		{config: knots, says: "start with --knot, or add resolver.config{ recurse = true, validate = true }"},
		{config: knots + forward, says: "but here DNSSEC is not validated; start with --knot, or add resolver.config{ validate = true }"},
		{config: knots + "resolver.validate = false" + forward},
		{config: knots + both},
		{config: knots + "mode('strict') option('NO_0X20', true) modules.load('priming') ta_update.hold_down_time = 10 * day", knot: true},
		{config: "trust_anchors.refresh_time = nil log_groups({})", knot: true},
		{config: "log_groups({ 'dnssec' })", knot: true, says: "log_groups has no effect"},
		{config: "policy.add(policy.slice(policy.slice_randomize_psl(), policy.FORWARD('192.0.2.1'), policy.FORWARD('192.0.2.2')))", knot: true},
		{config: "policy.add(policy.slice(function() return 1 end, policy.DENY))", code: 1, says: "write a rule function"},
		{config: "policy.add(policy.slice(policy.slice_randomize_psl(7)))", code: 1, says: "and then actions"},
		{config: forward},
		{config: "resolver = 'a global of the user'" + forward},
		{config: "assert(not pcall(require, 'ffi'))" + forward},
		{config: "local ffi = require('ffi')" + forward, says: "config.lua:1: module 'ffi' loads, but any use of it is an error"},
		{config: "modules = { 'daf' } daf.add('src = 192.0.2.0/24 deny')", code: 1, says: "daf.add is not supported"},

		{config: "mode('loose')" + forward, says: "config.lua:1: mode() has no effect"},
		{config: "mode('loose')\n" + both, code: 1, says: "config.lua:1: mode must be"},
		{config: "policy.FLAGS('TCP')" + forward, says: "the flag TCP has no effect"},
		{config: "option('NO_MINIMISE', true)", knot: true, code: 1, says: "did you mean 'NO_MINIMIZE'"},
		{config: knots + "hints.root_file('absent')", knot: true, code: 1, says: "no such file"},
		{config: knots + "hints.root{ ['a.'] = 'a.example' }", knot: true, code: 1, says: "is not an IP address"},
		{config: "modules.prefill = { ['.'] = { url = 'http://zone.example/' } }", knot: true, code: 1, says: "https://"},
		{config: "modules.prefill = { org = { url = 'https://zone.example/' } }", knot: true, code: 1, says: "only the root zone"},
		{config: "trust_anchors.add('org. A 192.0.2.1')", code: 1, says: "an anchor is DS or DNSKEY"},
		{config: "trust_anchors.add('org. DS 1 200 2 " + someDigest + "')", knot: true, says: "all names under it will fail"},
		{config: "trust_anchors.add(" + anchor + ") trust_anchors.add(" + anchor + ")", knot: true, says: "replaces the earlier anchor"},
		{config: "trust_anchors.add(" + anchor + ") trust_anchors.set_insecure{ 'org' }", code: 1, says: "org. has a trust anchor"},
		{config: "trust_anchors.add_file('absent/root.keys')", code: 1, says: "no such file"},
		{config: "modules.dns64 = '192.0.2.1'", code: 1, says: "an IPv6 prefix of 96 bits"},
		{config: "modules.renumber = { { '192.0.2.0/24', '::1' } }", code: 1, says: "not of one family"},
	} {
		var options []harness.Option
		if c.knot {
			options = append(options, harness.Args("--knot"))
		}
		result := harness.Check(t, c.config, options...)
		if result.Code != c.code || !strings.Contains(result.Stderr, c.says) || c.says == "" && result.Stderr != "" {
			t.Errorf("%s: exit code %d, want %d and %q:\n%s", c.config, result.Code, c.code, c.says, result.Output())
		}
	}
}
