package dns_test

import (
	"strings"
	"testing"

	"github.com/hearthcache/hearth/tests/internal/harness"
)

func TestWhatOnlyTunesRecursionWarnsOnce(t *testing.T) {
	t.Parallel()
	result := harness.Check(t, `
		net.listen('127.0.0.1', 53, { kind = 'dns' })
		net.ipv6 = false
		net.bufsize(1400)
		modules = { 'policy', 'cache', 'hints > iterate', 'serve_stale < cache', 'workarounds < iterate', 'stats', 'predict', 'prefill', 'priming' }
		modules.unload('ta_update')
		prefill.config({ ['.'] = { url = 'https://zone.example/root.zone', interval = 86400 } })
		hints.root_file('root.hints')
		hints.root({ ['a.root.example.'] = '192.0.2.1' })
		trust_anchors.remove('.')
		mode('normal')
		reorder_RR(true)
		cache.size = cache.fssize() - 10 * MB
		policy.add(policy.all(policy.TLS_FORWARD({ { '192.0.2.1', hostname = 'dns.example' } })))`)
	warnings := []string{"module workarounds", "module prefill", "module priming", "hints.root has", "hints.root_file", "trust_anchors.remove", "mode()"}
	for _, warning := range warnings {
		if count := strings.Count(result.Output(), warning); count != 1 {
			t.Errorf("%d warnings name %s", count, warning)
		}
	}
	if result.Code != 0 || strings.Count(result.Output(), "no effect") != len(warnings) {
		t.Errorf("exit code %d:\n%s", result.Code, result.Output())
	}
}

func TestWideListenerWarnsUnlessTheConfigSaysWhoIsServed(t *testing.T) {
	t.Parallel()
	for config, warns := range map[string]bool{
		"net.listen('203.0.113.1')":                                     true,
		"net.listen('::', 853)":                                         true,
		"net.listen('192.168.1.1')":                                     false,
		"net.listen('0.0.0.0') net.dns_clients = { '198.51.100.0/24' }": false,
		"net.listen('0.0.0.0') modules = { 'view' } view:addr('0.0.0.0/0', policy.all(policy.PASS))": false,
	} {
		if result := harness.Check(t, config); result.Code != 0 || strings.Contains(result.Output(), "only loopback and private clients") != warns {
			t.Errorf("%s: %s", config, result.Output())
		}
	}
}

func TestWhatCannotWorkWarns(t *testing.T) {
	t.Parallel()
	result := harness.Check(t, `
		net.listen('127.0.0.1', 5353)
		modules = { 'hints' }
		hints.root = { ['a.root.example.'] = '192.0.2.1' }
		modules.unload('cache')
		policy.add(policy.suffix(policy.STUB('127.0.0.1@5353'), { 'lan' }))
		policy.add(policy.all(policy.FORWARD('::1')))
		net.ipv6 = false`)
	for _, warning := range []string{"hints.root has no effect", "cache cannot be unloaded", "127.0.0.1:5353 is Hearth's own", "::1@53 will fail"} {
		if result.Code != 0 || strings.Count(result.Output(), warning) != 1 {
			t.Errorf("want one warning of %q, and exit code 0:\n%s", warning, result.Output())
		}
	}
}

func TestMistakesAreNamed(t *testing.T) {
	t.Parallel()
	if result := harness.Check(t, "\ntrust_anchors.add_file('root.keys', true)"); result.Code != 1 ||
		!strings.Contains(result.Output(), "config.lua:2: trust_anchors.add_file: open ") {
		t.Errorf("exit code %d: %s", result.Code, result.Output())
	}
	h := start(t, "modules = { 'view', 'hints' } policy.add(policy.all(policy.DENY))"+forwardAll(startExample(t)), harness.File("empty.pem", ""))
	for code, cause := range map[string]string{
		"require('ffi').C":                                                               "LuaJIT",
		"modules.load('etcd')":                                                           "module etcd is not supported",
		"policy.add(policy.DENY)":                                                        "is an action, not a rule",
		"policy.add(policy.FORWARD('192.0.2.1'))":                                        "wrap it in policy.all",
		"policy.add(policy.all(policy.FORWARD))":                                         "only when it is called",
		"policy.add(policy.all(policy.DENNY))":                                           "expected an action",
		"policy.add(policy.all(policy.DENY), 1)":                                         "after the answer are not supported",
		"policy.FORWARD('dns.example')":                                                  "is not an IP address",
		"policy.FORWARD({})":                                                             "needs from 1 to 64 upstreams",
		"policy.FORWARD('192.0.2.1', '192.0.2.2')":                                       "as one list",
		"policy.TLS_FORWARD({ { '192.0.2.1' } })":                                        "give a hostname or a pin_sha256",
		"policy.TLS_FORWARD({ { '192.0.2.1', hostnam = 'a' } })":                         "did you mean 'hostname'",
		"policy.TLS_FORWARD({ { '192.0.2.1', pin_sha256 = 'abcd' } })":                   "not a SHA-256 digest",
		"policy.TLS_FORWARD({ { '192.0.2.1', hostname = 'a', ca_file = 'empty.pem' } })": "holds no PEM certificate",
		"policy.suffix(policy.DENY, { 'a..b' })":                                         "empty label",
		"policy.suffix(policy.DENY)":                                                     "a name is a string",
		"policy.rpz(policy.DENY, 'absent.rpz')":                                          "no such file",
		"policy.FLAGS({ 'NO_CASH' })":                                                    "did you mean 'NO_CACHE'",
		"policy.ANSWER({ [kres.type.A] = { rdata = 'xyz' } })":                           "not the data of such a record",
		"view:addr('192.0.2.0/33', policy.all(policy.DENY))":                             "is not a subnet",
		"hints['a.lan'] = '192.0.2'":                                                     "is not an IP address",
		"resolve('a', 'AA')":                                                             "is not a record type",
		"modules.serve_stale = { protocols = 'resp' }":                                   "cannot include 'resp'",
		"net.bufsize(100)":                                                               "from 512 to 4096",
	} {
		if reply := h.Eval(code); !strings.Contains(reply, cause) {
			t.Errorf("%s: %s", code, reply)
		}
	}
	h.wantEval("#policy.rules", "2")
	h.Do("policy.suffix(policy.DENY, { '*.example.com' })")
	h.WaitLog("matches only a literal '*'")
}
