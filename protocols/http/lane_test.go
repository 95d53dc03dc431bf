package http

import (
	"bytes"
	"crypto/sha256"
	"fmt"
	"io"
	"maps"
	"net/http"
	"slices"
	"strconv"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/hearthcache/hearth/engine"
)

const browserHead = "GET /a/b.css?v=1 HTTP/1.1\r\nHost: a.test\r\nConnection: keep-alive\r\nUser-Agent: Mozilla/5.0 (X11, Linux)\r\n" +
	"Accept: text/css,*/*;q=0.1\r\nAccept-Encoding: gzip, br\r\nCookie: id=1\r\nCache-Control: max-age=600\r\n\r\n"

func TestLaneAnswersAsNetHTTP(t *testing.T) {
	t.Parallel()
	r := newRig(t)
	for i, handler := range []http.HandlerFunc{
		fixed(200, numbered(100_000), "Cache-Control: max-age=60", "Vary: Accept-Encoding", "X: 1", "X: é", "Empty:", "Surrogate-Key: k"),
		fixed(204, "", "Cache-Control: max-age=60"),
		fixed(301, "moved", "Cache-Control: max-age=60", "Location: /"),
		fixed(599, "odd", "Cache-Control: max-age=60", "Cache-Status: other; hit"),
	} {
		r.handle(handler)
		path := fmt.Sprint("/", i)
		r.get(path)
		for _, method := range []string{http.MethodGet, http.MethodHead} {
			var answers [2]response
			for turn := range answers {
				r.configure(setting("fast_lane", engine.Bool(turn == 0)))
				answers[turn] = r.do(method, path)
			}
			answers[0].is(answers[1].StatusCode, answers[1].text)
			expect(t, "status line", answers[0].Status, answers[1].Status)
			if !maps.EqualFunc(answers[0].Header, answers[1].Header, slices.Equal) {
				t.Errorf("the lane sent %v, and net/http %v", answers[0].Header, answers[1].Header)
			}
		}
	}
	expect(t, "hits in the lane", r.metric("lane_hits"), 8)
}

// Each request is made twice, so that both a miss and whatever follows it are compared.
func TestMissesAnswerAsNetHTTP(t *testing.T) {
	t.Parallel()
	var answer atomic.Pointer[string]
	rigs := [2]*rig{newRig(t), newRig(t, setting("fast_lane", engine.Bool(false)))}
	var asked [2]atomic.Pointer[http.Request]
	for i, r := range rigs {
		r.rawOrigin(func(request *http.Request) string {
			asked[i].Store(request)
			if head, _, _ := strings.Cut(*answer.Load(), "||"); request.Method == http.MethodHead {
				return head + "||"
			}
			return *answer.Load()
		})
	}
	count := 0
	for _, text := range []string{
		"HTTP/1.1 200 OK|Cache-Control: max-age=60|ETag: \"a\"|X: 1|x: é|Empty:|Content-Length: 4||body",
		"HTTP/1.1 200 OK|Cache-Control: private|Content-Length: 100000||" + numbered(100_000),
		"HTTP/1.1 200 OK|Cache-Control: max-age=60|Trailer: X|Transfer-Encoding: chunked||2|bo|2|dy|0|X: 1||",
		"HTTP/1.1 599 Odd|Content-Type: text/plain|Transfer-Encoding: chunked||11170|" + numbered(70_000) + "|0||",
		"HTTP/1.1 204 No Content|Cache-Control: max-age=60||",
		"HTTP/1.1 304 Not Modified|Content-Length: 4|Content-Type: text/plain||",
		"HTTP/1.1 301 Moved|Location: /|Content-Length: 0||",
		"HTTP/1.1 200 OK|Content-Length: x||",
	} {
		answer.Store(&text)
		for _, request := range []string{"GET|X: 1|x: 2|Cookie: a", "HEAD|Accept: */*", `GET|If-None-Match: "a"`, "GET|Range: bytes=1-2", "GET|Cache-Control: no-store"} {
			count++
			method, fields, _ := strings.Cut(request, "|")
			for range 2 {
				var got [2]string
				for i, r := range rigs {
					client := r.dial().say(fmt.Sprintf("%s /%d HTTP/1.1|Host: a|%s||", method, count, fields))
					head, err := http.ReadResponse(client.reader, &http.Request{Method: method})
					r.must(err)
					whole, sent := r.collect(head), asked[i].Load().Header.Clone()
					delete(whole.Header, "Date")
					delete(sent, "Via")
					got[i] = fmt.Sprint(whole.Status, whole.Header, whole.Trailer, whole.Close, whole.err, sent, sha256.Sum256([]byte(whole.text)))
					r.must(client.Close())
				}
				expect(t, fmt.Sprintf("%s answered %.60s", request, text), got[0], got[1])
			}
		}
	}
}

func TestHooksSeeARequestOnce(t *testing.T) {
	onEachPath(t, func(t *testing.T, r *rig) {
		events := make(chan string, 16)
		note := func(event string) func(*engine.Request) {
			return func(req *engine.Request) {
				value, _ := req.Detail.Method("header")([]engine.Value{engine.Text("x-name")})
				events <- event + " " + req.Detail.Name() + " " + value.Text()
			}
		}
		r.hook(engine.Hooks{Request: note("request"), Miss: note("miss"), Finish: note("finish")})
		r.get("/", "Host: a", "X-Name: 1")
		r.get("/", "Host: b", "X-Name: 2")
		for _, want := range []string{"request http://a/ 1", "miss http://a/ 1", "finish http://a/ 1", "request http://b/ 2", "finish http://b/ 2"} {
			expect(t, "event", <-events, want)
		}
		expect(t, "further events", len(events), 0)
	})
}

// hitLoop returns a function that makes one hit on an open connection, and allocates nothing itself.
func hitLoop(r *rig) func() {
	r.answer(200, numbered(1024), "Cache-Control: max-age=60", "Vary: Accept-Encoding, Cookie", "Content-Type: image/png")
	client, head, reply := r.dial(), []byte(browserHead), []byte(nil)
	client.say(browserHead).hear()
	// Every hit has the same length, since the clock stands still.
	for client.say(browserHead); !bytes.HasSuffix(reply, []byte(numbered(1024))); {
		c, err := client.reader.ReadByte()
		r.must(err)
		reply = append(reply, c)
	}
	return func() {
		_, err := client.Write(head)
		r.must(err)
		_, err = io.ReadFull(client.Conn, reply)
		r.must(err)
	}
}

func TestLaneHitAllocatesNothing(t *testing.T) {
	if raceDetector {
		t.Skip("the race detector makes sync.Pool drop what it is given")
	}
	expect(t, "allocations", testing.AllocsPerRun(500, hitLoop(newRig(t))), 0)
	r := newRig(t, behindProxy(), setting("compress", engine.Bool(true)), setting("ignore_query", engine.Text("v")),
		setting("bypass_cookies", engine.Text("login")), setting("response_headers", table("X", "y")))
	r.remap("map /admin/ ORIGIN/ @action=deny\nmap / ORIGIN/")
	expect(t, "allocations with the settings of an edge", testing.AllocsPerRun(500, hitLoop(r)), 0)
}

func BenchmarkHit(b *testing.B) {
	for _, lane := range []bool{true, false} {
		b.Run(fmt.Sprint("lane=", lane), func(b *testing.B) {
			hit := hitLoop(newRig(b, setting("fast_lane", engine.Bool(lane))))
			b.ReportAllocs()
			for b.Loop() {
				hit()
			}
		})
	}
}

// BenchmarkMiss asks for a new URL each time, of an origin that costs next to nothing.
func BenchmarkMiss(b *testing.B) {
	for _, admit := range []bool{false, true} {
		b.Run(fmt.Sprint("stored=", admit), func(b *testing.B) {
			r := newRig(b)
			if !admit {
				r.hook(engine.Hooks{Admit: func(*engine.Request) engine.Vote { return engine.Reject("cold") }})
			}
			answer := []byte("HTTP/1.1 200 OK\r\nServer: test\r\nDate: " + r.date(0) + "\r\nContent-Type: text/plain\r\nContent-Length: 1024\r\n" +
				"Connection: keep-alive\r\nCache-Control: max-age=60\r\n\r\n" + numbered(1023) + "!")
			r.handle(func(w http.ResponseWriter, _ *http.Request) {
				conn, _, err := w.(http.Hijacker).Hijack()
				for request := make([]byte, 4096); err == nil; _, err = conn.Read(request) {
					_, _ = conn.Write(answer)
				}
				_ = conn.Close()
			})
			client, head := r.dial(), []byte(nil)
			r.must(client.SetDeadline(time.Time{}))
			before, after, _ := strings.Cut(browserHead, "?v=1")
			b.ReportAllocs()
			for i := int64(0); b.Loop(); i++ {
				head = append(strconv.AppendInt(append(head[:0], before...), i, 10), after...)
				_, err := client.Write(head)
				r.must(err)
				_, err = client.reader.ReadSlice('!')
				r.must(err)
			}
		})
	}
}
