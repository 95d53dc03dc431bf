package http1

import (
	"bufio"
	"errors"
	"fmt"
	"io"
	"net/http"
	"slices"
	"strconv"
	"strings"

	"golang.org/x/net/http/httpguts"

	"github.com/hearthcache/hearth/protocols/http/internal/field"
)

// Errors in a response's syntax.
var (
	errHeadTooLarge = errors.New("the head of the response is too large")
	errStatusLine   = errors.New("the response has no HTTP/1 status line")
	errLength       = errors.New("the response has a Content-Length that is not one number")
	errCoding       = errors.New("the response has a Transfer-Encoding other than HTTP/1.1's chunked")
)

// Framing says how the body of a response ends.
type Framing uint8

// The framings.
const (
	NoBody Framing = iota
	// Sized is a body of the response's ContentLength.
	Sized
	Chunked
	UntilClose
)

// ReadResponse reads the head of the response to a method, into the Header of response if it has one. Close is
// set if the origin will close the connection, and also if anything about the head leaves doubt
// where the next response would begin.
func ReadResponse(from *bufio.Reader, method string, response *http.Response) (Framing, error) {
	head, err := readHead(from)
	if err != nil {
		return NoBody, err
	}
	line, fields, _ := strings.Cut(head, "\n")
	*response = http.Response{ContentLength: -1, Header: response.Header}
	if clear(response.Header); response.Header == nil {
		response.Header = http.Header{}
	}
	if !parseStatusLine(strings.TrimSuffix(line, "\r"), response) {
		return NoBody, errStatusLine
	}
	if response.Close, err = parseFields(fields, response.Header); err != nil {
		return NoBody, err
	}
	connection := field.Joined(response.Header, "Connection")
	if field.Has(connection, "close") || response.ProtoMinor == 0 && !field.Has(connection, "keep-alive") {
		response.Close = true
	}
	return frameResponse(method, response)
}

// readHead returns all up to and with the first empty line that follows another line.
func readHead(from *bufio.Reader) (string, error) {
	var head []byte
	for len(head) <= MaxHeadSize {
		if _, err := from.Peek(1); err != nil {
			if len(head) > 0 && errors.Is(err, io.EOF) {
				err = io.ErrUnexpectedEOF
			}
			return "", err
		}
		arrived, _ := from.Peek(from.Buffered())
		searched, input := len(head), arrived
		if searched > 0 {
			head = append(head, arrived...)
			input = head
		}
		if size := HeadSize(input, searched); size > MaxHeadSize {
			break
		} else if size >= 0 {
			text := string(input[:size])
			_, err := from.Discard(size - searched)
			return text, err
		}
		if searched == 0 {
			head = slices.Clone(arrived)
		}
		_, _ = from.Discard(len(arrived)) // they are buffered
	}
	return "", errHeadTooLarge
}

func parseStatusLine(line string, response *http.Response) bool {
	proto, status, _ := strings.Cut(line, " ")
	status = strings.TrimLeft(status, " ")
	digits, _, _ := strings.Cut(status, " ")
	code, err := strconv.ParseUint(digits, 10, 10)
	major, minor, valid := http.ParseHTTPVersion(proto)
	response.Proto, response.ProtoMajor, response.ProtoMinor = proto, major, minor
	response.Status, response.StatusCode = status, int(code)
	return valid && major == 1 && err == nil && len(digits) == 3 && code >= 100
}

// parseFields reads lines up to an empty one. As RFC 9112, 5, asks of a proxy, it joins a folded
// line and removes space before a colon. Such a head is irregular.
func parseFields(text string, header http.Header) (irregular bool, err error) {
	values := make([]string, 0, strings.Count(text, "\n"))
	for {
		var line string
		line, text, _ = strings.Cut(text, "\n")
		if line = strings.TrimSuffix(line, "\r"); line == "" {
			return irregular, nil
		}
		if isFolded(text) {
			line, text = unfold(line, text)
			irregular = true
		}
		name, value, found := strings.Cut(line, ":")
		valid := httpguts.ValidHeaderFieldName(name)
		if !valid {
			name, irregular = strings.TrimRight(name, " \t"), true
			valid = httpguts.ValidHeaderFieldName(name)
		}
		switch {
		case !found, isFolded(line), !httpguts.ValidHeaderFieldValue(value),
			!valid && !httpguts.ValidHeaderFieldName(strings.ReplaceAll(name, " ", "")):
			return true, fmt.Errorf("the response has a malformed field, %.40q", line)
		case !valid: // a name of several words, which no client could be sent
			continue
		}
		values = append(values, field.Trim(value))
		addLine(header, name, slices.Clip(values[len(values)-1:]))
	}
}

func isFolded(line string) bool { return line != "" && (line[0] == ' ' || line[0] == '\t') }

func unfold(line, text string) (whole, rest string) {
	parts := []string{strings.TrimRight(line, " \t")}
	for isFolded(text) {
		line, text, _ = strings.Cut(text, "\n")
		parts = append(parts, field.Trim(strings.TrimSuffix(line, "\r")))
	}
	return strings.Join(parts, " "), text
}

// frameResponse follows RFC 9112, 6.3.
func frameResponse(method string, response *http.Response) (Framing, error) {
	header, status := response.Header, response.StatusCode
	codings, coded := header["Transfer-Encoding"]
	chunked := len(codings) == 1 && strings.EqualFold(codings[0], "chunked")
	if coded && (response.ProtoMinor == 0 || !chunked && namesCoding(field.Joined(header, "Transfer-Encoding"))) {
		return NoBody, errCoding
	}
	if err := readLength(response); err != nil {
		return NoBody, err
	}
	if coded && response.ContentLength >= 0 {
		delete(header, "Content-Length")
		response.ContentLength, response.Close = -1, true
	}
	switch {
	case status < http.StatusOK, status == http.StatusNoContent:
		// An origin that announces a body here may also send it.
		response.Close, response.ContentLength = response.Close || coded || response.ContentLength > 0, 0
		delete(header, "Content-Length")
	case status == http.StatusNotModified:
		response.ContentLength = 0
	case method == http.MethodHead, response.ContentLength == 0:
	case chunked:
		return Chunked, nil
	case response.ContentLength > 0:
		return Sized, nil
	default:
		response.Close = true
		return UntilClose, nil
	}
	return NoBody, nil
}

// namesCoding reports whether a Transfer-Encoding has any real coding. Some origins put other words
// there, such as MIME's "binary", in front of a body that is as it seems and ends with the connection.
func namesCoding(list string) bool {
	return slices.ContainsFunc([]string{"chunked", "gzip", "deflate", "compress", "br", "zstd"}, func(coding string) bool {
		return strings.Contains(strings.ToLower(list), coding)
	})
}

// readLength accepts a number that is repeated, but then trusts the connection no further.
func readLength(response *http.Response) error {
	lines := response.Header["Content-Length"]
	if lines == nil {
		return nil
	}
	first, rest, repeated := strings.Cut(strings.Join(lines, ","), ",")
	first = field.Trim(first)
	length, err := strconv.ParseUint(first, 10, 62)
	if err != nil {
		return errLength
	}
	if response.ContentLength = int64(length); !repeated {
		return nil
	}
	for other := range strings.SplitSeq(rest, ",") {
		if field.Trim(other) != first {
			return errLength
		}
	}
	response.Header["Content-Length"], response.Close = []string{first}, true
	return nil
}
