package http

import (
	"bufio"
	"bytes"
	"fmt"
	"io"
	"maps"
	"net/http"
	"slices"
	"strings"
	"testing"

	"golang.org/x/net/http/httpguts"

	"github.com/hearthcache/hearth/engine"
	"github.com/hearthcache/hearth/protocols/http/internal/field"
)

const browserHead = "GET /a/b.css?v=1 HTTP/1.1\r\nHost: a.test\r\nConnection: keep-alive\r\nUser-Agent: Mozilla/5.0 (X11, Linux)\r\n" +
	"Accept: text/css,*/*;q=0.1\r\nAccept-Encoding: gzip, br\r\nCookie: id=1\r\nCache-Control: max-age=600\r\n\r\n"

func addHeads(f *testing.F) {
	for _, head := range []string{
		browserHead,
		"HEAD /%41?%zz HTTP/1.1|host:a:80|x: 1|X:\t2 |Y:||",
		"GET //a#b HTTP/1.1|Host: [::1]|Pragma: no-cache||",
		"GET / HTTP/1.1|Host: a|Connection: close||",
		"GET / HTTP/1.1|Host: a|X: 1| 2||",
		"GET / HTTP/1.1\nHost: a\n\nrest",
		"POST / HTTP/1.1|Host: a|Content-Length: 02 ||abGET",
		"POST / HTTP/1.1|Host: a|Transfer-Encoding: chunked||0||",
		"GET / HTTP/1.1|Host: a|Content-Length: 1|Trailer: X||a",
	} {
		f.Add(strings.ReplaceAll(head, "|", "\r\n"))
	}
}

// readWithNetHTTP also returns how many bytes the request, with its body, took.
func readWithNetHTTP(input string) (*http.Request, int, error) {
	source := strings.NewReader(input)
	buffered := bufio.NewReader(source)
	request, err := http.ReadRequest(buffered)
	if err == nil {
		_, err = io.Copy(io.Discard, request.Body)
	}
	return request, len(input) - source.Len() - buffered.Buffered(), err
}

func FuzzLaneReadsAsNetHTTP(f *testing.F) {
	addHeads(f)
	f.Fuzz(expectLaneReadsAsNetHTTP)
}

func expectLaneReadsAsNetHTTP(t *testing.T, input string) {
	var lane laneHead
	size := headSize([]byte(input), 0)
	if size < 0 || !lane.parse(input[:size]) {
		return
	}
	request, used, err := readWithNetHTTP(input)
	if err != nil {
		t.Fatalf("only the lane accepts it: %v", err)
	}
	expect(t, "size", size, used)
	expect(t, "frame", frameOf([]byte(input[:size])), frame{size: int64(size)})
	expect(t, "request line", lane.method+" "+lane.target+" HTTP/1.1", request.Method+" "+request.RequestURI+" "+request.Proto)
	expect(t, "host", lane.host, request.Host)
	expect(t, "closes", request.Close, false)
	lines := 0
	for name, values := range request.Header {
		value, _ := lane.field(name)
		expect(t, name, value, field.Joined(request.Header, name))
		// The server makes these checks after ReadRequest.
		expect(t, name+" is valid", httpguts.ValidHeaderFieldName(name) && httpguts.ValidHeaderFieldValue(value), true)
		lines += len(values)
	}
	expect(t, "lines", lane.count, lines)
}

func FuzzGateFramesAsNetHTTP(f *testing.F) {
	addHeads(f)
	f.Fuzz(expectGateFramesAsNetHTTP)
}

// Most random bytes are refused at once. These heads are all one small step from a good one.
func TestHeadsOneEditFromGood(t *testing.T) {
	t.Parallel()
	edits := []string{"\r\n", "\r\n\r\n", "%2", "\u212A", "\r\nHost: b", "\r\nContent-Length: 1", "\r\nTransfer-Encoding: chunked", "\r\nConnection: close"}
	for c := range 256 {
		edits = append(edits, string([]byte{byte(c)}))
	}
	for _, head := range []string{"GET /%41?b HTTP/1.1\r\nHost: a:1\r\nK: v\r\n\r\nx", "PUT / HTTP/1.1\r\nContent-Length: 1\r\n\r\nxy"} {
		for at := range len(head) {
			for _, edit := range edits {
				for _, input := range []string{head[:at] + edit + head[at:], head[:at] + edit + head[at+1:]} {
					expectLaneReadsAsNetHTTP(t, input)
					if expectGateFramesAsNetHTTP(t, input); t.Failed() {
						t.Fatalf("on %q", input)
					}
				}
			}
		}
	}
}

func expectGateFramesAsNetHTTP(t *testing.T, input string) {
	size := headSize([]byte(input), 0)
	if size < 0 {
		return
	}
	expect(t, "size when the last byte comes late", headSize([]byte(input), size-1), size)
	framed := frameOf([]byte(input[:size]))
	if request, used, err := readWithNetHTTP(input); err == nil && !framed.unbounded() {
		expect(t, "size", framed.size, int64(used))
		expect(t, "encodings", len(request.TransferEncoding), 0)
	}
}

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
