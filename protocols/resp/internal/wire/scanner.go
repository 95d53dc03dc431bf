package wire

import (
	"bytes"
	"errors"
	"math"
)

// ErrBadReply is a reply that is not RESP.
var ErrBadReply = errors.New("the reply is not valid RESP")

// Scanner finds where each value of a reply stream ends. It keeps none of the
// bytes, so a value of any size or depth costs no memory. An attribute counts as
// part of the value after it. The zero value is ready for use.
type Scanner struct {
	// owed is how many values, at any depth, the current one still lacks.
	owed int64
	// skip is what remains of a string and its line end.
	skip int64
	// kind is the type of the line being read, or 0 between lines.
	kind   byte
	digits int
	number [21]byte
}

// Idle reports whether the scanner is between values.
func (s *Scanner) Idle() bool { return s.owed == 0 }

// Scan takes the next bytes of the stream. It returns how many belong to the
// current value, and whether they end it.
func (s *Scanner) Scan(input []byte) (n int, done bool, err error) {
	for n < len(input) {
		if s.skip > 0 {
			step := min(s.skip, int64(len(input)-n))
			n += int(step)
			if s.skip -= step; s.skip == 0 {
				s.owed--
			}
		} else {
			step, err := s.line(input[n:])
			if n += step; err != nil {
				return n, false, err
			}
		}
		if s.owed == 0 {
			return n, true, nil
		}
	}
	return n, false, nil
}

func (s *Scanner) line(input []byte) (int, error) {
	start := 0
	if s.kind == 0 {
		s.kind, s.digits, s.owed, start = input[0], 0, max(s.owed, 1), 1
	}
	end := bytes.IndexByte(input, '\n')
	text, n := input[start:], len(input)
	if end >= start {
		text, n = input[start:end], end+1
	}
	switch s.kind {
	case '+', '-', ':', '_', ',', '#', '(':
		if end >= 0 {
			s.kind = 0
			s.owed--
		}
		return n, nil
	case '$', '!', '=', '*', '~', '>', '%', '|':
		if len(text) > len(s.number)-s.digits {
			return n, ErrBadReply
		}
		if s.digits += copy(s.number[s.digits:], text); end < 0 {
			return n, nil
		}
		return n, s.open()
	}
	return n, ErrBadReply
}

// open acts on a complete line that holds a length.
func (s *Scanner) open() error {
	kind := s.kind
	s.kind = 0
	text, ended := bytes.CutSuffix(s.number[:s.digits], []byte("\r"))
	size, valid := ParseInt(text)
	const most = math.MaxInt64 / 4
	switch {
	case !ended || !valid || size < -1 || size > most || s.owed > most || size == -1 && kind != '$' && kind != '*':
		return ErrBadReply
	case size == -1:
		s.owed--
	case kind == '$' || kind == '!' || kind == '=':
		s.skip = size + 2
	case kind == '|':
		s.owed += 2 * size
	case kind == '%':
		s.owed += 2*size - 1
	default:
		s.owed += size - 1
	}
	return nil
}
