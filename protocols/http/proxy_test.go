package http

import (
	"context"
	"crypto/tls"
	"encoding/pem"
	"fmt"
	"io"
	"net"
	"net/http"
	"net/http/httptest"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/hearthcache/hearth/engine"
	"github.com/hearthcache/hearth/protocols/http/internal/upstream"
	"github.com/hearthcache/hearth/protocols/http/remap"
)

func echo(w http.ResponseWriter, request *http.Request) {
	body, _ := io.ReadAll(request.Body)
	_, _ = w.Write(body)
}

func TestTargetReachesTheOriginUnchanged(t *testing.T) {
	onEachPath(t, func(t *testing.T, r *rig) {
		for _, target := range []string{"/a/../b", "//a//%2f", "/%7e%41", "/a?", "/a?b=%zz&&c;d", `/{"^}`, "/é"} {
			r.dial().say("GET "+target+" HTTP/1.1|Host: a||").hear().is(200, "body")
			expect(t, "target", r.lastAsked().RequestURI, target)
		}
	})
}

func TestForwardedFields(t *testing.T) {
	onEachPath(t, func(t *testing.T, r *rig) {
		const head = " HTTP/1.1|Host: A.test|Via: 1.0 near|X-Forwarded-For: 192.0.2.1|X-Forwarded-Host: b.test|X_Forwarded_Host: c.test|Proxy-Authorization: x|X-Kept: 1||"
		r.dial().say("GET /1" + head).hear()
		expect(t, "Host", "http://"+r.lastAsked().Host, r.origin.URL)
		expectFields(t, r.lastAsked().Header, "Via: 1.0 near, 1.1 "+r.server.pseudonym, "X-Forwarded-For: 192.0.2.1, 127.0.0.1",
			"X-Forwarded-Host:", "X_Forwarded_Host:", "X-Forwarded-Proto:", "Proxy-Authorization:", "User-Agent:", "Accept-Encoding:", "X-Kept: 1")

		r.configure(setting("pristine_host_hdr", engine.Bool(true)), setting("forwarded_proto", engine.Bool(true)), setting("trusted_proxies", engine.Text("127.0.0.1")))
		r.dial().say("GET /2" + head).hear()
		expect(t, "Host", r.lastAsked().Host, "a.test")
		expectFields(t, r.lastAsked().Header, "X-Forwarded-Host: b.test", "X-Forwarded-Proto: http")
	})
}

func TestKeyIsTheRewrittenURL(t *testing.T) {
	onEachPath(t, func(_ *testing.T, r *rig) {
		const rules = "map http://a.test/ ORIGIN/x/\nmap http://b.test/y/ ORIGIN/x/"
		r.remap(rules)
		r.get("/1", "Host: a.test")
		r.get("/y/1", "Host: b.test")
		r.remap("map /other ORIGIN/\n" + rules)
		r.get("/1", "Host: A.TEST:80")
		r.expectAsked(1)
		r.get("/1?q", "Host: a.test")
		r.expectAsked(2)

		r.remap(rules, setting("pristine_host_hdr", engine.Bool(true)))
		r.get("/1", "Host: a.test")
		r.get("/y/1", "Host: b.test")
		r.expectAsked(4)

		moved := httptest.NewServer(fixed(200, "moved"))
		defer moved.Close()
		r.remap("map http://a.test/ " + moved.URL + "/x/")
		r.get("/1", "Host: a.test").is(200, "moved")
	})
}

// Saved and shared entries are found by these bytes.
func TestKeyIsStable(t *testing.T) {
	t.Parallel()
	r := newRig(t)
	r.remap("map http://a.test/ https://origin.test:8443/x/")
	recipes, err := r.server.cache.Origin().Locate("http://a.test/y?z", "")
	r.must(err)
	expect(t, "key", recipes[0].Key, "96f194527d06 https://origin.test:8443/x/y?z")
}

func TestRules(t *testing.T) {
	onEachPath(t, func(_ *testing.T, r *rig) {
		r.remap(`redirect http://old.test/a/ https://new.test/b/
			regex_redirect_temporary http://(.*)\.old\.test/ http://$1.new.test/
			map http://a.test/ ORIGIN/in/ @action=deny @method=POST @method=HEAD
			reverse_map ORIGIN/in/ http://a.test/`)
		r.get("/a/x?q", "Host: old.test").hasStatus(301).has("Location: https://new.test/b/x?q")
		r.get("/x", "Host: w.old.test").hasStatus(307).has("Location: http://w.new.test/x")
		r.get("/", "Host: a.test:8080").hasStatus(404)
		r.dial().say("GET " + r.origin.URL + "/ HTTP/1.1|Host: a.test||").hear().hasStatus(404)
		r.dial().say("CONNECT a.test:80 HTTP/1.1|Host: a.test||").hear().hasStatus(501)
		r.dial().say("GET / HTTP/1.0||").hear().hasStatus(400)
		r.dial().say("GET / HTTP/1.1||").hear().hasStatus(400)
		r.do("POST", "/", "Host: a.test").hasStatus(403)
		r.expectAsked(0)
		expect(r.t, "denied, answered, unmatched", fmt.Sprint(r.metric("requests.denied"), r.metric("requests.answered"), r.metric("unmatched")), "1 5 2")

		r.answer(200, "body", "Cache-Control: max-age=60", "Content-Location: "+r.origin.URL+"/in/x", "Location: http://else.test/in/")
		for range 2 {
			r.get("/", "Host: a.test").has("Content-Location: http://a.test/x", "Location: http://else.test/in/")
		}
		r.do("HEAD", "/", "Host: a.test").hasStatus(403)
		r.dial().say("GET http://a.test HTTP/1.1|Host: b.test||").hear().is(200, "body")
		r.expectAsked(1)
	})
}

func TestLoopIsDetected(t *testing.T) {
	onEachPath(t, func(_ *testing.T, r *rig) {
		r.remap("map / http://" + r.address + "/")
		r.get("/").hasStatus(508)
	})
}

func TestMaxForwards(t *testing.T) {
	t.Parallel()
	r := newRig(t)
	r.do("OPTIONS", "/", "Max-Forwards: 0").is(204, "")
	r.expectAsked(0)
	r.do("OPTIONS", "/", "Max-Forwards: 3").is(200, "body")
	expectFields(t, r.lastAsked().Header, "Max-Forwards: 2")
}

func TestGetThatMeansMoreIsNotCached(t *testing.T) {
	onEachPath(t, func(_ *testing.T, r *rig) {
		r.dial().say("GET / HTTP/1.1|Host: a|Content-Length: 1||x").hear().has("Cache-Status: hearth; fwd=bypass; fwd-status=200")
		r.get("/", "X-HTTP-Method-Override: DELETE").has("Cache-Status: hearth; fwd=bypass; fwd-status=200")
		r.get("/", "X_HTTP_Method_Override: DELETE")
		expectFields(r.t, r.lastAsked().Header, "X_HTTP_Method_Override:")
		r.expectAsked(3)
	})
}

func TestInterimResponses(t *testing.T) {
	onEachPath(t, func(_ *testing.T, r *rig) {
		r.handle(func(w http.ResponseWriter, request *http.Request) {
			w.Header().Set("Link", "</a.css>; rel=preload")
			w.WriteHeader(http.StatusEarlyHints)
			w.Header().Del("Link")
			fixed(200, "body", "Cache-Control: max-age=60")(w, request)
		})
		client := r.dial().say("GET / HTTP/1.1|Host: a||")
		client.hear().is(103, "").has("Link: </a.css>; rel=preload")
		client.hear().is(200, "body").has("Link:")
		client.say("GET / HTTP/1.1|Host: a||").hear().is(200, "body").has("Link:")
		client.say("GET /old HTTP/1.0|Host: a||").hear().is(200, "body")

		r.handle(echo)
		client = r.dial().say("PUT / HTTP/1.1|Host: a|Content-Length: 2|Expect: 100-continue||")
		client.hear().is(100, "")
		client.say("hi").hear().is(200, "hi")
	})
}

func TestBodiesStreamBothWays(t *testing.T) {
	onEachPath(t, func(t *testing.T, r *rig) {
		r.handle(func(w http.ResponseWriter, request *http.Request) {
			_ = http.NewResponseController(w).EnableFullDuplex()
			w.Header().Set("Trailer", "X-Sum")
			for piece := make([]byte, 3); ; w.(http.Flusher).Flush() {
				if _, err := io.ReadFull(request.Body, piece); err != nil {
					break
				}
				_, _ = w.Write(piece)
			}
			w.Header().Set("X-Sum", "6")
		})
		client := r.dial().say("POST / HTTP/1.1|Host: a|Transfer-Encoding: chunked||3|one|")
		got, err := http.ReadResponse(client.reader, nil)
		r.must(err)
		r.expectToRead(got.Body, "one")
		client.say("3|two|0||")
		expectFields(t, r.collect(got).is(200, "two").Trailer, "X-Sum: 6")
	})
}

func TestWebSocket(t *testing.T) {
	onEachPath(t, func(t *testing.T, r *rig) {
		r.remap("map ws://a/ ORIGIN/socket/\nmap / ORIGIN/")
		r.get("/chat")
		r.handle(func(w http.ResponseWriter, request *http.Request) {
			if request.Header.Get("Upgrade") == "" {
				return
			}
			conn, buffered, _ := http.NewResponseController(w).Hijack()
			defer conn.Close()
			_, _ = io.WriteString(conn, "HTTP/1.1 101 OK\r\nConnection: upgrade\r\nUpgrade: websocket\r\nSec-WebSocket-Accept: x\r\n\r\nhello ")
			_, _ = io.Copy(conn, buffered)
			_, _ = io.WriteString(conn, "bye")
		})
		client := r.dial().say("GET /chat HTTP/1.1|Host: a|Connection: keep-alive, Upgrade|Upgrade: websocket||early ")
		client.hear().is(101, "").has("Upgrade: websocket", "Sec-WebSocket-Accept: x")
		expect(t, "target", r.lastAsked().RequestURI, "/socket/chat")
		r.expectToRead(client.reader, "hello early ")
		r.expectToRead(client.say("late ").reader, "late ")
		r.must(client.Conn.(*net.TCPConn).CloseWrite())
		r.expectToRead(client.reader, "bye")
		client.expectClosed()

		r.dial().say("GET /chat HTTP/1.1|Host: b|Connection: Upgrade|Upgrade: other||").hear().hasStatus(502)
		r.dial().say("GET /new HTTP/1.1|Host: b|Connection: Upgrade|Upgrade: h2c||").hear().is(200, "")
	})
}

func TestFailover(t *testing.T) {
	t.Parallel()
	r := newRig(t)
	other, busy := httptest.NewServer(http.NotFoundHandler()), httptest.NewServer(fixed(503, "busy"))
	defer other.Close()
	defer busy.Close()
	use := func(balance string, origins ...string) {
		rule, err := remap.NewRule("map", "/", origins...)
		r.must(err)
		r.apply([]*remap.Rule{rule}, setting("balance", engine.Text(balance)))
	}
	report := func() (text string) {
		for _, u := range r.server.cache.Origin().Upstreams() {
			text += fmt.Sprint(u.Healthy, u.Requests, u.Failures, "; ")
		}
		return text
	}
	r.handle(echo)
	// The near end of a connection is a port that refuses others, and that no other test can take.
	use("first", "http://"+r.dial().LocalAddr().String(), r.origin.URL)
	r.send(r.request("POST", "/", strings.NewReader("kept"))).is(200, "kept")
	r.get("/").is(200, "")
	expect(t, "health", report(), "false 1 1; true 2 0; ")
	r.clock.Suspend(upstream.RestAfterFailure)
	r.get("/").is(200, "")
	expect(t, "health", report(), "false 2 2; true 3 0; ")

	use("first", busy.URL, r.origin.URL)
	r.do("POST", "/").is(503, "busy") // it may have had an effect
	r.clock.Suspend(upstream.RestAfterFailure)
	r.get("/").is(200, "")
	expect(t, "health", report(), "false 2 2; true 4 0; ")

	use("round_robin", other.URL, r.origin.URL)
	for range 4 {
		r.get("/")
	}
	expect(t, "health", report(), "true 2 0; true 6 0; ")
}

func TestTLSAndHTTP2(t *testing.T) {
	t.Parallel()
	r := newRig(t)
	secure := httptest.NewUnstartedServer(r)
	secure.EnableHTTP2 = true
	secure.StartTLS()
	defer secure.Close()
	authority := filepath.Join(t.TempDir(), "ca.pem")
	r.must(os.WriteFile(authority, pem.EncodeToMemory(&pem.Block{Type: "CERTIFICATE", Bytes: secure.Certificate().Raw}), 0o600))
	rule := "map / " + secure.URL
	r.remap(rule)
	r.get("/").hasStatus(502)
	r.remap(rule, setting("tls_ca", engine.Text(authority)), setting("tls_name", engine.Text("wrong.test")))
	r.get("/").hasStatus(502)
	r.remap(rule, setting("tls_verify", engine.Bool(false)))
	r.get("/").is(200, "body")
	r.remap(rule, setting("tls_verify", engine.Bool(true)), setting("tls_name", engine.Text("example.com")))

	_, address := r.listen(engine.Endpoint{TLS: &tls.Config{Certificates: secure.TLS.Certificates}})
	for url, allow := range map[string]func(*http.Protocols, bool){
		"https://" + address + "/HTTP/1.1":  (*http.Protocols).SetHTTP1,
		"https://" + address + "/HTTP/2.0":  (*http.Protocols).SetHTTP2,
		"http://" + r.address + "/HTTP/2.0": (*http.Protocols).SetUnencryptedHTTP2,
	} {
		transport := &http.Transport{TLSClientConfig: &tls.Config{RootCAs: secure.Client().Transport.(*http.Transport).TLSClientConfig.RootCAs}, Protocols: new(http.Protocols)}
		allow(transport.Protocols, true)
		client := &http.Client{Transport: transport}
		r.answer(200, "body", "Cache-Control: max-age=60")
		for range 2 {
			got, err := client.Get(url)
			r.must(err)
			expect(t, "protocol", r.collect(got).is(200, "body").has("Via: 2 hearth").Proto, url[len(url)-8:])
		}
		r.handle(echo)
		got, err := client.Post(url+"/form", plainText, strings.NewReader(numbered(200_000)))
		r.must(err)
		r.collect(got).is(200, numbered(200_000))
		client.CloseIdleConnections()
	}
	r.expectAsked(1 + 2 + 3)
	r.client.CloseIdleConnections()
	r.eventually("every connection is closed", func() bool { return r.metric("connections") == 0 })
}

func TestShutdownDrains(t *testing.T) {
	onEachPath(t, func(_ *testing.T, r *rig) {
		idle := r.dial()
		idle.say("GET /a HTTP/1.1|Host: a||").hear()
		release := r.hold(fixed(200, "late"))
		busy := r.dial().say("GET /b HTTP/1.1|Host: a||")
		r.eventually("the origin is asked", func() bool { return r.asked() == 2 })
		done := make(chan struct{})
		go func() {
			r.listener.Shutdown(context.Background())
			close(done)
		}()
		idle.expectClosed()
		release()
		busy.hear().is(200, "late")
		busy.expectClosed()
		<-done
	})
}

func TestAccessLog(t *testing.T) {
	onEachPath(t, func(t *testing.T, r *rig) {
		path := filepath.Join(t.TempDir(), "access.log")
		r.configure(setting("access_log", engine.Text(path)))
		client := r.dial()
		client.say("GET /\"a HTTP/1.1|Host: a|User-Agent: \"é\\||").hear()
		client.say("GET /\"a HTTP/1.1|Host: a|Referer: r||").hear()
		var lines []string
		r.eventually("both lines are written", func() bool {
			text, _ := os.ReadFile(path)
			lines = strings.Split(string(text), "\n")
			return len(lines) == 3
		})
		const start = `127.0.0.1 - - [01/Jan/2030:12:00:00 +0000] "GET /\x22a HTTP/1.1" 200 4 `
		for i, want := range []string{`"-" "\x22\xC3\xA9\x5C" "a" "hearth; fwd=uri-miss; fwd-status=200; stored"`, `"r" "-" "a" "hearth; hit; ttl=60"`} {
			end := strings.LastIndexByte(lines[i], ' ')
			expect(t, "line", lines[i][:end], start+want)
			_, err := time.ParseDuration(lines[i][end+1:] + "s")
			r.must(err)
		}
	})
}

func TestOriginConnectionThatIsOneClientsIsNotReused(t *testing.T) {
	t.Parallel()
	for _, c := range []struct {
		method, body, field string
		reused              bool
	}{
		{"POST", "body", "Authorization: Basic YTpi", true},
		{"GET", "", "Authorization: NTLM TlRMTVNTUAAD", false},
		{"POST", "body", "Authorization: negotiate TlRMTVNTUAAD", false},
		{"GET", "body", "X: y", false},
		{"OPTIONS", "body", "X: y", false},
	} {
		r := newRig(t)
		r.handle(func(w http.ResponseWriter, request *http.Request) {
			_, _ = io.Copy(io.Discard, request.Body)
			_, _ = io.WriteString(w, "body")
		})
		r.send(r.request(c.method, "/a", strings.NewReader(c.body), c.field)).is(200, "body")
		expect(t, c.method+" "+c.field+" leaves the connection open", !r.lastAsked().Close, c.reused)
	}
}

func TestStatusThatCannotBeRelayed(t *testing.T) {
	t.Parallel()
	r := newRig(t)
	for _, head := range []string{
		"099 Odd\r\nContent-Length: 0", "000 Odd\r\nContent-Length: 0",
		"101 Switching Protocols", "101 Switching Protocols\r\nConnection: upgrade\r\nUpgrade: websocket",
	} {
		r.handle(func(w http.ResponseWriter, _ *http.Request) {
			if conn, _, err := w.(http.Hijacker).Hijack(); err == nil {
				_, _ = io.WriteString(conn, "HTTP/1.1 "+head+"\r\n\r\n")
				_ = conn.Close()
			}
		})
		r.get("/").hasStatus(502)
		r.do("POST", "/").hasStatus(502)
	}
}
