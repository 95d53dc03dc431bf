package dns

import (
	"context"
	"crypto/tls"
	"errors"
	"net/http/httptest"
	"net/netip"
	"slices"
	"testing"

	"github.com/miekg/dns"
	"github.com/quic-go/quic-go"

	"github.com/hearthcache/hearth/engine"
	"github.com/hearthcache/hearth/protocols/dns/internal/dnstest"
	"github.com/hearthcache/hearth/protocols/dns/internal/packet"
	"github.com/hearthcache/hearth/protocols/dns/policy"
	"github.com/hearthcache/hearth/protocols/dns/upstream"
)

func (r *rig) listenQUIC(address netip.AddrPort) (bound netip.AddrPort, stop func()) {
	certified := httptest.NewTLSServer(nil)
	defer certified.Close()
	listener, err := r.server.Listen(engine.Endpoint{Kind: "doq", Address: address, TLS: &tls.Config{Certificates: certified.TLS.Certificates}})
	r.must(err)
	listener.Serve()
	stop = func() { listener.Shutdown(context.Background()) }
	r.t.Cleanup(stop)
	return addressOf(listener.(*quicListener).socket.LocalAddr()), stop
}

func TestQUICClientThatBreaksTheRulesIsClosed(t *testing.T) {
	r := newRig(t, dnstest.Address("192.0.2.1", 60))
	address, _ := r.listenQUIC(netip.MustParseAddrPort("127.0.0.1:0"))
	frame := func(id uint16, options ...dns.EDNS0) []byte {
		q := query("a.example +edns")
		q.Id, q.IsEdns0().Option = id, options
		return packet.AppendFrame(nil, pack(t, q))
	}
	for name, sent := range map[string][]byte{
		"good": frame(0), "an id": frame(1), "cut short": frame(0)[:20], "two queries": slices.Concat(frame(0), frame(0)),
		"keepalive": frame(0, &dns.EDNS0_TCP_KEEPALIVE{Code: dns.EDNS0TCPKEEPALIVE}),
		"too large": frame(0, &dns.EDNS0_PADDING{Padding: make([]byte, maxQUICQuery)}),
	} {
		conn, err := quic.DialAddr(t.Context(), address.String(), &tls.Config{InsecureSkipVerify: true, NextProtos: []string{"doq"}}, nil)
		r.must(err)
		stream, err := conn.OpenStream()
		r.must(err)
		_, _ = stream.Write(sent)
		_ = stream.Close()
		reply, err := packet.ReadFrame(stream)
		closed, _ := errors.AsType[*quic.ApplicationError](err)
		code := quic.ApplicationErrorCode(doqProtocolError)
		if name == "too large" {
			code = doqExcessiveLoad
		}
		if name == "good" && len(reply) != r.config.PadTo || name != "good" && (closed == nil || closed.ErrorCode != code) {
			t.Errorf("%s: %d bytes, %v", name, len(reply), err)
		}
		_ = conn.CloseWithError(doqNoError, "")
	}
	r.awaitStat("dns.connections", 0)
}

func TestQUICUpstreamKeepsItsConnectionAndSurvivesARestart(t *testing.T) {
	far, near := newRig(t, dnstest.Address("192.0.2.1", 60)), newRig(t, dnstest.Silence)
	far.change(func(c *Config) { c.MaxPipelined = 2 }) // so that streams which are not freed would show
	address, stop := far.listenQUIC(netip.MustParseAddrPort("127.0.0.1:0"))
	near.prepend(policy.All(policy.Forward(upstream.NewGroup(upstream.Target{Address: address, TLS: &upstream.Authentication{}, QUIC: true}))))
	for _, name := range []string{"a", "b", "c", "d", "e"} {
		near.want(name, "60 A 192.0.2.1")
	}
	far.awaitStat("dns.connections", 1)
	stop()
	far.listenQUIC(address)
	near.want("f", "60 A 192.0.2.1")
	far.awaitStat("request.doq", 6)
}
