package http1

import (
	"bufio"
	"io"
	"net/http"
	"strings"
	"testing"
	"testing/iotest"

	"github.com/hearthcache/hearth/protocols/http/internal/field"
)

// FuzzResponseReadsAsNetHTTP holds that a response after which the connection would be reused
// ends, and reads, as net/http has it, however the bytes arrive.
func FuzzResponseReadsAsNetHTTP(f *testing.F) {
	for _, response := range []string{
		"HTTP/1.1 200 OK|Content-Length: 2|x: 1|X:2 ||okHTTP", "HTTP/1.0 404|Connection: keep-alive|Content-Length: 0||",
		"HTTP/1.1 200 OK|Transfer-Encoding: chunked||1;a|o|01|k|0|X: 1||rest", "HTTP/1.1 304 x|Content-Length: 9||", "HTTP/1.1 200 OK\nX : 1\n 2\n\nbody",
	} {
		f.Add(strings.ReplaceAll(response, "|", "\r\n"))
	}
	f.Fuzz(func(t *testing.T, input string) {
		ours, body, rest, err := readWhole(strings.NewReader(input))
		_, slowBody, _, slowErr := readWhole(iotest.OneByteReader(strings.NewReader(input)))
		expect(t, "fails a byte at a time", slowErr != nil, err != nil)
		if err != nil {
			return
		}
		expect(t, "body a byte at a time", slowBody, body)
		from := bufio.NewReader(strings.NewReader(input))
		theirs, err := http.ReadResponse(from, nil)
		if ours.Close || err != nil {
			return
		}
		theirBody, err := io.ReadAll(theirs.Body)
		if err != nil { // it is stricter about the size of extensions and trailers
			return
		}
		theirRest, _ := io.ReadAll(from)
		expect(t, "status", ours.StatusCode, theirs.StatusCode)
		expect(t, "body", body, string(theirBody))
		expect(t, "rest", rest, string(theirRest))
		expect(t, "X", field.Joined(ours.Header, "X"), field.Joined(theirs.Header, "X"))
	})
}

func readWhole(input io.Reader) (response *http.Response, body, rest string, err error) {
	from, response := bufio.NewReader(input), &http.Response{}
	framing, err := ReadResponse(from, http.MethodGet, response)
	if err != nil {
		return nil, "", "", err
	}
	var text strings.Builder
	switch framing {
	case NoBody:
	case Sized:
		_, err = io.CopyN(&text, from, response.ContentLength)
	case Chunked:
		chunks := NewChunkReader(from)
		_, err = io.Copy(&text, chunks)
		response.Close = response.Close || chunks.Irregular
	case UntilClose:
		_, err = io.Copy(&text, from)
	}
	after, _ := io.ReadAll(from)
	return response, text.String(), string(after), err
}
