package http

import (
	"bytes"
	"fmt"
	"io"
	"maps"
	"net/http"
	"slices"
	"testing"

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
	r.answer(200, numbered(1024), "Cache-Control: max-age=60", "Vary: Accept-Encoding, Cookie")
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
