package authority

import (
	"strings"
	"testing"

	"github.com/miekg/dns"

	"github.com/hearthcache/hearth/protocols/dns/internal/packet"
)

// FuzzZone checks that any zone that loads gives replies that can be read. The resolver's tests check what they say.
func FuzzZone(f *testing.F) {
	f.Add(". SOA a b 1 2 3 4 5\n. NS a\na A 192.0.2.1\norg NS a.org\norg NSEC . NS\n*.b CNAME a\nc DNAME b")
	f.Add("org. SOA a b 1 2 3 4 5\n" + strings.Repeat("0", 32) + ".org NSEC3 1 1 0 - " + strings.Repeat("0", 32) + " NS\nx.y.org NS \\# 1 00")
	f.Add("org. SOA")
	f.Fuzz(func(t *testing.T, text string) {
		records, err := Parse(text, ".")
		if err != nil || len(records) > 100 {
			return
		}
		zone, err := NewZone(records)
		if err != nil {
			return
		}
		for _, r := range records {
			for _, name := range [][]byte{r.Owner, append([]byte("\x01x"), r.Owner...)} {
				packed, err := Server{zone}.Answer(name, dns.TypeDS).Pack()
				if _, unreadable := packet.Unpack(packed); err == nil && len(name) <= 255 && unreadable != nil {
					t.Errorf("%q: %v", name, unreadable)
				}
			}
		}
	})
}
