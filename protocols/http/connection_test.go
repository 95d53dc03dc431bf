package http

import (
	"fmt"
	"net"
	"net/http"
	"strings"
	"testing"
	"time"

	"github.com/hearthcache/hearth/engine"
	"github.com/hearthcache/hearth/protocols/http/internal/http1"
)

func TestAmbiguousFramingIsRefused(t *testing.T) {
	onEachPath(t, func(_ *testing.T, r *rig) {
		for text, status := range map[string]int{
			"POST / HTTP/1.1|Host: a|Content-Length: 5|Transfer-Encoding: chunked||0||":   400,
			"POST / HTTP/1.1|Host: a|Content-Length: 0|Content-Length: 0||":               400,
			"POST / HTTP/1.1|Host: a|Content-Length: +0||":                                400,
			"POST / HTTP/1.1|Host: a|Content-Length: 99999999999999999999||":              400,
			"POST / HTTP/1.1|Host: a|Content-Length : 0||":                                400,
			"POST / HTTP/1.1|Host: a|X: y| Content-Length: 0||":                           400,
			"POST / HTTP/1.0|Host: a|Connection: keep-alive|Transfer-Encoding: chunked||": 400,
			"POST / HTTP/1.1|Host: a|Transfer-Encoding: gzip, chunked||0||":               501,
			"GET / HTTP/1.1|Host: a|Host: b||":                                            400,
			"GET / HTTP/1.1|Host: a|X: y\rZ: 1||":                                         400,
			"GET /%zz HTTP/1.1|Host: a||":                                                 400,
			"GET / HTTP/1.1|Host: a|X: " + strings.Repeat("y", http1.MaxHeadSize) + "||":  431,
		} {
			client := r.dial().say(text + "GET /smuggled HTTP/1.1|Host: a||")
			client.hear().hasStatus(status)
			client.expectClosed()
		}
		r.dial().say("\x16\x03\x01").hear().is(400, "400 Bad Request: this is not HTTP\n")
		r.expectAsked(0)
	})
}

func TestPipelineReturnsToTheLane(t *testing.T) {
	onEachPath(t, func(t *testing.T, r *rig) {
		r.handle(func(w http.ResponseWriter, request *http.Request) {
			w.Header().Set("Cache-Control", "max-age=60")
			_, _ = fmt.Fprint(w, request.URL.Path)
			echo(w, request)
		})
		const inner = "GET /inner HTTP/1.1\r\nHost: a\r\n\r\n"
		for round, piece := range []int{1 << 20, 1, 7} {
			get := fmt.Sprintf("GET /%d HTTP/1.1\r\nHost: a\r\n\r\n", round)
			text := get + get + fmt.Sprintf("POST /p HTTP/1.1\r\nHost: a\r\ncontent-length: %d\r\n\r\n%s\r\n", len(inner), inner) + get +
				strings.ReplaceAll(get, "\r", "") + get + strings.Replace(get, "Host", "Connection: close\r\nHost", 1)
			client := r.dial()
			for ; text != ""; text = text[min(piece, len(text)):] {
				client.say(text[:min(piece, len(text))])
			}
			path := fmt.Sprint("/", round)
			for _, body := range []string{path, path, "/p" + inner, path, path, path, path} {
				client.hear().is(200, body)
			}
			client.expectClosed()
		}
		r.expectAsked(6)
		if r.settings.Bool("fast_lane") {
			expect(t, "hits in the lane", r.metric("lane_hits"), 9)
		}
	})
}

func TestHTTP10KeepsAliveWhenAsked(t *testing.T) {
	onEachPath(t, func(_ *testing.T, r *rig) {
		client := r.dial()
		for range 2 {
			client.say("GET / HTTP/1.0|Host: a|Connection: keep-alive||").hear().is(200, "body")
		}
		client.say("GET / HTTP/1.0|Host: a||").hear().is(200, "body")
		client.expectClosed()
		r.expectAsked(1)
	})
}

func TestUnreadBodyEndsTheConnection(t *testing.T) {
	onEachPath(t, func(_ *testing.T, r *rig) {
		r.remap("map /only ORIGIN/")
		client := r.dial().say("POST / HTTP/1.1|Host: a|Content-Length: 1000||GET /only HTTP/1.1|Host: a||")
		client.hear().hasStatus(404)
		client.expectClosed()
		r.expectAsked(0)
	})
}

func TestMalformedUploadIsTheClientsFault(t *testing.T) {
	t.Parallel()
	r := newRig(t)
	r.handle(echo)
	r.dial().say("POST / HTTP/1.1|Host: a|Transfer-Encoding: chunked||zz|").hear().hasStatus(400)
	expect(t, "the origin is healthy", r.server.cache.Origin().Upstreams()[0].Healthy, true)
}

func TestRequestThenHalfClose(t *testing.T) {
	t.Parallel()
	r := newRig(t)
	r.get("/")
	client := r.dial().say("GET / HTTP/1.1|Host: a||")
	r.must(client.Conn.(*net.TCPConn).CloseWrite())
	client.hear().is(200, "body")
	client.expectClosed()
}

func TestSlowClientsAreDropped(t *testing.T) {
	onEachPath(t, func(_ *testing.T, r *rig) {
		r.answer(200, strings.Repeat("x", 12<<20), "Cache-Control: max-age=60")
		r.get("/large")
		r.client.CloseIdleConnections()
		r.handle(echo)
		brief, long := engine.Number(30), engine.Number(time.Hour.Milliseconds())

		r.configure(setting("header_timeout", brief))
		r.dial().say("GET / HTTP/1.1|Ho").expectClosed()
		r.configure(setting("header_timeout", long), setting("idle_timeout", brief))
		r.dial().expectClosed()
		r.configure(setting("idle_timeout", long), setting("client_timeout", brief))
		r.dial().say("POST / HTTP/1.1|Host: a|Content-Length: 2||x").hear().hasStatus(408)

		deaf := r.dial().say("GET /large HTTP/1.1|Host: a||")
		r.expectToRead(deaf, "HTTP")
		r.eventually("a client that does not read is dropped", func() bool { return r.metric("connections") == 0 })
	})
}

func TestConnectionLimit(t *testing.T) {
	t.Parallel()
	r := newRig(t, setting("max_connections", engine.Number(1)))
	first := r.dial()
	first.say("GET / HTTP/1.1|Host: a||").hear().is(200, "body")
	r.dial().expectClosed()
	expect(t, "refused", r.metric("connections_refused"), 1)
	r.must(first.Close())
	r.eventually("the first is gone", func() bool { return r.metric("connections") == 0 })
	r.get("/").is(200, "body")
}
