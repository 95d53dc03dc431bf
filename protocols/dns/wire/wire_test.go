package wire

import (
	"bytes"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/miekg/dns"
)

func TestNameSpellings(t *testing.T) {
	for text, wanted := range map[string]string{
		"Example.COM": "\x07example\x03com\x00", " example.com. ": "\x07example\x03com\x00", ".": "\x00", `a\.b\065.c`: "\x04a.ba\x01c\x00",
		"\x07EXAMPLE\x03com": "\x07example\x03com\x00", "\x03com\x00": "\x03com\x00", "\x00": "\x00", "\texample.com\r\n": "\x07example\x03com\x00",
		"\x09localhost": "\x09localhost\x00", "_x.Bücher.de": "\x02_x\x0dxn--bcher-kva\x02de\x00",
		"": "", "a..b": "", ".a": "", "a b": "", `a\`: "", `a\256`: "", "\x05abc": "", "\x03com\x00\x00": "",
		strings.Repeat("a", 64): "", strings.Repeat("a.", 128): "",
	} {
		if got, err := ReadName(text); string(got) != wanted || (err != nil) != (wanted == "") {
			t.Errorf("%q gives %q, %v", text, []byte(got), err)
		}
	}
}

func TestWithinRespectsLabels(t *testing.T) {
	zone := Name("\x01b\x00")
	for name, wanted := range map[string]bool{"\x01b\x00": true, "\x01a\x01b\x00": true, "\x03a\x01b\x00": false, "\x00": false, "\x01c\x00": false} {
		if Name(name).Within(zone) != wanted {
			t.Errorf("%q: want %t", name, wanted)
		}
	}
}

func TestOptionsAreSentOnlyWhenAskedFor(t *testing.T) {
	envelope := &Envelope{Limit: MaxMessage, UDPSize: 1232, NSID: "n", Keepalive: 10 * time.Second, PadTo: 468}
	for _, options := range [][]dns.EDNS0{nil, {&dns.EDNS0_NSID{Code: dns.EDNS0NSID}, &dns.EDNS0_TCP_KEEPALIVE{Code: dns.EDNS0TCPKEEPALIVE}, &dns.EDNS0_PADDING{}}} {
		message := new(dns.Msg).SetQuestion("a.", dns.TypeA).SetEdns0(1232, false)
		message.IsEdns0().Option = options
		packed, _ := message.Pack()
		var q Query
		q.Parse(packed)
		reply, _ := q.Reply(nil, Empty(0, 0, 0), 0)
		sealed := q.Seal(reply, envelope)
		if err := message.Unpack(sealed); err != nil || len(message.IsEdns0().Option) != len(options) {
			t.Fatalf("%v: %v", message, err)
		}
		if got := message.IsEdns0().Option; options != nil && (got[0].String() != "6e" || got[1].(*dns.EDNS0_TCP_KEEPALIVE).Timeout != 100 || len(sealed) != 468) {
			t.Errorf("%d bytes: %v", len(sealed), message)
		}
	}
}

// storedAnswer is a.example CNAME b.example A 192.0.2.1 in format 1, which snapshots hold.
const storedAnswer = "\x12\x00\x00\x00\x00\x00\x00\x02\x00\x00\x00\x00" +
	"\xc0\x0c\x00\x05\x00\x01\x00\x00\x00\x0a\x00\x04\x01b\xc0\x0e" + "\xc0\x27\x00\x01\x00\x01\x00\x00\x00\x00\x00\x04\xc0\x00\x02\x01"

func askingForA() *Query {
	q := &Query{}
	q.SetQuestion([]byte("\x01a\x07example\x00"), dns.TypeA, dns.ClassINET)
	return q
}

func TestStoredFormatIsStillRead(t *testing.T) {
	reply, valid := askingForA().Reply(nil, Answer(storedAnswer), 50)
	var message dns.Msg
	if err := message.Unpack(reply); !valid || err != nil ||
		message.Answer[0].String() != "a.example.\t60\tIN\tCNAME\tb.example." || message.Answer[1].String() != "b.example.\t50\tIN\tA\t192.0.2.1" {
		t.Errorf("%v: %v", &message, err)
	}
}

func FuzzStoredAnswer(f *testing.F) {
	f.Add([]byte(storedAnswer))
	f.Add([]byte(strings.Replace(storedAnswer, "\xc0\x0e", "\xc0\x27", 1)))
	f.Fuzz(func(t *testing.T, stored []byte) {
		q, original := askingForA(), slices.Clone(stored)
		reply, valid := q.Reply(nil, stored, 1)
		if !valid {
			return
		}
		reply.Aliases(new([MaxName]byte), func(target Name) bool {
			if NameLength(target) != len(target) {
				t.Errorf("the target is %q", []byte(target))
			}
			return true
		})
		reply.Rotate(1)
		reply.SetTTLs(1)
		if sealed := q.Seal(reply, &Envelope{Limit: MinUDPSize}); len(sealed) > MinUDPSize || !bytes.Equal(stored, original) {
			t.Errorf("%d bytes are sent, or the entry was changed", len(sealed))
		}
	})
}

func FuzzName(f *testing.F) {
	for _, text := range []string{"Example.com", `a\.\032.b.`, "\x03com", "bücher.de"} {
		f.Add(text)
	}
	f.Fuzz(func(t *testing.T, text string) {
		name, err := ReadName(text)
		if err != nil {
			return
		}
		if again, err := AppendName(nil, []byte(name.String())); err != nil || !bytes.Equal(again, name) {
			t.Errorf("%q is %s, which reads as %q, %v", text, name, []byte(again), err)
		}
	})
}
