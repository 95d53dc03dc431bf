package packet

import (
	"bytes"
	"fmt"
	"slices"
	"testing"

	"github.com/miekg/dns"

	"github.com/hearthcache/hearth/protocols/dns/internal/dnstest"
	"github.com/hearthcache/hearth/protocols/dns/wire"
)

func sample(t testing.TB) (*dns.Msg, []byte) {
	message := new(dns.Msg).SetQuestion("www.example.", dns.TypeMX).SetEdns0(1232, true)
	message.IsEdns0().Option = []dns.EDNS0{&dns.EDNS0_EDE{InfoCode: 6}}
	message.Answer = dnstest.Records(
		"www.example. 9 CNAME Mail.Example.", "mail.example. 9 MX 10 mx.example.", "mail.example. 9 SRV 1 2 3 mx.example.",
		`mail.example. 9 NAPTR 1 2 "u" "sip" "" mx.example.`, "mail.example. 9 HTTPS 1 . ipv4hint=192.0.2.1 ipv6hint=2001:db8::1")
	message.Ns, message.Compress = dnstest.Records("example. 9 SOA ns.example. h.example. 1 2 3 4 5"), true
	packed, err := message.Pack()
	if err != nil {
		t.Fatal(err)
	}
	return message, packed
}

func TestMessageSurvivesUnpackingAndPacking(t *testing.T) {
	original, packed := sample(t)
	m, err := Unpack(packed)
	if err != nil || !m.EDNS || m.Extended != wire.Extended(6) {
		t.Fatal(m, err)
	}
	var again dns.Msg
	if packed, err = m.Pack(); err != nil || again.Unpack(packed) != nil {
		t.Fatal(packed, err)
	}
	if !slices.EqualFunc(slices.Concat(again.Answer, again.Ns), slices.Concat(original.Answer, original.Ns), dns.IsDuplicate) {
		t.Errorf("got %v", again.Answer)
	}
	alias := m.Answer[0]
	if alias.Text() != "Mail.Example." || alias.Target().String() != "mail.example." || !bytes.Equal(alias.Canonical(), alias.Target()) {
		t.Errorf("the CNAME reads %q, %q, %q", alias.Text(), alias.Target(), alias.Canonical())
	}
	if got := fmt.Sprint(slices.Collect(m.Answer[4].Addresses)); got != "[192.0.2.1 2001:db8::1]" {
		t.Errorf("the hints are %s", got)
	}
}

func TestMessageThatEndsEarlyIsAnError(t *testing.T) {
	_, packed := sample(t)
	const optSize = 17
	for end := range len(packed) - optSize {
		if _, err := Unpack(packed[:end]); err == nil {
			t.Errorf("%d bytes of %d pass", end, len(packed))
		}
	}
}

// FuzzUnpack checks that what can be read is written back, as bytes and as text, without change.
func FuzzUnpack(f *testing.F) {
	_, packed := sample(f)
	f.Add(packed)
	f.Fuzz(func(t *testing.T, packed []byte) {
		m, err := Unpack(packed)
		if err != nil {
			return
		}
		if packed, err = m.Pack(); err != nil {
			return
		}
		if again, err := Unpack(packed); err != nil || !slices.EqualFunc(m.Answer, again.Answer, Record.Equal) {
			t.Fatalf("%x: %v", packed, err)
		}
		for _, r := range m.Answer {
			_, _, _ = r.Target(), r.Canonical(), slices.Collect(r.Addresses)
			if data, err := ParseData(r.Type, r.Text()); err != nil || !bytes.Equal(data, r.Data) {
				t.Errorf("%x is written as %q: %v", r.Data, r.Text(), err)
			}
		}
	})
}
