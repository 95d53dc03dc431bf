package http1

import (
	"bufio"
	"io"
	"net/http"
	"strings"
	"testing"
	"unsafe"

	"golang.org/x/net/http/httpguts"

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
	var parsed, lane RequestHead
	buffer := []byte(input)
	size := HeadSize(buffer, 0)
	if size < 0 || !parsed.Parse(unsafe.String(&buffer[0], size)) {
		return
	}
	parsed.CloneInto(&lane)
	clear(buffer)
	request, used, err := readWithNetHTTP(input)
	if err != nil {
		t.Fatalf("only the lane accepts it: %v", err)
	}
	expect(t, "size", size, used)
	expect(t, "frame", FrameOf([]byte(input[:size])), Frame{Size: int64(size)})
	expect(t, "request line", lane.Method+" "+lane.Target+" HTTP/1.1", request.Method+" "+request.RequestURI+" "+request.Proto)
	expect(t, "host", lane.Host, request.Host)
	expect(t, "closes", request.Close, false)
	lines := 0
	for name, values := range request.Header {
		value, _ := lane.Field(name)
		expect(t, name, value, field.Joined(request.Header, name))
		// The server makes these checks after ReadRequest.
		expect(t, name+" is valid", httpguts.ValidHeaderFieldName(name) && httpguts.ValidHeaderFieldValue(value), true)
		lines += len(values)
	}
	expect(t, "lines", lane.count, lines)
}

func FuzzFramesAsNetHTTP(f *testing.F) {
	addHeads(f)
	f.Fuzz(expectFramesAsNetHTTP)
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
					if expectFramesAsNetHTTP(t, input); t.Failed() {
						t.Fatalf("on %q", input)
					}
				}
			}
		}
	}
}

func expectFramesAsNetHTTP(t *testing.T, input string) {
	size := HeadSize([]byte(input), 0)
	if size < 0 {
		return
	}
	expect(t, "size when the last byte comes late", HeadSize([]byte(input), size-1), size)
	framed := FrameOf([]byte(input[:size]))
	if request, used, err := readWithNetHTTP(input); err == nil && !framed.Unbounded() {
		expect(t, "size", framed.Size, int64(used))
		expect(t, "encodings", len(request.TransferEncoding), 0)
	}
}

func expect[T comparable](t testing.TB, what string, got, want T) {
	t.Helper()
	if got != want {
		t.Errorf("%s: got %#v, want %#v", what, got, want)
	}
}
