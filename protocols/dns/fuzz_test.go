package dns

import (
	"testing"

	"github.com/miekg/dns"

	"github.com/hearthcache/hearth/protocols/dns/internal/dnstest"
	"github.com/hearthcache/hearth/protocols/dns/internal/packet"
	"github.com/hearthcache/hearth/protocols/dns/policy"
	"github.com/hearthcache/hearth/protocols/dns/wire"
)

func FuzzQuery(f *testing.F) {
	for _, text := range []string{"a.example", "A.example TXT +do", "localhost AAAA +edns", "."} {
		f.Add(pack(f, query(text)))
	}
	r := newRig(f, dnstest.Silence)
	r.prepend(policy.All(policy.Deny("no", wire.Extended(1))))
	f.Fuzz(func(t *testing.T, message []byte) {
		packed := r.send("127.0.0.1", message)
		if packed == nil {
			return
		}
		var reply dns.Msg
		if err := reply.Unpack(packed); err != nil || string(packed[:2]) != string(message[:2]) || !reply.Response || len(packed) > 1232 {
			t.Errorf("the reply is %x: %v", packed, err)
		}
	})
}

// FuzzUpstreamReply checks that whatever is kept of a reply can be served.
func FuzzUpstreamReply(f *testing.F) {
	q := dnstest.Query{Msg: query("a.example +do")}
	f.Add(pack(f, q.Reply(dns.RcodeNameError, "a.example. 9 CNAME b.example.", "a.example. 9 RRSIG CNAME"+signature, soa)))
	f.Add(pack(f, q.Reply(dns.RcodeSuccess, "example. 9 DNAME x.", "a.example. 9 CNAME a.x.", "a.x. 9 A 10.0.0.1", "a.x. 9 A 10.0.0.2")))
	var client wire.Query
	client.Parse(pack(f, q.Msg))
	config := DefaultConfig()
	f.Fuzz(func(t *testing.T, message []byte) {
		var reply packet.Message
		if reply.Unpack(message) != nil {
			return
		}
		draft, err := makeDraft(wire.Question{Name: client.Name(), Type: client.Type, Class: client.Class, DO: true}, &reply, &config)
		if err != nil {
			return
		}
		served, valid := client.Reply(nil, draft.Value, 1)
		served.Rotate(1)
		if err := reply.Unpack(served); !valid || err != nil {
			t.Errorf("kept %x: %v", draft.Value, err)
		}
	})
}
