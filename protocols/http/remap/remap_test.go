package remap

import (
	"fmt"
	"net/netip"
	"strings"
	"testing"

	"golang.org/x/text/encoding/unicode"

	"github.com/hearthcache/hearth/engine"
	"github.com/hearthcache/hearth/modules/promote"
)

func read(text string) (table *Table, warnings []string, err error) {
	var list List
	reader := Reader{Promote: promote.Spec(), Add: list.Add, Warn: func(text string) { warnings = append(warnings, text) }}
	err = reader.Read("remap.config", strings.NewReader(text))
	return NewTable(list.Rules()), warnings, err
}

func mustRead(t *testing.T, text string) *Table {
	t.Helper()
	table, _, err := read(text)
	if err != nil {
		t.Fatal(err)
	}
	return table
}

// expectMapped checks lines of the form "URL RESULT", asked on port 8080. A result of - is no match.
func expectMapped(t *testing.T, table *Table, lines string) {
	t.Helper()
	for line := range strings.Lines(lines) {
		url, want, _ := strings.Cut(strings.TrimSpace(line), " ")
		u, err := ParseURL(url)
		if err != nil {
			t.Fatal(err)
		}
		got := "-"
		if rule := table.Match(u, 8080); rule != nil {
			got = rule.Rewrite(u)
		}
		if got != want {
			t.Errorf("%s: got %s, want %s", url, got, want)
		}
	}
}

func TestPathsAreSwappedAsText(t *testing.T) {
	expectMapped(t, mustRead(t, `
		map http://a/foo http://o/bar
		map http://a/s/ http://o/t
		map http://a/n http://o/m/
		map http://a/d/ http://o/e/
		map http://b http://o/t
		map http://c/ http://o`),
		`http://a/foobar http://o/barbar
		http://a/FOO -
		http://a/s/x http://o/tx
		http://a/s -
		http://a/n/x http://o/m/x
		http://a/n?q http://o/m/?q
		http://a/d//x http://o/e//x
		http://b/x http://o/t/x
		http://b/ http://o/t
		http://b/?q http://o/t?q
		http://c//x/../%2f?a=/ http://o//x/../%2f?a=/`)
}

func TestOrder(t *testing.T) {
	expectMapped(t, mustRead(t, `
		redirect http://a/ http://redirect/
		redirect http://r/ http://redirect/
		map /any http://any/
		map http://a/x http://short/
		map http://a/xy http://long/
		regex_map http://([a-z])\.b/ http://$1.$0.regex/
		map http://a.b/ http://late/
		map http://c.d/ http://early/
		regex_map http://.\.d/ http://regex/
		map https://A/ http://secure/
		map http://a:81/ http://port/
		map http://[::1]:81/ http://[::1]:80/
		map http://bücher.example/ http://idn/
		map http://p/ http://plain/
		map_with_recv_port http://p:8080/ http://received/
		map_with_recv_port http://a:9/ http://never/`),
		`http://a/xy http://short/y
		http://a/z http://redirect/z
		http://r/any http://any/
		https://z:1/any http://any/
		http://a.b/any http://a.a.b.regex/any
		http://aa.b/ -
		http://a.bb/ -
		http://c.d/ http://early/
		http://e.d/ http://regex/
		https://a/x http://secure/x
		http://a:81/x http://port/x
		http://a:9/x -
		http://[::1]:81/ http://[::1]/
		http://xn--bcher-kva.example/ http://idn/
		http://p/ http://received/`)
}

func TestReverse(t *testing.T) {
	table := mustRead(t, "reverse_map http://o:8000/in/ https://a/")
	for location, want := range map[string]string{
		"http://O:8000/in/x?q#f": "https://a/x?q#f",
		"http://o:8000/out":      "http://o:8000/out",
		"http://o/in/":           "http://o/in/",
		"/in/x":                  "/in/x",
	} {
		if got := table.Reverse(location); got != want {
			t.Errorf("%s: got %s, want %s", location, got, want)
		}
	}
}

func TestFilters(t *testing.T) {
	for options, want := range map[string]string{
		"":                          "true true true",
		"@action=deny":              "false false false",
		"@action=deny @method=post": "true false true",
		"@action=allow @method=GET": "true false true",
		"@src_ip=10.0.0.0/8":        "true true false",
		"@action=deny @src_ip=10.0.0.1-10.0.0.9 @src_ip=::1 @method=GET": "false true false",
	} {
		filter := mustRead(t, "map / http://o/ "+options).Rules()[0].Filter
		inside, outside := netip.MustParseAddr("::ffff:10.0.0.9"), netip.IPv6Loopback()
		if got := fmt.Sprint(filter.Allows("GET", inside), filter.Allows("POST", inside), filter.Allows("GET", outside)); got != want {
			t.Errorf("%s: got %s, want %s", options, got, want)
		}
	}
}

const promoted = `# the long tail
map http://cdn.example.com/ http://some-server.example.com \
@plugin=cache_promote.so @pparam=--policy=LRU \
# @pparam=--bytes=1 \
@pparam=--hits=10 @pparam=--buck @pparam=10000 @pparam=--internal-enabled # remark

  # indented
map / http://o/ @plugin=/opt/cache_promote.so @pparam=--policy=chance @pparam=--sample=10% \`

func TestSavedFormsChangeNothing(t *testing.T) {
	wide, err := unicode.UTF16(unicode.LittleEndian, unicode.UseBOM).NewEncoder().String(promoted)
	if err != nil {
		t.Fatal(err)
	}
	for name, text := range map[string]string{
		"plain": promoted, "BOM": "\uFEFF" + promoted, "UTF-16": wide, "CRLF": strings.ReplaceAll(promoted, "\n", "\r\n"),
		"tabs": strings.ReplaceAll(promoted, " ", "\t"), "no-break spaces": strings.ReplaceAll(promoted, " ", "\u00A0"),
		"blanks after the backslash": strings.ReplaceAll(promoted, `\`, "\\ \t"), "no space before it": strings.ReplaceAll(promoted, ` \`, `\`),
	} {
		var got []string
		for _, rule := range mustRead(t, text).Rules() {
			s := rule.Modules["cache_promote"]
			got = append(got, fmt.Sprintln(rule.Name(), rule.To[0], s.Text("policy"), s.Int("hits"), s.Int("buckets"), s.Int("bytes"), s.Float("sample"), s.Bool("internal_enabled")))
		}
		const want = "http://cdn.example.com/ http://some-server.example.com/ lru 10 10000 0 100 true\n/ http://o/ chance 10 1000 0 10 false\n"
		if strings.Join(got, "") != want {
			t.Errorf("%s: got %q", name, got)
		}
	}
}

func TestErrorsNameTheLine(t *testing.T) {
	const rule, plugin = "map / http://o/ ", "map / http://o/ \\\n@plugin=cache_promote.so \\\n"
	for text, want := range map[string]string{
		"\nmapp / http://o/":                                 "2: unknown rule type 'mapp'; did you mean 'map'?",
		".exclude other.config":                              "1: unknown directive '.exclude'",
		"map http://a/":                                      "1: a rule is TYPE FROM TO",
		"map http://a/ @action=deny":                         "1: a rule is TYPE FROM TO",
		"map ftp://a.test http://o/":                         "1: FROM 'ftp://a.test' must start with http://",
		"map / o:80":                                         "1: TO 'o:80' must start with http://",
		"map / http://o:99999/":                              "1: TO 'http://o:99999/' has a port that",
		"map / http://o/?q":                                  "1: TO 'http://o/?q' must not have a query",
		"map / http://$1/":                                   "1: TO 'http://$1/' has no valid host",
		"regex_map http://a(/ http://o/":                     "1: FROM 'http://a(/': error parsing regexp",
		"regex_map http://a/ http://$1.o/":                   "1: TO 'http://$1.o/' uses $1, but FROM has 0 groups",
		"map http://a/ http://o/\nmap http://A:80 http://p/": "2: an earlier rule already has FROM http://a/",
		rule + "\n@plugin=cache_promote.so":                  "2: @plugin=cache_promote.so belongs to no rule",
		rule + "\\\n@plugin=header_rewrite.so":               "2: unknown plugin 'header_rewrite.so'",
		rule + "@pparam=x":                                   "1: @pparam must follow a @plugin",
		rule + "@internal":                                   "1: unknown option '@internal'",
		rule + "@method=GET,POST":                            "1: 'GET,POST' is not a method",
		rule + "@src_ip=::1-10.0.0.1":                        "1: @src_ip: '::1-10.0.0.1' is not an address",
		rule + "@plugin=conf_remap.so @pparam=other=1":       "1: conf_remap.so can only set",
		rule + "extra":                                       "1: unexpected 'extra'",
		plugin:                                               "2: cache_promote.so needs @pparam=--policy",
		plugin + "@pparam=--policy=lfu":                      "3: cache_promote.so: policy must be one of",
		plugin + "@pparam=--hits=2 @pparam=--policy=lru":     "3: cache_promote.so: --policy must come before --hits",
		plugin + "@pparam=--policy=lru @pparam=--bytes=1K":   "3: cache_promote.so: --bytes must be a whole number in plain digits, not '1K'",
		plugin + "@pparam=--policy=lru @pparam=--hits=1e3":   "3: cache_promote.so: --hits must be a whole number",
		plugin + "@pparam=--policy=lru @pparam=--sample=abc": "3: cache_promote.so: sample must be a percentage",
		plugin + "@pparam=--policy=lru @pparam=--label":      "3: cache_promote.so: --label needs a value",
	} {
		if _, _, err := read(text); err == nil || !strings.HasPrefix(err.Error(), "remap.config:"+want) {
			t.Errorf("%q: got %v, want %s", text, err, want)
		}
	}
}

func TestUnknownParameterIsSkipped(t *testing.T) {
	table, warnings, err := read("map / http://o/ @plugin=cache_promote.so @pparam=--policy=lru @pparam=--hist=2 " +
		"@plugin=conf_remap.so @pparam=proxy.config.url_remap.pristine_host_hdr=1")
	if err != nil || fmt.Sprint(warnings) != "[remap.config:1: cache_promote.so has no option '--hist', so it is skipped]" {
		t.Fatalf("got %q and %v", warnings, err)
	}
	if got := engine.Record(table.Rules()[0].Options...).String(); got != "{ pristine_host_hdr = '1' }" {
		t.Errorf("got options %s", got)
	}
}

func TestClientsCannotChooseTheOriginsDomain(t *testing.T) {
	for rule, open := range map[string]bool{
		`http://(.*)/ http://$1/`:               true,
		`http://.*/ http://$0/`:                 true,
		`http://(.+)\.a\.test/ http://www.$1/`:  true,
		`http://([a-z.]+)-x/ http://$1-y:81/`:   true,
		`http://(a\.test|.*)/ http://$1/`:       true,
		`http://.*\.a\.test/ http://$0/`:        false,
		`http://(.*)\.a/ http://$1.inner.test/`: false,
		`http://(a|b)\.test/ http://$1:81/`:     false,
		`http://n([0-9]+)/ http://10.0.0.$1/`:   false,
	} {
		if _, _, err := read("regex_map " + rule); (err != nil) != open || open && !strings.Contains(err.Error(), "any host") {
			t.Errorf("%s: got %v", rule, err)
		}
		mustRead(t, "regex_redirect "+rule)
	}
}

func FuzzRead(f *testing.F) {
	f.Add(promoted, "cdn.example.com", "/a")
	f.Add(`regex_map http://(a)?(.*)\.b:81/x http://$1$2.c/ @action=deny @src_ip=::/0`, "X.b:081", "/x?y")
	f.Add("reverse_map http://[::1]/ http://a/", "[::1]", "//")
	f.Fuzz(func(t *testing.T, text, host, target string) {
		if strings.Contains(strings.ToLower(text), ".include") {
			return // it would read the files of this machine
		}
		table, _, _ := read(text)
		table.Reverse("http://" + host + target)
		u, valid := RequestURL("http", host, "/"+target)
		if !valid {
			return
		}
		if again, _ := RequestURL("http", u.Authority, u.Path); again != u {
			t.Errorf("%+v reads back as %+v", u, again)
		}
		if rule := table.Match(u, 80); rule != nil && !strings.HasPrefix(rule.Rewrite(u), rule.To[0].Scheme+"://"+rule.Authority(0, u.Host)+"/") {
			t.Errorf("the path of %v changes the host in %s", u, rule.Rewrite(u))
		}
	})
}
