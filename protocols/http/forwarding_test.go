package http

import (
	"bytes"
	"crypto/tls"
	"errors"
	"io"
	"net/http"
	"net/http/httptest"
	"slices"
	"strings"
	"testing"
	"time"

	"golang.org/x/net/http2"
	"golang.org/x/net/http2/hpack"

	"github.com/hearthcache/hearth/engine"
)

func plainHTTP2() *http.Protocols {
	protocols := new(http.Protocols)
	protocols.SetUnencryptedHTTP2(true)
	return protocols
}

func TestGRPCOverPlainHTTP2(t *testing.T) {
	t.Parallel()
	r := newRig(t)
	origin := r.serve(r, func(s *httptest.Server) {
		s.Config.Protocols = plainHTTP2()
		s.Start()
	})
	r.use([]string{origin.URL}, setting("origin_http2", engine.Bool(true)))
	r.dial().say("GET //a/{x}%2Fy?%zz HTTP/1.1|Host: a||").hear().is(200, "body")
	expect(t, "request", r.lastAsked().RequestURI+" "+r.lastAsked().Proto, "//a/{x}%2Fy?%zz HTTP/2.0")
	expectFields(t, r.lastAsked().Header, "User-Agent:", "Accept-Encoding:")

	r.client.Transport = &http.Transport{Protocols: plainHTTP2()}
	call := func() response {
		return r.send(r.request("POST", "/", io.MultiReader(strings.NewReader("call")), "Content-Type: application/grpc", "TE: trailers"))
	}
	r.answer(200, "", "Grpc-Status: 5")
	expect(t, "length of a head that ends its stream", call().is(200, "").has("Grpc-Status: 5").ContentLength, 0)
	for _, reply := range []string{"", "reply"} {
		r.handle(func(w http.ResponseWriter, request *http.Request) {
			fixed(200, reply)(w, request)
			w.Header().Set(http.TrailerPrefix+"Grpc-Status", "7")
		})
		expectFields(t, call().is(200, reply).Trailer, "Grpc-Status: 7")
	}
	expectFields(t, r.lastAsked().Header, "TE: trailers")
	expect(t, "connections", r.originConnections(), 1)
}

// A gRPC client takes a status from the head only if that ends the stream. Go's client hides which did.
func TestHeadThatEndsItsStreamStillDoes(t *testing.T) {
	t.Parallel()
	r := newRig(t)
	r.answer(200, "", "Grpc-Status: 5")
	expect(t, "ends the stream", r.rawHTTP2("POST").StreamEnded(), true)
}

func TestMethodOfSeveralWordsIsRefused(t *testing.T) {
	t.Parallel()
	r := newRig(t)
	expect(t, "status", r.rawHTTP2("GET /other").PseudoValue("status"), "400")
	r.expectAsked(0)
}

// rawHTTP2 returns the first head that a request without a body gets. fields are names and values in turn, or none for a plain URL.
func (r *rig) rawHTTP2(method string, fields ...string) *http2.MetaHeadersFrame {
	if len(fields) == 0 {
		fields = []string{":authority", "a", ":path", "/"}
	}
	client := r.dial().say(http2.ClientPreface)
	framer := http2.NewFramer(client, client.reader)
	framer.ReadMetaHeaders = hpack.NewDecoder(4096, nil)
	var block bytes.Buffer
	encoder := hpack.NewEncoder(&block)
	for pair := range slices.Chunk(append([]string{":method", method, ":scheme", "http"}, fields...), 2) {
		r.must(encoder.WriteField(hpack.HeaderField{Name: pair[0], Value: pair[1]}))
	}
	r.must(errors.Join(framer.WriteSettings(), framer.WriteHeaders(http2.HeadersFrameParam{StreamID: 1, BlockFragment: block.Bytes(), EndStream: true, EndHeaders: true})))
	for {
		frame, err := framer.ReadFrame()
		r.must(err)
		if head, isHead := frame.(*http2.MetaHeadersFrame); isHead {
			return head
		}
	}
}

func TestTrailerOfACacheableResponse(t *testing.T) {
	onEachPath(t, func(t *testing.T, r *rig) {
		for _, announced := range []string{"Trailer: X-Sum", "X: y"} {
			r.handle(func(w http.ResponseWriter, request *http.Request) {
				fixed(200, "body", "Cache-Control: max-age=60", `ETag: "a"`, announced)(w, request)
				w.(http.Flusher).Flush()
				addFields(w.Header(), "X-Sum: 4")
				w.Header()[http.TrailerPrefix+"Set-Cookie"] = []string{"a=1"}
				if announced[0] == 'X' {
					w.Header().Set(http.TrailerPrefix+"X-Sum", "4")
				}
			})
			path := "/" + announced[:1]
			expectFields(t, r.get(path).is(200, "body").Trailer, "X-Sum: 4", "Set-Cookie: a=1")
			expectFields(t, r.get(path).is(200, "body").has("X-Sum:").Trailer, "X-Sum: 4", "Set-Cookie:")
			r.clock.Suspend(time.Minute)
			r.answer(304, "")
			r.get(path)
			expectFields(t, r.get(path).is(200, "body").Trailer, "X-Sum: 4")
		}
		r.expectAsked(4)
	})
}

func TestUpgradeToAnOriginThatOffersHTTP2(t *testing.T) {
	t.Parallel()
	r := newRig(t)
	origin := r.serve(r, func(s *httptest.Server) {
		s.TLS = &tls.Config{NextProtos: []string{"h2", "http/1.1"}}
		s.StartTLS()
	})
	r.use([]string{origin.URL}, setting("tls_verify", engine.Bool(false)))
	r.get("/").has("Via: 2 hearth")
	r.rawOrigin(func(request *http.Request) string {
		return "HTTP/1.1 101 OK|Connection: upgrade|Upgrade: tcp||" + request.Header.Get("Upgrade")
	})
	client := r.dial().say("POST /attach HTTP/1.1|Host: a|Connection: Upgrade|Upgrade: tcp|Content-Length: 0||")
	client.hear().is(101, "").has("Upgrade: tcp")
	r.expectToRead(client.reader, "tcp")
	r.must(client.Close())
}

func TestHTTP1OverTLSIsReused(t *testing.T) {
	t.Parallel()
	r := newRig(t)
	r.use([]string{r.serve(r, (*httptest.Server).StartTLS).URL}, setting("tls_verify", engine.Bool(false)))
	r.handle(echo)
	for _, body := range []string{"short", numbered(300_000), ""} {
		r.send(r.request("POST", "/", strings.NewReader(body))).is(200, body)
	}
	expect(t, "connections", r.originConnections(), 1)
}
