package policy

import (
	"context"
	"fmt"
	"log/slog"
	"net/http"
	"net/http/httptest"
	"os"
	"path/filepath"
	"runtime"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/miekg/dns"

	"github.com/hearthcache/hearth/protocols/dns/internal/dnstest"
	"github.com/hearthcache/hearth/protocols/dns/internal/listfile"
	"github.com/hearthcache/hearth/protocols/dns/internal/listform"
	"github.com/hearthcache/hearth/protocols/dns/wire"
)

func loadList(t *testing.T, text string, options BlocklistOptions) (*Blocklist, []string, error) {
	return LoadBlocklist(write(t, filepath.Join(t.TempDir(), "list.txt"), text), NewCanned().Refuse, options)
}

// blocked returns those of some names under "example" that the rule matches.
func blocked(rule Rule) string {
	var names []string
	for name := range strings.FieldsSeq("a x.a ok.a x.ok.a b x.b") {
		if outcome(rule, name+".example", dns.TypeA) == "REFUSED" {
			names = append(names, name)
		}
	}
	for name := range strings.FieldsSeq("example localhost localhost.localdomain broadcasthost 0.0.0.0") {
		if outcome(rule, name, dns.TypeA) != "no match" {
			names = append(names, name)
		}
	}
	return strings.Join(names, " ")
}

var listForms = map[string]string{
	"# hosts\n127.0.0.1 localhost localhost.localdomain\n255.255.255.255 broadcasthost\nfe80::1%lo0 localhost\n0.0.0.0 0.0.0.0\n0.0.0.0\tA.example b.example#ads\n": "a b",
	"0 a.example\n:: b.example. # ads\n":                                     "a b",
	"a.example\n  b.example  # why\n":                                        "a b",
	"*.a.example\n.b.example\n":                                              "a x.a ok.a x.ok.a b x.b",
	"[Adblock Plus 2.0]\n! Title: x\n||a.example^\n@@||ok.a.example^|\n":     "a x.a",
	"@@||a.example^\n||ok.a.example^\n||x.a.example^$important\n|b.example^": "x.a b",
	"||a.example^$badfilter\n||a.example^\n||*.b.example^\n":                 "x.b",
	"b.example##.ad\n||a.example^\nb.example#@#.ad\n||b.example^$third-party\n||b.example/ads\n||b.example^*.js\n/ads[0-9]/\n-banner-\n@@||a.example^$script\n.b.example\n": "a x.a ok.a x.ok.a",
	"address=/a.example/0.0.0.0\nserver=/ok.a.example/#\nlocal=/*.b.example/\n":                                                                                             "a x.a x.b",
	"address=/a.example/b.example/#\nserver=/c.example/\n":                                                                                                                  "a x.a ok.a x.ok.a b x.b",
	"server:\n local-zone: \"a.example.\" always_nxdomain\n local-zone: \"ok.a.example\" transparent\nlocal-data: \"b.example A 0.0.0.0\"":                                  "a x.a b",
	"; zone\n$TTL 60\n@ SOA ns. h. (1 1 1 1\n 1)\n NS ns.\n*.a.example CNAME .\nok.a.example CNAME rpz-passthru.\nb.example A 192.0.2.66":                                   "x.a x.ok.a b",
	"a.example CNAME .\n": "a",
}

func TestListFormsAreDetected(t *testing.T) {
	for text, wanted := range listForms {
		for _, text := range []string{text, "\ufeff" + strings.ReplaceAll(text, "\n", "\r\n")} {
			rule, warnings, err := loadList(t, text, BlocklistOptions{})
			if err != nil || warnings != nil {
				t.Errorf("%q: %q, %v", text, warnings, err)
			} else if got := blocked(rule); got != wanted {
				t.Errorf("%q blocks %q, want %q", text, got, wanted)
			}
		}
	}
}

func TestAllowListAndSubdomains(t *testing.T) {
	rule, _, err := loadList(t, "a.example\n||b.example^$important", BlocklistOptions{Subdomains: true, Allow: []wire.Name{mustName("ok.a.example"), mustName("x.b.example")}})
	if err != nil || blocked(rule) != "a x.a b" {
		t.Fatalf("got %q, %v", blocked(rule), err)
	}
	target := &Query{}
	target.SetQuestion(mustName("a.example"), dns.TypeA, dns.ClassINET)
	if !rule.listsTarget(target, mustName("shop.example")) || rule.listsTarget(target, mustName("x.b.example")) {
		t.Error("only an allowed name may lead to a blocked one")
	}
}

func TestWhatIsNoListIsAnError(t *testing.T) {
	for text, cause := range map[string]string{
		"<!DOCTYPE html>\n<body>\na.example\n": "is a web page", `{"error": "rate limit"}`: "is a web page", "404: Not Found": "list.txt:1: ",
		"Forbidden": "in none of the forms", "Access denied.\nPlease visit\nhelp.example": "list.txt:1: ", "192.0.2.1\n192.0.2.2": "not a host name",
		"server=/corp.example/10.0.0.53": "forwards a domain", "address=/#/0.0.0.0": "not a host name", "https://a.example/x": "not a host name",
	} {
		if _, _, err := loadList(t, text, BlocklistOptions{}); err == nil || !strings.Contains(err.Error(), cause) {
			t.Errorf("%q: %v", text, err)
		}
	}
	if _, warnings, err := loadList(t, "a.example\nb..example\n", BlocklistOptions{}); err != nil || len(warnings) != 1 || !strings.Contains(warnings[0], "list.txt:2: ") {
		t.Errorf("got %q, %v", warnings, err)
	}
}

func FuzzBlocklist(f *testing.F) {
	for text := range listForms {
		f.Add(text)
	}
	f.Fuzz(func(t *testing.T, text string) {
		r, file := &blocklistReader{}, &listfile.File{}
		r.lines.Add = func(item listform.Item) {
			if r.add(item); wire.NameLength(item.Name) != len(item.Name) || item.Name.IsRoot() {
				t.Errorf("the list has %q", []byte(item.Name))
			}
		}
		for number, line := range strings.Split(text, "\n") {
			r.line(file, number, []byte(line))
		}
		r.end(file)
	})
}

func TestReloadDoesNotEmptyAList(t *testing.T) {
	canned := NewCanned()
	path := write(t, filepath.Join(t.TempDir(), "z.rpz"), "a.example CNAME .\nb.example 9 A 192.0.2.1")
	old, _, _ := LoadRPZ(path, canned.Deny, canned)
	earlier := &Policy{Rules: List{NewEntry(old)}}
	earlier.Prepare(nil)
	rule, _, err := LoadRPZ(write(t, path, "@ SOA ns. h. 1 1 1 1 1"), canned.Refuse, canned)
	if err != nil || !rule.Inherit(earlier) || blocked(rule) != "a" || outcome(rule, "b.example", dns.TypeA) != "9 A 192.0.2.1" {
		t.Errorf("got %q, %v", blocked(rule), err)
	}
}

func TestDownloadNeverReplacesAGoodListWithABadOne(t *testing.T) {
	steps, done := make(chan http.HandlerFunc), make(chan struct{})
	server := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		select {
		case step := <-steps:
			step(w, r)
		case <-r.Context().Done():
		}
	}))
	defer server.Close()
	url, options := server.URL+"/ads.txt?key=secret", BlocklistOptions{Dir: filepath.Join(t.TempDir(), "lists"), Refresh: time.Millisecond}
	rule, warnings, err := LoadBlocklist(url, NewCanned().Refuse, options)
	if _, missing := os.Stat(options.Dir); err != nil || warnings != nil || missing == nil || blocked(rule) != "" {
		t.Fatalf("loading gives %q, %v", warnings, err)
	}
	lines := make(logLines, 10)
	ctx, cancel := context.WithCancel(t.Context())
	go func() {
		rule.Watch(ctx, 0, slog.New(slog.NewTextHandler(lines, nil)))
		close(done)
	}()
	respond := func(status int, length, body string) http.HandlerFunc {
		return func(w http.ResponseWriter, _ *http.Request) {
			w.Header()["Etag"], w.Header()["Content-Length"] = []string{fmt.Sprintf("%q", body)}, strings.Fields(length)
			w.WriteHeader(status)
			_, _ = w.Write([]byte(body))
		}
	}
	for _, step := range []struct {
		respond         http.HandlerFunc
		logged, blocked string
	}{
		{respond(503, "", "b.example"), "has no rules from " + server.URL + "/ads.txt yet", ""},
		{respond(200, "", "a.example"), "1 names", "a"},
		{respond(200, "", ""), "keeps its rules", "a"},
		{respond(200, "", "! Title: ads"), "has no entries", "a"},
		{respond(200, "", "<html>b.example"), "is a web page", "a"},
		{respond(200, "100", "b.example"), "unexpected EOF", "a"},
		{respond(200, "1000000000", "b.example"), "larger than", "a"},
	} {
		steps <- step.respond
		if line := <-lines; !strings.Contains(line, step.logged) || strings.Contains(line, "secret") || blocked(rule) != step.blocked {
			t.Errorf("%q is blocked, and the log says %s", blocked(rule), line)
		}
	}
	steps <- func(w http.ResponseWriter, r *http.Request) {
		if w.WriteHeader(http.StatusNotModified); r.Header.Get("If-None-Match") != `"a.example"` {
			t.Errorf("the request has %v", r.Header)
		}
	}
	dnstest.Eventually(t, "the list is up to date", func() bool { return !rule.failing.Load() })
	cancel()
	<-done
	restarted, _, err := LoadBlocklist(url, NewCanned().Refuse, options)
	if files, _ := os.ReadDir(options.Dir); err != nil || blocked(restarted) != "a" || len(files) != 2 {
		t.Errorf("the next start finds %v: %v", files, err)
	}
}

func TestListThatIsDroppedIsNoLongerWatched(t *testing.T) {
	var ended atomic.Bool
	rule, _, err := loadList(t, "a.example", BlocklistOptions{})
	if err != nil {
		t.Fatal(err)
	}
	go func(rule interface {
		Watch(context.Context, time.Duration, *slog.Logger)
	}) {
		rule.Watch(t.Context(), time.Hour, slog.New(slog.DiscardHandler))
		ended.Store(true)
	}(rule)
	dnstest.Eventually(t, "Watch returns", func() bool {
		runtime.GC()
		return ended.Load()
	})
}
