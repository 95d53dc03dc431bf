package http1

import (
	"net/http"
	"strings"
	"unsafe"

	"golang.org/x/net/http/httpguts"

	"github.com/hearthcache/hearth/protocols/http/internal/field"
)

const maxFields = 48

// RequestHead is the head of a request that is plain enough for the lane. It accepts only what
// net/http accepts, and reads it the same way; a fuzz test holds the two together.
type RequestHead struct {
	Method, Target, Host string
	// text is the whole head, of which Target, Host and the fields are views.
	text  string
	count int
	// lengths has a bit for the length of each name, which settles most searches at once.
	lengths uint64
	fields  [maxFields]fieldLine
}

type fieldLine struct{ name, value string }

// Parse reports whether the head, which ends at its first empty line, is an HTTP/1.1 GET or HEAD
// with nothing unusual about it.
func (h *RequestHead) Parse(head string) bool {
	line, rest, ok := cutLine(head)
	if !ok || !h.parseRequestLine(line) {
		return false
	}
	h.text, h.Host, h.count, h.lengths = head, "", 0, 0
	for rest != "\r\n" {
		if line, rest, ok = cutLine(rest); !ok {
			return false
		}
		name, value, ok := strings.Cut(line, ":")
		if !ok || !httpguts.ValidHeaderFieldName(name) || !httpguts.ValidHeaderFieldValue(value) || !h.add(name, field.Trim(value)) {
			return false
		}
	}
	return h.Host != ""
}

// CloneInto makes twin the same head, with text of its own.
func (h *RequestHead) CloneInto(twin *RequestHead) {
	text, start := strings.Clone(h.text), uintptr(unsafe.Pointer(unsafe.StringData(h.text)))
	moved := func(view string) string {
		if view == "" {
			return ""
		}
		return text[uintptr(unsafe.Pointer(unsafe.StringData(view)))-start:][:len(view)]
	}
	twin.Method, twin.Target, twin.Host = h.Method, moved(h.Target), moved(h.Host)
	twin.text, twin.count, twin.lengths = text, h.count, h.lengths
	for i, f := range h.fields[:h.count] {
		twin.fields[i] = fieldLine{moved(f.name), moved(f.value)}
	}
}

func cutLine(text string) (line, rest string, ok bool) {
	end := strings.IndexByte(text, '\n')
	if end < 1 || text[end-1] != '\r' {
		return "", "", false
	}
	return text[:end-1], text[end+1:], true
}

func (h *RequestHead) parseRequestLine(line string) bool {
	line, current := strings.CutSuffix(line, " HTTP/1.1")
	method, target, _ := strings.Cut(line, " ")
	switch h.Target = target; method {
	case http.MethodGet:
		h.Method = http.MethodGet
	case http.MethodHead:
		h.Method = http.MethodHead
	default:
		return false
	}
	inQuery := false
	for i := range len(target) {
		switch c := target[i]; {
		case c <= ' ' || c > '~':
			return false
		case c == '?':
			inQuery = true
		case c == '%' && !inQuery && (i+2 >= len(target) || !isHex(target[i+1]) || !isHex(target[i+2])):
			return false
		}
	}
	return current && strings.HasPrefix(target, "/")
}

func isHex(c byte) bool { return '0' <= c && c <= '9' || 'a' <= c|0x20 && c|0x20 <= 'f' }

// add reports false for a field that the lane leaves to net/http.
func (h *RequestHead) add(name, value string) bool {
	is := func(other string) bool { return len(name) == len(other) && strings.EqualFold(name, other) }
	switch {
	case is("Host"):
		first := h.Host == ""
		h.Host = value
		return first && value != "" && httpguts.ValidHostHeader(value)
	case is("Connection") && !strings.EqualFold(value, "keep-alive"),
		is("Pragma") && value == "no-cache", // net/http would add a Cache-Control
		is("Content-Length"), is("Transfer-Encoding"), is("Trailer"), is("Expect"), is("Upgrade"),
		h.count == maxFields:
		return false
	}
	h.fields[h.count] = fieldLine{name, value}
	h.count++
	h.lengths |= 1 << (len(name) % 64)
	return true
}

// Field returns all the lines of a field as one list. It allocates only for a field of several lines.
func (h *RequestHead) Field(name string) (value string, present bool) {
	if h.lengths&(1<<(len(name)%64)) == 0 {
		return "", false
	}
	for _, f := range h.fields[:h.count] {
		switch {
		case len(f.name) != len(name) || !strings.EqualFold(f.name, name):
		case present:
			value += field.Separator(name) + f.value
		default:
			value, present = f.value, true
		}
	}
	return value, present
}

// AddTo adds the fields, but for Host, to a header as net/http would. Its strings are views of the head.
func (h *RequestHead) AddTo(header http.Header) {
	values := make([]string, h.count)
	for i, f := range h.fields[:h.count] {
		values[i] = f.value
		addLine(header, f.name, values[i:i+1:i+1])
	}
}

// addLine takes over line, which has one value, if the field is new.
func addLine(header http.Header, name string, line []string) {
	name = http.CanonicalHeaderKey(name)
	if earlier := header[name]; earlier != nil {
		line = append(earlier, line...)
	}
	header[name] = line
}
