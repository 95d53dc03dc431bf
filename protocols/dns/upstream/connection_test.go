package upstream

import (
	"fmt"
	"io"
	"net"
	"net/http"
	"net/http/httptest"
	"net/netip"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/miekg/dns"

	"github.com/hearthcache/hearth/protocols/dns/internal/dnstest"
)

func TestConnectionThatGoesSilentIsReplaced(t *testing.T) {
	t.Parallel()
	pair, _, pins := testCertificate()
	resolver := dnstest.Start(t, answering, pair)
	r := newRig(t, Target{Address: resolver.Address, TLS: &Authentication{Pins: pins}})
	r.want("a.example", answer)
	forgotten := resolver.Queries()[0].From.String()
	resolver.Play(func(q dnstest.Query) []*dns.Msg {
		if q.From.String() == forgotten {
			return nil
		}
		return answering(q)
	})
	var clients sync.WaitGroup
	for i := range 5 {
		clients.Go(func() { r.want(fmt.Sprint(i, ".example"), answer) })
	}
	if clients.Wait(); resolver.Connections() != 2 || r.pool.Down(r.group, r.settings) {
		t.Errorf("%d connections", resolver.Connections())
	}
}

func TestServerThatHangsUpOnOneNameStaysUp(t *testing.T) {
	t.Parallel()
	pair, _, pins := testCertificate()
	resolver := dnstest.Start(t, answering, pair)
	r := newRig(t, Target{Address: resolver.Address, TLS: &Authentication{Pins: pins}})
	for _, all := range []bool{false, true} {
		resolver.Play(func(q dnstest.Query) []*dns.Msg {
			if all || q.Name() == "dropped." {
				resolver.HangUp()
				return nil
			}
			return answering(q)
		})
		if r.want("dropped", "the connection ended"); r.pool.Down(r.group, r.settings) != all {
			t.Errorf("down is %t", !all)
		}
	}
}

func TestHTTPSServer(t *testing.T) {
	t.Parallel()
	for _, http2 := range []bool{true, false} {
		var forgotten atomic.Value
		var connections atomic.Int32
		server := httptest.NewUnstartedServer(http.HandlerFunc(func(w http.ResponseWriter, request *http.Request) {
			body, _ := io.ReadAll(request.Body)
			q := dnstest.Query{Msg: new(dns.Msg)}
			if q.Unpack(body) != nil || q.Id != 0 || request.Host+request.URL.Path != "example.com/q" || (request.ProtoMajor == 2) != http2 {
				t.Errorf("the request is %+v", request)
				return
			}
			reply := answering(q)[0]
			switch name := q.Name(); {
			case name == "silent." && (forgotten.CompareAndSwap(nil, request.RemoteAddr) || forgotten.Load() == request.RemoteAddr):
				<-request.Context().Done()
			case name == "other.":
				reply.Question[0].Name = "another."
			case name == "502." || name == "404." || name == "302.":
				w.WriteHeader(map[string]int{"502.": 502, "404.": 404, "302.": 302}[name])
			}
			packed, _ := reply.Pack()
			_, _ = w.Write(packed)
		}))
		server.EnableHTTP2, server.Config.ConnState = http2, func(_ net.Conn, state http.ConnState) {
			if state == http.StateNew {
				connections.Add(1)
			}
		}
		server.StartTLS()
		t.Cleanup(server.Close)
		_, authority, _ := testCertificate()
		target := Target{Address: netip.MustParseAddrPort(server.Listener.Addr().String()), URL: "https://example.com/q"}
		target.TLS = &Authentication{Hostname: "example.com", Authorities: authority}
		r := newRig(t, target)
		for _, step := range [][2]string{{"a", answer}, {"other", "does not match"}, {"502", "replied SERVFAIL"}, {"404", "status 404"}, {"302", "status 302"}, {"silent", answer}} {
			if r.want(step[0], step[1]); r.pool.Down(r.group, r.settings) {
				t.Errorf("the server is down after %s", step[0])
			}
		}
		if connections.Load() < 2 {
			t.Errorf("%d connections", connections.Load())
		}
		target.TLS = &Authentication{Hostname: "other.example", Authorities: authority}
		newRig(t, target).want("a", "not other.example")
	}
}

func TestOrderedGroupUsesItsFallbackOnlyWhileThePrimaryIsDown(t *testing.T) {
	t.Parallel()
	primary, fallback := dnstest.Start(t, answering), dnstest.Start(t, dnstest.Address("192.0.2.2", 60))
	r := newRig(t, plain(primary), plain(fallback))
	r.group = r.group.InOrder()
	servers := r.pool.members(nil, r.group, r.settings)
	servers[0].health.noteReply(time.Minute, true)
	servers[1].health.noteReply(time.Millisecond, true)
	servers[1].health.noteRequest(time.Now().Add(-probeInterval))
	r.want("a.example", answer)
	fallback.WantQueries(t, 0)

	primary.Play(dnstest.Silence)
	r.settings = &Settings{Timeout: 200 * time.Millisecond, UDPSize: 1232}
	dnstest.Eventually(t, "the primary is down", func() bool { return r.ask("b.example") != "" && servers[0].health.knownDown(time.Now()) })
	r.settings = &Settings{Timeout: dnstest.Patience, UDPSize: 1232}
	primary.Play(answering)
	r.want("c.example", "192.0.2.2")
	dnstest.Eventually(t, "a probe finds the primary again", func() bool {
		servers[0].health.noteRequest(time.Now().Add(-probeInterval))
		return r.ask("d.example") == answer
	})
}
