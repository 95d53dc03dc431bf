package wire

import (
	"encoding/binary"
	"errors"
	"fmt"
	"strconv"
	"strings"
	"unicode/utf8"

	"github.com/miekg/dns"
	"golang.org/x/net/idna"
)

// MaxName is the length of the longest name, in wire format.
const MaxName = 255

const maxLabel = 63

// Name is a domain name in wire format: lower case, uncompressed, with its final zero.
type Name []byte

// ParseName reads a name as people write it, with or without the final dot.
func ParseName(text string) (Name, error) {
	return AppendName(nil, []byte(strings.TrimSpace(text)))
}

// AppendName is ParseName into a buffer. An international name becomes its xn-- form.
func AppendName(dst, text []byte) (Name, error) {
	name, err := appendLabels(dst, text)
	if errors.Is(err, errNotASCII) {
		var ascii string
		if ascii, err = idna.New(idna.MapForLookup(), idna.StrictDomainName(false)).ToASCII(string(text)); err == nil {
			name, err = appendLabels(dst, []byte(ascii))
		}
	}
	if err != nil {
		return nil, fmt.Errorf("%.300q is not a domain name: %w", text, err)
	}
	return name, nil
}

var errNotASCII = errors.New("it is not ASCII")

func appendLabels(dst, text []byte) ([]byte, error) {
	if string(text) == "." {
		return append(dst, 0), nil
	}
	start, label := len(dst), len(dst)
	dst = append(dst, 0)
	for i := 0; i < len(text); i++ {
		c := text[i]
		switch {
		case c == '.' && dst[label] == 0:
			return nil, errors.New("it has an empty label")
		case c == '.':
			label, dst = len(dst), append(dst, 0)
			continue
		case c >= utf8.RuneSelf:
			return nil, errNotASCII
		case c <= ' ':
			return nil, errors.New("it has a space or a control character")
		case c == '\\':
			var width int
			if c, width = unescape(text[i+1:]); width == 0 {
				return nil, errors.New("it has a bad escape")
			}
			i += width
		}
		if dst[label]++; dst[label] > maxLabel {
			return nil, errors.New("a label is longer than 63 bytes")
		}
		dst = append(dst, lower(c))
	}
	if dst[label] != 0 {
		dst = append(dst, 0)
	}
	switch {
	case len(text) == 0:
		return nil, errors.New("it is empty")
	case len(dst)-start > MaxName:
		return nil, errors.New("it is longer than 255 bytes")
	}
	return dst, nil
}

// unescape reads what follows a backslash; a width of 0 means that it is malformed.
func unescape(text []byte) (c byte, width int) {
	switch {
	case len(text) == 0:
		return 0, 0
	case text[0] < '0' || text[0] > '9':
		return text[0], 1
	case len(text) >= 3:
		if n, err := strconv.ParseUint(string(text[:3]), 10, 8); err == nil {
			return byte(n), 3
		}
	}
	return 0, 0
}

// ReadName takes a name in wire format, with or without its final zero, or else as text.
func ReadName(text string) (Name, error) {
	if !strings.ContainsFunc(text, func(r rune) bool { return r < ' ' }) {
		return ParseName(text)
	}
	padded := append([]byte(text), 0)
	if length := NameLength(padded); length >= len(text) {
		return appendLower(nil, padded[:length]), nil
	}
	return ParseName(text)
}

// NameLength returns the length of the uncompressed name that data starts with, or 0.
func NameLength(data []byte) int {
	for at := 0; at < len(data) && at < MaxName && data[at] <= maxLabel; at += 1 + int(data[at]) {
		if data[at] == 0 {
			return at + 1
		}
	}
	return 0
}

func lower(c byte) byte {
	if c-'A' <= 'Z'-'A' {
		return c + 'a' - 'A'
	}
	return c
}

// appendLower can treat length bytes as letters, because 63 is below 'A'.
func appendLower(dst, name []byte) []byte {
	const ones = 0x0101010101010101
	for ; len(name) >= 8; name = name[8:] {
		// The top bit of each byte says that it has no such bit itself, is at least 'A', and is not above 'Z'.
		eight := binary.LittleEndian.Uint64(name)
		low := eight & (0x7F * ones)
		capitals := ^eight & (low + (0x80-'A')*ones) &^ (low + (0x7F-'Z')*ones) & (0x80 * ones)
		dst = binary.LittleEndian.AppendUint64(dst, eight|capitals>>2)
	}
	for _, c := range name {
		dst = append(dst, lower(c))
	}
	return dst
}

// String returns the name as text, with its final dot.
func (n Name) String() string {
	text, _, err := dns.UnpackDomainName(n, 0)
	if err != nil {
		return strconv.Quote(string(n))
	}
	return text
}

// IsRoot reports whether the name has no labels.
func (n Name) IsRoot() bool { return len(n) <= 1 }

// Parent drops the first label of a name that is not the root.
func (n Name) Parent() Name { return n[1+int(n[0]):] }

// Depth is the number of labels.
func (n Name) Depth() (labels int) {
	for ; !n.IsRoot(); n = n.Parent() {
		labels++
	}
	return labels
}

// Within reports whether the name is zone or lies under it.
func (n Name) Within(zone Name) bool {
	for len(n) > len(zone) {
		n = n.Parent()
	}
	return string(n) == string(zone)
}

// ParseType reads a record type such as "aaaa", "TYPE65" or "28".
func ParseType(text string) (uint16, error) {
	upper := strings.ToUpper(strings.TrimSpace(text))
	if known, ok := dns.StringToType[upper]; ok {
		return known, nil
	}
	number, err := strconv.ParseUint(strings.TrimPrefix(upper, "TYPE"), 10, 16)
	if err != nil {
		return 0, fmt.Errorf("%q is not a record type", text)
	}
	return uint16(number), nil
}
