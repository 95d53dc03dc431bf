package http

import (
	"bytes"
	"net/http"
	"strconv"
)

// frame says where an HTTP/1 request ends.
type frame struct {
	// size counts head and body. It is -1 if only net/http can find the end, as of a chunked
	// body; the connection then closes after the response.
	size int64
	// fault is why the request is refused with status, if it is.
	fault  string
	status int
	// http2 is set for the preface of HTTP/2 without TLS.
	http2 bool
}

func (f frame) unbounded() bool { return f.size < 0 }

func malformed(why string) frame { return frame{size: -1, status: http.StatusBadRequest, fault: why} }

func oversizedHead() frame {
	return frame{size: -1, status: http.StatusRequestHeaderFieldsTooLarge, fault: "the head of the request is too large"}
}

// headSize returns the length of the head, with its empty line, or -1 if that has not come. The
// first searched bytes are known to hold no whole head. As in net/http, a line may end in a bare LF.
func headSize(input []byte, searched int) int {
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

// frameOf refuses the heads that two servers could frame differently, where net/http would choose one reading.
func frameOf(head []byte) frame {
	requestLine, fields, _ := bytes.Cut(head, []byte("\n"))
	if string(head) == "PRI * HTTP/2.0\r\n\r\n" {
		return frame{size: -1, http2: true}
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
		return frame{size: int64(len(head)) + int64(length)}
	case !bytes.HasSuffix(bytes.TrimSuffix(requestLine, []byte("\r")), []byte(" HTTP/1.1")):
		return malformed("Transfer-Encoding needs HTTP/1.1")
	}
	return frame{size: -1}
}
