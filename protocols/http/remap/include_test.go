package remap

import (
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"testing"
)

// readFolder writes files and reads the one named remap.config. It returns the rules' names and origins.
func readFolder(t *testing.T, files map[string]string) string {
	t.Helper()
	dir := t.TempDir()
	for name, text := range files {
		path := filepath.Join(dir, name)
		if err := os.MkdirAll(filepath.Dir(path), 0o700); err != nil {
			t.Fatal(err)
		}
		if err := os.WriteFile(path, []byte(text), 0o600); err != nil {
			t.Fatal(err)
		}
	}
	var got []string
	reader := Reader{Dir: dir, Warn: func(text string) { got = append(got, text) }, Add: func(rule *Rule) error {
		got = append(got, fmt.Sprint(rule.Name(), " ", rule.To, rule.Options))
		return nil
	}}
	if err := reader.Read("remap.config", strings.NewReader(files["remap.config"])); err != nil {
		return strings.ReplaceAll(err.Error(), dir, "DIR")
	}
	return strings.Join(got, "; ")
}

func TestIncludedRulesTakeThePlaceOfTheDirective(t *testing.T) {
	got := readFolder(t, map[string]string{
		"remap.config":   "map /1 http://o/\n.include one.config sites # two at once\nmap /6 http://o/",
		"one.config":     "\xef\xbb\xbfmap /2 http://o/\r\n",
		"sites/a.config": "map /3 http://o/\n.include two.config", "two.config": "map /4 http://o/",
		"sites/b.config": "map /5 http://o/", "sites/b.config~": "junk", "sites/.b.swp": "junk", "sites/old/c": "junk",
	})
	if got = strings.ReplaceAll(got, " [http://o/] []", ""); got != "/1; /2; /3; /4; /5; /6" {
		t.Error(got)
	}
}

func TestAnErrorInAnIncludedFileNamesBoth(t *testing.T) {
	for included, want := range map[string]string{
		"\nmap /x":      "remap.config:1: .include: a:2: a rule is TYPE FROM TO",
		".include a":    "remap.config:1: .include: a:1: .include: a includes itself",
		".include gone": "a:1: .include: stat DIR/gone: no such file",
		".include":      "a:1: .include needs a file or a folder",
	} {
		if got := readFolder(t, map[string]string{"remap.config": ".include a", "a": included}); !strings.Contains(got, want) {
			t.Errorf("%q gives %q, want %q", included, got, want)
		}
	}
}

func TestRulesAsTrafficServerUsersWriteThem(t *testing.T) {
	const balanced = "map / https://unused:8443/app @plugin=balancer.so "
	for line, want := range map[string]string{
		"map WWW.a.test http://o/":                                                                   "http://www.a.test/ [http://o/]",
		"map a.test:8080/x?u=http://b http://o/":                                                     "must not have a query",
		"redirect a.test:8080/x https://b/":                                                          "http://a.test:8080/x [https://b/]",
		balanced + "@pparam=--policy=roundrobin @pparam=one @pparam=two:443 @pparam=[::1]":           "/ [https://one:8443/app https://two/app https://[::1]:8443/app] [{balance 'round_robin'}]",
		balanced + "@pparam=--policy=hash,url @pparam=one":                                           "/ [https://one:8443/app] [{balance 'hash'}]",
		balanced + "@pparam=--policy=hash,srcaddr @pparam=one":                                       "{balance 'client'}",
		balanced + "@pparam=--policy=hash,url,dstaddr @pparam=one":                                   "remap.config:1: balancer.so: the hash is of the URL alone",
		balanced + "@pparam=--policy @pparam=random @pparam=one":                                     "--policy must be roundrobin or hash, not 'random'",
		balanced + "@pparam=--policy=roundrobin":                                                     "balancer.so needs origins",
		balanced + "@pparam=one:80,0,1,5,30":                                                         "origins as host or host:port",
		balanced + "@pparam=one:http":                                                                "the origin 'one:http' has a port that is not a number",
		"redirect / http://o/ @plugin=balancer.so @pparam=one":                                       "belongs on a map rule",
		"map / http://o/ @plugin=/usr/lib/compress.so":                                               "compress = true",
		"map / http://o/ @plugin=header_rewrite.so @pparam=a.conf":                                   "request_headers",
		"map / http://o/ @plugin=cache_promot.so":                                                    "did you mean 'cache_promote.so'?",
		"map / http://o/ @plugin=conf_remap.so @pparam=proxy.config.http.connect_attempts_timeout=5": "remap.add and connect_timeout",
		".definefilter local @action=allow @src_ip=127.0.0.1":                                        "on each rule",
	} {
		if got := readFolder(t, map[string]string{"remap.config": line}); !strings.Contains(got, want) {
			t.Errorf("%q gives %q, want %q", line, got, want)
		}
	}
}
