package hints

import (
	"fmt"
	"net/netip"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/miekg/dns"

	"github.com/hearthcache/hearth/protocols/dns/wire"
)

func read(t *testing.T, text string) (*Table, []string, error) {
	path := filepath.Join(t.TempDir(), "hosts")
	if err := os.WriteFile(path, []byte(text), 0o600); err != nil {
		t.Fatal(err)
	}
	return ReadHosts(path)
}

func lookup(table *Table, text string, qtype uint16) string {
	var q wire.Query
	name, _ := wire.ParseName(text)
	q.SetQuestion(name, qtype, dns.ClassINET)
	reply, found := q.Reply(nil, table.Answer(nil, name, qtype), 0)
	var message dns.Msg
	if !found || message.Unpack(reply) != nil {
		return "no hint"
	}
	var data []string
	for _, rr := range message.Answer {
		data = append(data, strings.Fields(rr.String())[4])
	}
	return strings.Join(data, " ")
}

func TestHostsFile(t *testing.T) {
	table, warnings, err := read(t, "\ufeff192.0.2.1\tNAS.lan  nas # comment\r\n\r\n  # comment\r\n2001:DB8::1 nas.lan.\r\n192.0.2.300 bad\r\n"+
		"192.0.2.2 nas.lan\r\n0.0.0.0 ads.example\r\n192.0.2.3\r\nfe80::1%lo0 link a..b\n192.0.2.1 later\n::ffff:192.0.2.9 mapped")
	if got := fmt.Sprint(warnings); err != nil || len(warnings) != 3 || !strings.Contains(got, `hosts:5: "192.0.2.300" is not an IP address`) ||
		!strings.Contains(got, "hosts:8: the address has no name") || !strings.Contains(got, `hosts:9: "a..b"`) {
		t.Errorf("%s, %v", got, err)
	}
	for _, c := range []struct {
		name   string
		qtype  uint16
		wanted string
	}{
		{"nas.lan", dns.TypeA, "192.0.2.1 192.0.2.2"}, {"nas.lan", dns.TypeAAAA, "2001:db8::1"}, {"nas", dns.TypeAAAA, ""}, {"nas", dns.TypeMX, ""},
		{"x.nas", dns.TypeA, "no hint"}, {"ads.example", dns.TypeA, "0.0.0.0"}, {"link", dns.TypeAAAA, "fe80::1"},
		{"later", dns.TypeA, "192.0.2.1"}, {"mapped", dns.TypeA, "192.0.2.9"}, {"1.2.0.192.in-addr.arpa", dns.TypePTR, "nas.lan."}, {"0.0.0.0.in-addr.arpa", dns.TypePTR, "no hint"},
	} {
		if got := lookup(table, c.name, c.qtype); got != c.wanted {
			t.Errorf("%s %s: got %q, want %q", c.name, dns.Type(c.qtype), got, c.wanted)
		}
	}

	changed := table.Clone()
	changed.NoData = false
	changed.Delete(wire.Name("\x03nas\x03lan\x00"), netip.MustParseAddr("192.0.2.1"))
	got := []string{lookup(changed, "nas.lan", dns.TypeA), lookup(changed, "1.2.0.192.in-addr.arpa", dns.TypePTR), lookup(changed, "nas", dns.TypeAAAA), lookup(table, "nas.lan", dns.TypeA)}
	if strings.Join(got, ", ") != "192.0.2.2, no hint, no hint, 192.0.2.1 192.0.2.2" {
		t.Errorf("after a change to a clone: %q", got)
	}
}

func TestFileOfAnotherKindIsAnError(t *testing.T) {
	if _, _, err := read(t, "\nads.example CNAME .\n"); err == nil || !strings.Contains(err.Error(), "hosts:2: ") {
		t.Errorf("got %v", err)
	}
	if _, warnings, err := read(t, ""); err != nil || !strings.Contains(fmt.Sprint(warnings), "has no entries") {
		t.Errorf("an empty file gives %q, %v", warnings, err)
	}
}

func FuzzHosts(f *testing.F) {
	f.Add("192.0.2.1 a b.c # d\n::1 a")
	f.Fuzz(func(t *testing.T, text string) {
		table, _, _ := read(t, text)
		for name := range table.Names() {
			if wire.NameLength(name) != len(name) || table.Answer(nil, name, dns.TypeA) == nil {
				t.Errorf("%q has no answer", []byte(name))
			}
		}
	})
}
