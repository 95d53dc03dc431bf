package policy

import (
	"bytes"
	"fmt"
	"log/slog"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/miekg/dns"
	"pgregory.net/rapid"

	"github.com/hearthcache/hearth/protocols/dns/internal/dnstest"
	"github.com/hearthcache/hearth/protocols/dns/internal/listfile"
	"github.com/hearthcache/hearth/protocols/dns/wire"
)

// outcome is the summary of the rule's answer, or else what it did.
func outcome(rule Rule, name string, qtype uint16) string {
	q := &Query{}
	q.SetQuestion(mustName(name), qtype, dns.ClassINET)
	action := rule.Match(q)
	if action == nil {
		return "no match"
	}
	if action.Apply(q) == Passed {
		return "pass"
	}
	var message dns.Msg
	reply, _ := q.Reply(nil, q.Answer, 0)
	if err := message.Unpack(reply); err != nil {
		return err.Error()
	}
	return dnstest.Summary(&message)
}

func write(t *testing.T, path, text string) string {
	if err := os.WriteFile(path, []byte(text), 0o600); err != nil {
		t.Fatal(err)
	}
	return path
}

func load(t *testing.T, text string) (*RPZ, []string, error) {
	canned := NewCanned()
	return LoadRPZ(write(t, filepath.Join(t.TempDir(), "z.rpz"), text), canned.Refuse, canned)
}

const zone = `$ORIGIN RPZ.example.
$ttl 1m
@	in	soa	ns hostmaster ( ; comment
	1 3600 600 86400 60 )
	NS	ns
# comment
Ads.Example		CNAME	.	; comment
*.ads.example	300 IN	cname	.
ok.ads.example	IN 300	CNAME	RPZ-PASSTHRU.
*.deep.ads.example	CNAME	*.
full.example.rpz.example. CNAME rpz-drop.
  indented.example CNAME rpz-tcp-only.
local.example	30 A	192.0.2.1
		30 A	192.0.2.2
		30 A	192.0.2.2
		TXT	"a;(b"
twin.example	30 A	192.0.2.1
search.example	CNAME	safe.example.
`

func TestRPZ(t *testing.T) {
	for _, text := range []string{zone, "\ufeff" + strings.ReplaceAll(zone, "\n", "\r\n")} {
		rule, warnings, err := load(t, text)
		if err != nil || warnings != nil {
			t.Fatal(warnings, err)
		}
		for name, wanted := range map[string]string{
			"ads.example": "REFUSED", "x.y.ads.example": "REFUSED", "ok.ads.example": "pass", "x.ok.ads.example": "REFUSED",
			"deep.ads.example": "REFUSED", "x.deep.ads.example": "1 SOA x.deep.ads.example.", "full.example": "SERVFAIL", "indented.example": "TC",
			"local.example": "30 A 192.0.2.1, 30 A 192.0.2.2", "twin.example": "30 A 192.0.2.1", "search.example": "60 CNAME safe.example.",
			"example": "no match", "bads.example": "no match", "x.local.example": "no match", ".": "no match",
		} {
			if got := outcome(rule, name, dns.TypeA); got != wanted {
				t.Errorf("%s: got %q, want %q", name, got, wanted)
			}
		}
		if got := outcome(rule, "local.example", dns.TypeTXT); got != `60 TXT "a;(b"` {
			t.Errorf("got %q", got)
		}
	}
}

func TestBadRPZLineIsNamedAndSkipped(t *testing.T) {
	for line, cause := range map[string]string{
		"lonely.example": "expected a name, a type and data", "a..b CNAME .": "empty label", "a A 192.0.2": "bad A A", "a CNAM .": "CNAM",
		"a 1x CNAME .": "not a TTL", `a TXT "x`: "never closed", "a CNAME . )": "has no '('", "$INCLUDE other": "$INCLUDE is not supported",
		"24.0.2.0.192.rpz-ip CNAME .": "rpz-ip triggers", "a NS b.": "cannot hold type NS", "a CNAME rpz-passthru": "the actions are",
		"0.0.0.0 ads.example": "expected a name",
	} {
		rule, warnings, err := load(t, "first CNAME .\n"+line+"\nlast CNAME .")
		if err != nil || len(warnings) != 1 || !strings.Contains(warnings[0], "z.rpz:2: ") || !strings.Contains(warnings[0], cause) {
			t.Errorf("%s: %q, %v", line, warnings, err)
		} else if got := outcome(rule, "first", dns.TypeA) + outcome(rule, "last", dns.TypeA); got != "REFUSEDREFUSED" {
			t.Errorf("%s: the other lines give %s", line, got)
		}
		if _, _, err := load(t, line); err == nil {
			t.Errorf("%s alone is no error", line)
		}
	}
	if _, warnings, _ := load(t, "a CNAME .\n"+strings.Repeat("bad\n", 25)); len(warnings) != 11 || !strings.Contains(warnings[10], "15 more lines") {
		t.Errorf("got %q", warnings)
	}
}

type logLines chan string

func (l logLines) Write(line []byte) (int, error) {
	l <- string(line)
	return len(line), nil
}

func TestWatchedRPZKeepsItsRulesUntilThereAreGoodNewOnes(t *testing.T) {
	rule, _, err := load(t, "old CNAME .")
	if err != nil {
		t.Fatal(err)
	}
	lines := make(logLines, 10)
	go rule.Watch(t.Context(), time.Millisecond, slog.New(slog.NewTextHandler(lines, nil)))
	replace := func(text string) func() error {
		return func() error { return os.Rename(write(t, rule.path+".new", text), rule.path) }
	}
	for _, step := range []struct {
		change          func() error
		logged, blocked string
	}{
		{replace("<html>404</html>"), "keeps its rules", "old"},
		{replace(""), "keeps its rules", "old"},
		{replace("$TTL 60\n@ SOA ns. h. 1 1 1 1 1\n NS ns."), "keeps its rules", "old"},
		{func() error { return os.Remove(rule.path) }, "keeps its rules", "old"},
		{replace("new CNAME ."), "1 names", "new"},
	} {
		if err := step.change(); err != nil {
			t.Fatal(err)
		}
		if line := <-lines; !strings.Contains(line, step.logged) || outcome(rule, step.blocked, dns.TypeA) != "REFUSED" {
			t.Errorf("%s is not blocked, or the log says %s", step.blocked, line)
		}
	}
	if got := outcome(rule, "old", dns.TypeA); got != "no match" {
		t.Errorf("the old name gives %s", got)
	}
}

func TestListThatCouldNotBeOpenedIsTriedAgain(t *testing.T) {
	rule, _, err := load(t, "old CNAME .")
	if err != nil {
		t.Fatal(err)
	}
	read, refusals := rule.read, 3
	rule.read = func(path string) (*listContent, []string, error) {
		if refusals--; refusals >= 0 {
			return nil, nil, &os.PathError{Op: "open", Path: path, Err: os.ErrPermission}
		}
		return read(path)
	}
	write(t, rule.path, "newer CNAME .")
	lines := make(logLines, 10)
	go rule.Watch(t.Context(), time.Millisecond, slog.New(slog.NewTextHandler(lines, nil)))
	dnstest.Eventually(t, "the list is read", func() bool { return outcome(rule, "newer", dns.TypeA) == "REFUSED" })
	if first, second := <-lines, <-lines; !strings.Contains(first, "permission denied") || !strings.Contains(second, "1 names") {
		t.Errorf("the log says %s%s", first, second)
	}
}

func FuzzRPZ(f *testing.F) {
	f.Add(zone)
	canned := NewCanned()
	f.Fuzz(func(t *testing.T, text string) {
		z, file := newRPZReader(canned.Deny, canned), &listfile.File{}
		for number, line := range strings.Split(text, "\n") {
			z.line(file, number, []byte(line))
		}
		if got := outcome(z.names, "local.example", dns.TypeA); strings.HasPrefix(got, "dns:") {
			t.Errorf("the answer is malformed: %s", got)
		}
	})
}

func TestNameTableAgreesWithMaps(t *testing.T) {
	names := rapid.Custom(func(t *rapid.T) wire.Name {
		labels := rapid.SliceOfN(rapid.SampledFrom([]string{"\x01a", "\x01b", "\x03a\x01b"}), 0, 4).Draw(t, "labels")
		return wire.Name(strings.Join(labels, "") + "\x00")
	})
	rapid.Check(t, func(t *rapid.T) {
		var table nameTable
		model := [2]map[string]ActionID{{}, {}}
		for i, name := range rapid.SliceOfN(names, 0, 60).Draw(t, "names") {
			s := scope(rapid.IntRange(0, 1).Draw(t, "scope"))
			table.put(name, s, ActionID(i+1))
			model[s][string(name)] = ActionID(i + 1)
		}
		name := names.Draw(t, "asked")
		wanted := model[exactly][string(name)]
		for above := name; wanted == 0 && !above.IsRoot(); wanted = model[below][string(above)] {
			above = above.Parent()
		}
		if got := table.find(name); got != wanted {
			t.Errorf("got %d, want %d", got, wanted)
		}
	})
}

func TestNameTableSpansChunks(t *testing.T) {
	var table nameTable
	name := func(i int) wire.Name { return mustName(fmt.Sprintf("%060d.%060d", i, i)) }
	const count = 3 * chunkSize / 128
	for i := range count {
		table.put(name(i), exactly, ActionID(i))
	}
	for i := range count {
		if got := table.find(name(i)); got != ActionID(i) {
			t.Fatalf("name %d has action %d", i, got)
		}
	}
}

func TestPatterns(t *testing.T) {
	name := wire.Name("\x04ad-1\x02\xc3\xa9\x0aexample123\x00")
	for pattern, wanted := range map[string]bool{
		"^\x04ad%-%d": true, "^ad": false, "ad-1": false, "d.-\x0aexam": true, "[0-9]+%z$": true, "3$": false, "(%a+)(%d)": true, "%u": false,
		"[^%w%c-]": true, "\x02..\x0a": true, "\x02.\x0a": false, "\xc3\xa9": true, "x?ample[]1]": true, "%.": false, "a$b": false, "%D%D%D%D%D%D%D%D%D%d": true,
	} {
		if test, err := CompilePattern(pattern); err != nil || test(name) != wanted {
			t.Errorf("%q: want %t; %v", pattern, wanted, err)
		}
	}
	for _, pattern := range []string{"%", "[a", "(a", "a)", "%bxy", "(a)%1"} {
		if _, err := CompilePattern(pattern); err == nil {
			t.Errorf("%q is accepted", pattern)
		}
	}
}

func FuzzPattern(f *testing.F) {
	f.Add("^%d+[a-c]-", []byte("\x03abc\x00"))
	f.Add("b\xe9", []byte("\x02b\xe9\x00"))
	f.Fuzz(func(t *testing.T, pattern string, name []byte) {
		test, err := CompilePattern(pattern)
		if matched := err == nil && test(name); !strings.ContainsAny(pattern, "^$()%.[*+-?") && matched != bytes.Contains(name, []byte(pattern)) {
			t.Errorf("plain text matches: %t, %v", matched, err)
		}
	})
}
