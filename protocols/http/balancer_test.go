package http

import (
	"fmt"
	"net"
	"net/http"
	"os"
	"path/filepath"
	"strings"
	"sync/atomic"
	"testing"

	"github.com/hearthcache/hearth/engine"
)

func behindProxy() engine.Field {
	return setting("trusted_proxies", engine.Texts("127.0.0.1", "10.0.0.0/8"))
}

func TestClientsSchemeIsInTheKey(t *testing.T) {
	onEachPath(t, func(t *testing.T, r *rig) {
		r.handle(func(w http.ResponseWriter, request *http.Request) {
			if request.Header.Get("X-Forwarded-Proto") == "https" {
				fixed(200, "secure", "Cache-Control: max-age=60")(w, request)
			} else {
				fixed(301, "", "Cache-Control: max-age=60", "Location: https://a.test/")(w, request)
			}
		})
		for _, forwarded := range []bool{false, true} {
			r.remap("map http://a.test/ ORIGIN/", behindProxy(), setting("forwarded_proto", engine.Bool(forwarded)))
			path, before := fmt.Sprint("/", forwarded), r.asked()
			for range 2 {
				r.get(path, "Host: a.test", "X-Forwarded-Proto: http").is(301, "")
				r.get(path, "Host: a.test", "X-Forwarded-Proto: HTTPS, http").is(200, "secure")
				r.get(path, "Host: a.test", "Forwarded: for=192.0.2.1;proto=https").is(200, "secure")
			}
			r.expectAsked(before + 3)
			r.do("PURGE", path, "Host: a.test").is(200, "200 OK: purged 3\n")
		}

		r.get("/", "Host: a.test", "X-Forwarded-Proto: https")
		recipes, err := r.server.cache.Origin().Locate("https://a.test/", "")
		r.must(err)
		expect(t, "entries under the public URL", len(r.server.cache.Peek(recipes[0].Key)), 1)

		r.configure(setting("trusted_proxies", engine.Texts()))
		r.get("/untrusted", "X-Forwarded-Proto: https").is(301, "")
	})
}

func TestRulesSeeTheClientsScheme(t *testing.T) {
	onEachPath(t, func(_ *testing.T, r *rig) {
		r.remap("redirect http://a.test/ https://a.test/\nmap https://a.test/ ORIGIN/", behindProxy())
		r.get("/", "Host: a.test", "X-Forwarded-Proto: http").hasStatus(301)
		r.get("/", "Host: a.test", "X-Forwarded-Proto: https").is(200, "body")
		r.remap("map http://a.test/admin/ ORIGIN/admin/ @action=deny\nmap / ORIGIN/")
		r.get("/admin/", "Host: a.test", "X-Forwarded-Proto: https").hasStatus(403)
	})
}

func TestOtherClaimsChooseAVariant(t *testing.T) {
	onEachPath(t, func(_ *testing.T, r *rig) {
		r.configure(behindProxy())
		r.handle(func(w http.ResponseWriter, request *http.Request) {
			fixed(200, request.Header.Get("X-Forwarded-Host"), "Cache-Control: max-age=60")(w, request)
		})
		for i := range 2 {
			for _, host := range []string{"a.test", "b.test"} {
				r.get("/", "X-Forwarded-Host: "+host, fmt.Sprint("Forwarded: proto=http;for=192.0.2.", i)).is(200, host).has("Vary:")
			}
			r.get("/").is(200, "")
		}
		r.expectAsked(3)
	})
}

func TestClientBehindTrustedProxy(t *testing.T) {
	onEachPath(t, func(t *testing.T, r *rig) {
		log := filepath.Join(t.TempDir(), "access.log")
		r.remap("map / ORIGIN/ @action=allow @src_ip=192.0.2.1 @src_ip=2001:db8::1", behindProxy(), setting("access_log", engine.Text(log)))
		var seen atomic.Value
		r.hook(engine.Hooks{Request: func(req *engine.Request) { seen.Store(req.Client.String()) }})
		for hops, client := range map[string]string{
			"X-Forwarded-For: 192.0.2.1":                      "192.0.2.1",
			"X-Forwarded-For: 192.0.2.9, 192.0.2.1, 10.0.0.1": "192.0.2.1",
			"X-Forwarded-For: 192.0.2.1:4711":                 "192.0.2.1",
			`Forwarded: for="[2001:db8::1]:80";proto=http`:    "2001:db8::1",
			"X-Forwarded-For: 192.0.2.1, 192.0.2.9":           "192.0.2.9",
			"X-Forwarded-For: 192.0.2.1, unknown":             "127.0.0.1",
		} {
			expect(t, hops+" is served", r.get("/", hops).StatusCode == http.StatusOK, strings.HasSuffix(client, "1") && client != "127.0.0.1")
			expect(t, hops, seen.Load().(string), client)
			r.eventually(client+" is in the log", func() bool {
				text, _ := os.ReadFile(log)
				return strings.Contains(string(text), client+" - - ")
			})
		}
		r.get("/new", "X-Forwarded-For: 192.0.2.1", "X_Forwarded_For: 192.0.2.7")
		expectFields(t, r.lastAsked().Header, "X-Forwarded-For: 192.0.2.1, 127.0.0.1", "X_Forwarded_For:")

		r.do("PURGE", "/new", "X-Forwarded-For: 192.0.2.1").hasStatus(403)
		r.remap("map / ORIGIN/", setting("purge_from", engine.Text("192.0.2.1")))
		r.do("PURGE", "/new", "X-Forwarded-For: 192.0.2.1").hasStatus(200)

		r.remap("map / ORIGIN/ @action=allow @src_ip=192.0.2.1", setting("trusted_proxies", engine.Texts()))
		r.get("/", "X-Forwarded-For: 192.0.2.1").hasStatus(403)
	})
}

func TestHealthCheckWithoutHost(t *testing.T) {
	onEachPath(t, func(t *testing.T, r *rig) {
		r.configure(setting("pristine_host_hdr", engine.Bool(true)))
		r.dial().say("GET /health HTTP/1.0||").hear().is(200, "body")
		expect(t, "Host", r.lastAsked().Host, r.address)
		r.dial().say("OPTIONS / HTTP/1.0||").hear().is(200, "body")
	})
}

func TestHalfClosedClientIsAnswered(t *testing.T) {
	onEachPath(t, func(_ *testing.T, r *rig) {
		for i, request := range []string{
			"POST /%d HTTP/1.1|Host: a|Content-Length: 2||hi", "POST /%d HTTP/1.1|Host: a|Transfer-Encoding: chunked||2|hi|0||",
			"GET /%d HTTP/1.1|Host: a|Cache-Control: no-store||", "GET /%d HTTP/1.0||",
		} {
			release := r.hold(fixed(200, "late"))
			client := r.dial().say(fmt.Sprintf(request, i))
			r.must(client.Conn.(*net.TCPConn).CloseWrite())
			_, err := client.reader.Peek(2) // the server has seen the end of input, and has tested the connection twice
			r.must(err)
			release()
			client.hear().is(200, "late")
			client.expectClosed()
		}
	})
}

func TestClientThatLeavesEndsABodyThatHasStalled(t *testing.T) {
	onEachPath(t, func(_ *testing.T, r *rig) {
		r.get("/", "Cache-Control: no-store").is(200, "body") // so that the next finds a connection
		r.handle(func(w http.ResponseWriter, request *http.Request) {
			w.Header().Set("Content-Type", "text/event-stream")
			w.(http.Flusher).Flush()
			<-request.Context().Done()
		})
		r.must(r.open("/", "Cache-Control: no-store").Body.Close())
		r.eventually("the origin's request ends", func() bool { return r.lastAsked().Context().Err() != nil })
		r.expectAsked(2)
	})
}

func TestClientThatLeavesEndsItsRequest(t *testing.T) {
	onEachPath(t, func(_ *testing.T, r *rig) {
		r.hold(hangUp)
		for i, request := range []string{"DELETE / HTTP/1.1|Host: a||", "GET / HTTP/1.1|Host: a|Cache-Control: no-store||"} {
			client := r.dial().say(request)
			r.eventually("the origin is asked", func() bool { return r.asked() == i+1 })
			r.must(client.Close())
			r.eventually("the origin's request ends", func() bool { return r.lastAsked().Context().Err() != nil })
		}
	})
}
