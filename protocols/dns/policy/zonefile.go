package policy

import (
	"bytes"
	"errors"
	"fmt"
	"math"
)

// maxZoneEntry bounds a record that runs over several lines.
const maxZoneEntry = 1 << 18

// zoneScanner splits a zone file into entries of words. The library's parser
// takes several times as long, and stops at the first bad line.
type zoneScanner struct {
	// text holds the entry's words, and ends where each of them ends.
	text  []byte
	ends  []int
	depth int
	// line is where the entry began; indented entries have the owner of the one before.
	line     int
	indented bool
}

// scan takes one line, and reports whether that completes an entry.
func (z *zoneScanner) scan(number int, line []byte) (complete bool, err error) {
	if z.depth == 0 {
		z.text, z.ends, z.line = z.text[:0], z.ends[:0], number
		z.indented = len(line) > 0 && isBlank(line[0])
		if bytes.HasPrefix(bytes.TrimSpace(line), []byte("#")) { // not a comment by the standard, but lists have them
			return false, nil
		}
	}
	for at := 0; at < len(line) && line[at] != ';' && err == nil; {
		switch c := line[at]; {
		case isBlank(c):
			at++
		case c == '(':
			z.depth, at = z.depth+1, at+1
		case c == ')':
			if z.depth, at = z.depth-1, at+1; z.depth < 0 {
				err = errors.New("a ')' has no '('")
			}
		default:
			var word []byte
			word, err = firstWord(line[at:])
			z.text, at = append(z.text, word...), at+len(word)
			z.ends = append(z.ends, len(z.text))
		}
	}
	if len(z.text) > maxZoneEntry {
		err = errors.New("the record is too long, or a '(' is never closed")
	}
	if err != nil {
		z.depth = 0
	}
	return err == nil && z.depth == 0 && len(z.ends) > 0, err
}

func isBlank(c byte) bool { return c == ' ' || c == '\t' }

func firstWord(text []byte) ([]byte, error) {
	quoted := false
	for at := 0; at < len(text); at++ {
		switch c := text[at]; {
		case c == '\\':
			at++
		case c == '"':
			quoted = !quoted
		case !quoted && (isBlank(c) || c == ';' || c == '(' || c == ')'):
			return text[:at], nil
		}
	}
	if quoted {
		return text, errors.New("a quotation mark is never closed")
	}
	return text, nil
}

// words appends the words of a complete entry.
func (z *zoneScanner) words(dst [][]byte) [][]byte {
	start := 0
	for _, end := range z.ends {
		dst, start = append(dst, z.text[start:end]), end
	}
	return dst
}

// parseTTL reads seconds, or a span such as 1h30m.
func parseTTL(word []byte) (uint32, error) {
	units := [...]int64{1, 60, 3600, 86400, 604800}
	var total, number int64
	for i, c := range word {
		unit := bytes.IndexByte([]byte("smhdw"), c|('a'-'A'))
		switch {
		case c >= '0' && c <= '9':
			number = 10*number + int64(c-'0')
		case unit >= 0 && i > 0:
			total, number = total+number*units[unit], 0
		default:
			total = math.MaxUint32
		}
		if total+number > math.MaxInt32 {
			return 0, fmt.Errorf("%.100q is not a TTL", word)
		}
	}
	return uint32(total + number), nil
}
