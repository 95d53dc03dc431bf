package dns_test

import (
	"strings"
	"testing"

	"github.com/hearthcache/hearth/tests/internal/harness"
)

func TestCheckWarnsOfConfigsThatCannotDoWhatTheySay(t *testing.T) {
	t.Parallel()
	const (
		listen  = "net.listen('127.0.0.1', 5300) modules = { 'view' }\n"
		forward = "policy.add(policy.all(policy.FORWARD('192.0.2.1')))\n"
		deny    = "policy.add(policy.suffix(policy.DENY, { 'ads.corp' }))\n"
	)
	for config, warning := range map[string]string{
		listen + deny + deny + forward: "",
		listen + forward + deny:        "policy.suffix at config.lua:3 never applies: policy.all at config.lua:2 comes first",
		listen + "policy.add(policy.suffix(policy.STUB('10.0.0.1'), { 'corp' }))\n" + deny + forward:                              "config.lua:3 never applies",
		listen + "view:addr('10.0.0.0/8', policy.all(policy.PASS)) view:addr('10.1.0.0/16', policy.all(policy.REFUSE))" + forward: "view 10.1.0.0/16 with policy.all at config.lua:2 never applies",
		listen + "policy.suffix(policy.DENY, { 'ads' })" + forward:                                                                "does nothing until it is given to policy.add",
		"net.listen('127.0.0.1', 8080, { kind = 'webmgmt' })" + forward:                                                           "no DNS listener",
		listen + forward + "modules = { 'http' } http.config{ tls = true }":                                                       "tls, cert and key have no effect",
		listen + forward + "net.listen('0.0.0.0') view:addr('10.0.0.0/8', policy.all(policy.PASS))":                               "only loopback and private clients are served",
		listen + forward + "net.listen('127.0.0.1', 53, { kind = 'doq' })":                                                        "DNS over QUIC must not use it",
		listen + forward + "net.dns_clients = {}":                                                                                 "every DNS client is refused",
		listen + forward + "modules = { 'dnstap' }":                                                                               "dnstap sends nothing",
		listen + forward + "modules = { dnstap = { socket_path = '/run/tap', client = { log_responses = true } } }":               "",
	} {
		result := harness.Check(t, config)
		if count := strings.Count(result.Output(), "warning"); result.Code != 0 || count != min(len(warning), 1) || !strings.Contains(result.Output(), warning) {
			t.Errorf("%s\nwant %q, got:\n%s", config, warning, result.Output())
		}
	}
}

func TestMistakesInNewSettingsAreNamed(t *testing.T) {
	t.Parallel()
	h := start(t, forwardAll(startExample(t)))
	for code, cause := range map[string]string{
		"policy.FORWARD('192.0.2.1', { order = 'last' })":                    "'fastest'",
		"policy.FORWARD('192.0.2.1', { '192.0.2.2' })":                       "as one list",
		"policy.HTTPS_FORWARD('https://dns.example/dns-query')":              "starts with an address",
		"policy.HTTPS_FORWARD({ '192.0.2.1' })":                              "give a url",
		"policy.HTTPS_FORWARD({ '192.0.2.1', url = 'http://dns.example/' })": "url must be like",
		"policy.QUIC_FORWARD({ '192.0.2.1' })":                               "give a hostname",
		"policy.blocklist(policy.DENY, 'absent.txt')":                        "no such file",
		"policy.blocklist(policy.DENY, 'ftp://lists.example/a')":             "URL must be like",
		"policy.blocklist(policy.DENY, 'absent.txt', { alow = { 'a' } })":    "did you mean 'allow'",
		"policy.rpz(policy.DENY, 'https://lists.example/a')":                 "policy.blocklist downloads",
		"net.dns_log = 'absent/queries.log'":                                 "there is no folder",
		"net.dns_cookie_secret = 'abc'":                                      "32 hex digits",
		"cache.explain('a.example', { client = 'x' })":                       "not an IP address",
	} {
		if reply := h.Eval(code); !strings.Contains(reply, cause) {
			t.Errorf("%s: %s", code, reply)
		}
	}
}

func TestSystemResolversAreFollowed(t *testing.T) {
	t.Parallel()
	if !harness.InNamespace(t) {
		return
	}
	harness.ReplaceFile(t, "/etc/resolv.conf", "nameserver 127.0.0.1\n")
	if result := harness.Check(t, listenOn(53)); !strings.Contains(result.Output(), "names no resolver but Hearth itself") {
		t.Errorf("check says: %s", result.Output())
	}
	harness.ReplaceFile(t, "/etc/resolv.conf", "")
	harness.Start(t, "net.listen('127.0.0.53') policy.add(policy.all(policy.ANSWER({ A = { rdata = '192.0.2.53' } })))")
	h := rig{harness.Start(t, listenOn(53)), resolver{t, 53}}
	h.want("a.example", "SERVFAIL")
	harness.ReplaceFile(t, "/etc/resolv.conf", "nameserver 127.0.0.53\n")
	h.await("a.example", "192.0.2.53")
	harness.ReplaceFile(t, "/etc/resolv.conf", "nameserver 127.0.0.1\n")
	h.WaitLog("still go to 127.0.0.53@53")
	h.want("b.example", "192.0.2.53")
}
