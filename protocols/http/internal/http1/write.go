package http1

import (
	"net/http"
	"strconv"
	"strings"

	"golang.org/x/net/http/httpguts"
)

// AppendField appends a line for each value. A value with a line break would start another field,
// so it is left out, whatever let it get this far.
func AppendField(dst []byte, name string, values ...string) []byte {
	for _, value := range values {
		if strings.IndexByte(value, '\n') < 0 && strings.IndexByte(value, '\r') < 0 {
			dst = append(append(append(append(dst, name...), ": "...), value...), "\r\n"...)
		}
	}
	return dst
}

// ValidRequestLine reports whether a method and a target would each be read back as one word.
func ValidRequestLine(method, target string) bool {
	for i := range len(target) {
		if target[i] <= ' ' || target[i] == 0x7F {
			return false
		}
	}
	return httpguts.ValidHeaderFieldName(method) && strings.HasPrefix(target, "/")
}

// AppendStatusLine appends the first line of an HTTP/1.1 response, as net/http words it.
func AppendStatusLine(dst []byte, status int) []byte {
	dst = append(strconv.AppendInt(append(dst, "HTTP/1.1 "...), int64(status), 10), ' ')
	if text := http.StatusText(status); text != "" {
		return append(append(dst, text...), "\r\n"...)
	}
	return append(strconv.AppendInt(append(dst, "status code "...), int64(status), 10), "\r\n"...)
}

// AppendChunk appends data, which must not be empty, as one chunk.
func AppendChunk(dst, data []byte) []byte {
	dst = append(strconv.AppendInt(dst, int64(len(data)), 16), "\r\n"...)
	return append(append(dst, data...), "\r\n"...)
}

// AppendLastChunk ends a chunked body.
func AppendLastChunk(dst []byte, trailer http.Header) []byte {
	dst = append(dst, "0\r\n"...)
	for name, values := range trailer {
		if httpguts.ValidHeaderFieldName(name) && httpguts.ValidTrailerHeader(name) {
			dst = AppendField(dst, name, values...)
		}
	}
	return append(dst, "\r\n"...)
}

// AllowsBody reports whether a response with the status can have a body.
func AllowsBody(status int) bool {
	return status >= http.StatusOK && status != http.StatusNoContent && status != http.StatusNotModified
}
