package resp_test

import (
	"fmt"
	"io"
	"net"
	"net/http"
	"net/http/httptest"
	"sync/atomic"
	"testing"

	"github.com/miekg/dns"

	"github.com/hearthcache/hearth/tests/internal/harness"
)

func TestQueryCacheOnHTTPAndDNS(t *testing.T) {
	t.Parallel()
	var pages, private, questions atomic.Int64
	web := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		if r.URL.Path == "/private" {
			private.Add(1)
			w.Header().Set("Cache-Control", "private")
		} else {
			pages.Add(1)
		}
		_, _ = io.WriteString(w, "page")
	}))
	defer web.Close()
	socket, err := net.ListenPacket("udp", "127.0.0.1:0")
	if err != nil {
		t.Fatal(err)
	}
	defer socket.Close()
	go func() {
		_ = dns.ActivateAndServe(nil, socket, dns.HandlerFunc(func(w dns.ResponseWriter, query *dns.Msg) {
			questions.Add(1)
			reply := new(dns.Msg).SetReply(query)
			reply.Answer = []dns.RR{&dns.A{Hdr: dns.RR_Header{Name: query.Question[0].Name, Rrtype: dns.TypeA, Class: dns.ClassINET}, A: net.IPv4(192, 0, 2, 1)}}
			_ = w.WriteMsg(reply)
		}))
	}()
	dnsPort, httpPort := harness.Port(t), harness.Port(t)
	h := harness.Start(t, fmt.Sprintf(`
		net.listen('127.0.0.1', %d)
		net.listen('127.0.0.1', %d, { kind = 'http' })
		policy.add(policy.all(policy.STUB('127.0.0.1@%d')))
		remap.add('/', '%s/')
		modules = { query_cache = { enabled = 1, hot_qps = 3, expire = 60000, protocols = { 'dns', 'http' } } }`,
		dnsPort, httpPort, socket.LocalAddr().(*net.UDPAddr).Port, web.URL))

	const requests = 60
	resolver := dns.Client{Timeout: harness.Patience}
	for range requests {
		for _, path := range []string{"/page", "/private"} {
			response, err := http.Get("http://" + harness.Addr(httpPort) + path)
			if err != nil {
				t.Fatal(err)
			}
			_, _ = io.Copy(io.Discard, response.Body)
			_ = response.Body.Close()
		}
		reply, _, err := resolver.Exchange(new(dns.Msg).SetQuestion("busy.example.com.", dns.TypeA), harness.Addr(dnsPort))
		if err != nil || len(reply.Answer) != 1 {
			t.Fatalf("got %v, %v", reply, err)
		}
	}
	for name, asked := range map[string]int64{"page": pages.Load(), "name": questions.Load()} {
		if asked < 3 || asked > requests/2 {
			t.Errorf("the origin was asked for the %s %d times", name, asked)
		}
	}
	if private.Load() != requests {
		t.Errorf("the origin was asked for the private page only %d times", private.Load())
	}
	var hot []struct{ Key string }
	h.EvalJSON("query_cache.hot()", &hot)
	names := map[string]bool{}
	for _, row := range hot {
		names[row.Key] = true
	}
	if !names["busy.example.com."] || !names["http://"+harness.Addr(httpPort)+"/page"] {
		t.Errorf("hot keys: %v", hot)
	}
}
