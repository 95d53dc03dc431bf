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

func TestRecordThatEndsBeforeANameIsRefused(t *testing.T) {
	for rtype, data := range map[uint16]string{dns.TypeMX: "\x00\x0a", dns.TypeSRV: "\x00\x01\x00\x02\x00\x03", dns.TypeHTTPS: "\x00\x01", dns.TypeSOA: " "} {
		if got, err := ReadRecordData(rtype, data); err == nil {
			t.Errorf("%s %q gives %q", dns.Type(rtype), data, got.Data)
		}
	}
	if got, err := ParseRecord(`MX \# 2 000a`, "."); err == nil {
		t.Errorf("an MX without its host gives %q", got.Data)
	}
}
