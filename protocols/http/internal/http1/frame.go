// Package http1 reads the syntax of HTTP/1: where a message ends, and what a plain head says.
package http1

import (
	"bytes"
	"net/http"
	"strconv"
)

// MaxHeadSize bounds the head of a request or a response.
const MaxHeadSize = 64 << 10

// Frame says where an HTTP/1 request ends.
type Frame struct {
	// Size counts head and body. It is -1 if only net/http can find the end, as of a chunked
	// body; the connection then closes after the response.
	Size int64
	// Fault is why the request is refused with Status, if it is.
	Fault  string
	Status int
	// HTTP2 is set for the preface of HTTP/2 without TLS.
	HTTP2 bool
}

// Unbounded reports whether the end of the request is not known from its head.
func (f Frame) Unbounded() bool { return f.Size < 0 }

func malformed(why string) Frame { return Frame{Size: -1, Status: http.StatusBadRequest, Fault: why} }

// OversizedHead refuses a head longer than MaxHeadSize.
func OversizedHead() Frame {
	return Frame{Size: -1, Status: http.StatusRequestHeaderFieldsTooLarge, Fault: "the head of the request is too large"}
}

// HeadSize returns the length of the head, with its empty line, or -1 if that has not come. The
// first searched bytes are known to hold no whole head. As in net/http, a line may end in a bare LF.
func HeadSize(input []byte, searched int) int {
	for at := max(searched-2, 0); ; {
		end := bytes.IndexByte(input[at:], '\n')
		if end < 0 {
			return -1
		}
		at += end + 1
		switch rest := input[at:]; {
		case len(rest) > 0 && rest[0] == '\n':
			return at + 1
		case len(rest) > 1 && rest[0] == '\r' && rest[1] == '\n':
			return at + 2
		}
	}
}

// FrameOf refuses the heads that two servers could frame differently, where net/http would choose one reading.
func FrameOf(head []byte) Frame {
	requestLine, fields, _ := bytes.Cut(head, []byte("\n"))
	if string(head) == "PRI * HTTP/2.0\r\n\r\n" {
		return Frame{Size: -1, HTTP2: true}
	}
	var length uint64
	var lengths, encodings int
	for line := range bytes.Lines(fields) {
		name, value, _ := bytes.Cut(line, []byte(":"))
		switch {
		case line[0] == ' ' || line[0] == '\t':
			return malformed("a field is folded over several lines")
		case bytes.EqualFold(name, []byte("Transfer-Encoding")):
			encodings++
		case bytes.EqualFold(name, []byte("Content-Length")):
			var err error
			if length, err = strconv.ParseUint(string(bytes.Trim(value, " \t\r\n")), 10, 62); err != nil {
				return malformed("Content-Length is not a number")
			}
			lengths++
		}
	}
	switch {
	case lengths+encodings > 1:
		return malformed("the request has more than one Content-Length or Transfer-Encoding")
	case encodings == 0:
		return Frame{Size: int64(len(head)) + int64(length)}
	case !bytes.HasSuffix(bytes.TrimSuffix(requestLine, []byte("\r")), []byte(" HTTP/1.1")):
		return malformed("Transfer-Encoding needs HTTP/1.1")
	}
	return Frame{Size: -1}
}
