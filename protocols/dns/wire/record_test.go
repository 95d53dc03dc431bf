package wire

import (
	"strings"
	"testing"

	"github.com/miekg/dns"
)

func TestRecordDataIsReadAsItWasMeant(t *testing.T) {
	for _, text := range []string{
		"AAAA 2001:db8::1234:5", "AAAA ::1", "A 192.0.2.1", "A 65.66.67.68", "MX 10 mail.example.",
		"TLSA 3 1 1 abcdef", `CAA 0 issue "authority.example; account=12345"`,
		`TXT "` + strings.Repeat("x", 33) + `"`, `TXT "` + strings.Repeat("x", 34) + `"`, `TXT "` + strings.Repeat("x", 70) + `"`, "TXT hello",
	} {
		wanted, err := ParseRecord(text, ".")
		if err != nil {
			t.Fatal(err)
		}
		_, typed, _ := strings.Cut(text, " ")
		for _, given := range []string{typed, string(wanted.Data)} {
			if got, err := ReadRecordData(wanted.Type, given); err != nil || string(got.Data) != string(wanted.Data) {
				t.Errorf("%s %q was read as %q, %v", dns.Type(wanted.Type), given, got.Data, err)
			}
		}
	}
}
