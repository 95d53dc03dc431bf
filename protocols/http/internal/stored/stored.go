// Package stored is the form in which a response's head is kept in an entry's value:
//
//	version, flags                          1 byte each
//	stale-while-revalidate, stale-if-error  4 bytes each, in seconds
//	length of the wire part                 4 bytes
//	length of the entry's body              8 bytes
//	wire part     the status line and fields as HTTP/1.1 sends them, without Age or the empty line
//	hidden part   fields in the same form that clients do not see in the head; the names
//	              of those from the trailer start with "Trailer:"
//
// Numbers are big-endian. Entries come back from disk and from other nodes, so Open checks them.
package stored

import (
	"bytes"
	"encoding/binary"
	"maps"
	"net/http"
	"slices"
	"strconv"
	"strings"
	"time"
	"unsafe"

	"golang.org/x/net/http/httpguts"

	"github.com/hearthcache/hearth/protocols/http/internal/field"
	"github.com/hearthcache/hearth/protocols/http/internal/http1"
)

const (
	version    = 1
	prefixSize = 22
	statusAt   = len("HTTP/1.1 ")
)

// Flags are what a hit needs to know without reading the fields.
type Flags uint8

// The flags.
const (
	Immutable Flags = 1 << iota
	// Located is set if there is a Location or a Content-Location.
	Located
	// Anonymous is set if the origin did not state the response's lifetime. It then answers no
	// request that has credentials or cookies.
	Anonymous
	// HasTrailer is set if Trailer returns anything.
	HasTrailer
	// Credentialed is set if the origin has shared the response with a request that had credentials or cookies.
	Credentialed
	// Edited is set if a hook changed the response, so that the origin's 304 would not describe it.
	Edited
	// SharedMaxAge is set if the lifetime is from s-maxage. Only the origin or the operator can then allow a stale answer.
	SharedMaxAge
)

// Terms are the conditions on reusing a response.
type Terms struct {
	Flags                              Flags
	StaleWhileRevalidate, StaleIfError time.Duration
}

// Head is a view of an entry's value.
type Head struct {
	Terms
	Status int
	// Sliced is set if the body is not in the entry: see SlicesOf.
	Sliced bool
	// Wire is ready to send.
	Wire   []byte
	hidden []byte
}

// Hidden reports whether a field is addressed to this cache and goes no further.
func Hidden(name string) bool { return name == "Surrogate-Key" || name == "Surrogate-Control" }

// Encode returns the value for a response with a body of the given length.
func Encode(status int, header http.Header, length int64, terms Terms) []byte {
	if len(header["Location"])+len(header["Content-Location"]) > 0 {
		terms.Flags |= Located
	}
	value := append(make([]byte, 0, 512), version, byte(terms.Flags))
	value = binary.BigEndian.AppendUint32(value, uint32(terms.StaleWhileRevalidate/time.Second))
	value = binary.BigEndian.AppendUint32(value, uint32(terms.StaleIfError/time.Second))
	value = binary.BigEndian.AppendUint64(append(value, 0, 0, 0, 0), uint64(length))

	value = http1.AppendStatusLine(value, status)
	var hidden []byte
	for _, name := range slices.Sorted(maps.Keys(header)) {
		switch {
		case name == "Age", name == "Content-Length", name == "Trailer", !httpguts.ValidHeaderFieldName(name):
		case Hidden(name):
			hidden = appendField(hidden, name, header[name]...)
		default:
			value = appendField(value, name, header[name]...)
		}
	}
	if status != http.StatusNoContent {
		value = appendField(value, "Content-Length", strconv.FormatInt(length, 10))
	}
	binary.BigEndian.PutUint32(value[10:], uint32(len(value)-prefixSize))
	return append(value, hidden...)
}

func appendField(dst []byte, name string, values ...string) []byte {
	for _, value := range values {
		if httpguts.ValidHeaderFieldValue(value) {
			dst = append(append(append(append(dst, name...), ": "...), value...), "\r\n"...)
		}
	}
	return dst
}

// Open reads a value without allocating, and reports whether it is sound and belongs to the body.
func Open(value, body []byte) (Head, bool) {
	sliced := isSliced(value, body)
	if sliced {
		value = value[:len(value)-slicesSize]
	} else if len(value) < prefixSize || value[0] != version || binary.BigEndian.Uint64(value[14:]) != uint64(len(body)) {
		return Head{}, false
	}
	rest, size := value[prefixSize:], uint64(binary.BigEndian.Uint32(value[10:]))
	if size > uint64(len(rest)) || size < uint64(len("HTTP/1.1 200 \r\n")) {
		return Head{}, false
	}
	head := Head{Sliced: sliced, Wire: rest[:size], hidden: rest[size:], Terms: Terms{
		Flags:                Flags(value[1]),
		StaleWhileRevalidate: time.Duration(binary.BigEndian.Uint32(value[2:])) * time.Second,
		StaleIfError:         time.Duration(binary.BigEndian.Uint32(value[6:])) * time.Second,
	}}
	for _, digit := range head.Wire[statusAt : statusAt+3] {
		if digit < '0' || digit > '9' {
			return Head{}, false
		}
		head.Status = head.Status*10 + int(digit-'0')
	}
	return head, head.Status >= http.StatusOK && string(head.Wire[:statusAt]) == "HTTP/1.1 " && string(head.Wire[size-2:]) == "\r\n"
}

// Header returns a new copy of the fields, the hidden ones included.
func (h Head) Header() http.Header {
	header := make(http.Header, 12)
	_, fields, _ := bytes.Cut(h.Wire, []byte("\r\n"))
	for line := range strings.SplitSeq(string(fields)+string(h.hidden), "\r\n") {
		if name, value, ok := strings.Cut(line, ": "); ok && !strings.HasPrefix(name, http.TrailerPrefix) {
			header[name] = append(header[name], value)
		}
	}
	return header
}

// Values returns the lines of a field in the wire part, given by its canonical name.
func (h Head) Values(name string) (values []string) {
	for line := range bytes.Lines(h.Wire) {
		if len(line) >= len(name)+len(": \r\n") && line[len(name)] == ':' && string(line[:len(name)]) == name {
			values = append(values, string(line[len(name)+2:len(line)-2]))
		}
	}
	return values
}

// AppendEdited appends the wire part with a status and changes to its fields.
func (h Head) AppendEdited(dst []byte, status int, edits field.Edits) []byte {
	_, fields, _ := bytes.Cut(h.Wire, []byte("\r\n"))
	dst = http1.AppendStatusLine(dst, status)
	for line := range bytes.Lines(fields) {
		if !slices.ContainsFunc(edits, func(edit field.Edit) bool {
			return len(line) > len(edit.Name) && line[len(edit.Name)] == ':' && string(line[:len(edit.Name)]) == edit.Name
		}) {
			dst = append(dst, line...)
		}
	}
	return AppendEdits(dst, edits)
}

// MayHave reports false only if the head has none of the edited fields, so that AppendEdits is enough.
func (h Head) MayHave(edits field.Edits) bool {
	wire := unsafe.String(unsafe.SliceData(h.Wire), len(h.Wire))
	return slices.ContainsFunc(edits, func(edit field.Edit) bool { return strings.Contains(wire, edit.Name) })
}

// AppendEdits appends the lines that the edits set.
func AppendEdits(dst []byte, edits field.Edits) []byte {
	for _, edit := range edits {
		dst = http1.AppendField(dst, edit.Name, edit.Values...)
	}
	return dst
}

// ClearFlags changes a value that is not stored yet.
func ClearFlags(value []byte, flags Flags) { value[1] &^= byte(flags) }

// WithTrailer adds a trailer to a value that Encode returned.
func WithTrailer(value []byte, trailer http.Header) []byte {
	for _, name := range slices.Sorted(maps.Keys(trailer)) {
		value[1] |= byte(HasTrailer)
		value = appendField(value, http.TrailerPrefix+name, trailer[name]...)
	}
	return value
}

// Trailer returns a new copy of the trailer, or nil.
func (h Head) Trailer() (trailer http.Header) {
	if h.Flags&HasTrailer == 0 {
		return nil
	}
	trailer = http.Header{}
	for line := range strings.SplitSeq(string(h.hidden), "\r\n") {
		if line, trails := strings.CutPrefix(line, http.TrailerPrefix); trails {
			name, value, _ := strings.Cut(line, ": ")
			trailer[name] = append(trailer[name], value)
		}
	}
	return trailer
}
