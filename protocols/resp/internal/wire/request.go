// Package wire frames RESP2 and RESP3. Requests are read as Redis reads them,
// with its limits and its error texts; replies are followed without being held.
package wire

import (
	"bytes"
	"math"
)

// Redis's own limits on a request.
const (
	DefaultMaxBulk   = 512 << 20
	DefaultMaxInline = 64 << 10

	maxUnauthenticatedArgs = 10
	maxUnauthenticatedBulk = 16 << 10
)

// ProtocolError is input that cannot be read. Redis answers "-ERR " and this
// text, then closes the connection.
type ProtocolError string

func (e ProtocolError) Error() string { return "Protocol error: " + string(e) }

// The errors that only a Parser with Unauthenticated set returns. The same input
// may be parsed again once that is cleared.
const (
	ErrUnauthenticatedCount ProtocolError = "unauthenticated multibulk length"
	ErrUnauthenticatedBulk  ProtocolError = "unauthenticated bulk length"
)

// Parser reads requests. The zero value has Redis's default limits.
type Parser struct {
	// MaxBulk bounds an argument, and MaxInline a line.
	MaxBulk, MaxInline int
	// Unauthenticated applies the tighter limits that hold before AUTH.
	Unauthenticated bool

	// Args and Frame are the last request, and its encoding as an array of bulk
	// strings. They point into the input, unless the request was inline, and last
	// until the next call.
	Args  [][]byte
	Frame []byte

	// An incomplete request is checked up to scanned, and lacks missing arguments.
	scanned, missing int
}

// Next reads the request at the start of input and returns its length, or 0 if
// it is incomplete; the next call must then bring the same bytes and more, and
// does not scan them again. Args is empty for a request that Redis skips.
func (p *Parser) Next(input []byte) (int, error) {
	p.Args, p.Frame = p.Args[:0], nil
	if len(input) == 0 {
		return 0, nil
	}
	if input[0] != '*' {
		return p.inline(input)
	}
	if p.missing > 0 {
		if n, err := p.bulks(input, p.scanned, p.missing, false); n == 0 {
			return 0, err
		}
	} else if n := p.short(input); n > 0 {
		return n, nil
	}
	count, at, valid := header(input)
	switch {
	case at == 0 && len(input) > p.maxInline():
		return 0, ProtocolError("too big mbulk count string")
	case at == 0:
		return 0, nil
	case !valid || count > math.MaxInt32:
		return 0, ProtocolError("invalid multibulk length")
	case count > maxUnauthenticatedArgs && p.Unauthenticated:
		return 0, ErrUnauthenticatedCount
	}
	n, err := p.bulks(input, at, int(max(count, 0)), true)
	p.Frame = input[:n]
	return n, err
}

// short reads the usual request, which is whole and within every limit: under ten
// words of under a hundred bytes. For any other it returns 0.
func (p *Parser) short(input []byte) int {
	count, at := shortHeader(input, 0)
	if at == 0 || count > 9 || p.maxBulk() < 99 {
		return 0
	}
	args := p.Args
	for range count {
		size, start := shortHeader(input, at)
		end := start + size
		if start == 0 || input[at] != '$' || end+2 > len(input) {
			return 0
		}
		args, at = append(args, input[start:end:end]), end+2
	}
	p.Args, p.Frame = args, input[:at]
	return at
}

// Release lets go of the input that Args and Frame point into.
func (p *Parser) Release() {
	const worthKeeping = 32
	if cap(p.Args) > worthKeeping {
		p.Args = nil
	}
	clear(p.Args[:cap(p.Args)])
	p.Args, p.Frame = p.Args[:0], nil
}

func (p *Parser) bulks(input []byte, at, count int, keep bool) (int, error) {
	for ; count > 0; count-- {
		p.scanned, p.missing = at, count
		rest := input[at:]
		size, start, valid := header(rest)
		switch {
		case start == 0 && len(rest) > p.maxInline():
			return 0, ProtocolError("too big bulk count string")
		case start == 0:
			return 0, nil
		case rest[0] != '$':
			return 0, ProtocolError("expected '$', got '" + string(rest[:1]) + "'")
		case !valid || size < 0 || size > int64(p.maxBulk()):
			return 0, ProtocolError("invalid bulk length")
		case size > maxUnauthenticatedBulk && p.Unauthenticated:
			return 0, ErrUnauthenticatedBulk
		case int64(len(rest)-start-2) < size:
			return 0, nil
		}
		// Like Redis, skip the two bytes after an argument without looking at them.
		end := start + int(size)
		if keep {
			p.Args = append(p.Args, rest[start:end:end])
		}
		at += end + 2
	}
	p.scanned, p.missing = 0, 0
	return at, nil
}

// Measure returns the length of the request at the start of input and of its first word, if it
// is a whole array of bulk strings of 1 to 99 bytes, and there are under 100. Otherwise it returns zeros.
func Measure(input []byte) (size, nameSize int) {
	count, at := shortHeader(input, 0)
	if at == 0 || input[0] != '*' {
		return 0, 0
	}
	for i := range count {
		length, start := shortHeader(input, at)
		if start == 0 || input[at] != '$' || start+length+2 > len(input) {
			return 0, 0
		}
		if at = start + length + 2; i == 0 {
			nameSize = length
		}
	}
	return at, nameSize
}

// shortHeader reads a header of one or two digits that starts at input[at]. end is 0 for any other.
func shortHeader(input []byte, at int) (number, end int) {
	if h := input[at:]; len(h) >= 5 && h[1]-'1' < 9 {
		if h[2] == '\r' {
			return int(h[1] - '0'), at + 4
		}
		if h[2]-'0' < 10 && h[3] == '\r' {
			return int((h[1]-'0')*10 + h[2] - '0'), at + 5
		}
	}
	return 0, 0
}

// header reads a line such as "$12\r\n". Its length is 0 if it is incomplete.
func header(input []byte) (number int64, length int, valid bool) {
	if number, length := shortHeader(input, 0); length > 0 && input[0] != '\r' {
		return int64(number), length, true
	}
	end := bytes.IndexByte(input, '\r')
	if end < 0 || end+2 > len(input) {
		return 0, 0, false
	}
	if end > 0 {
		number, valid = ParseInt(input[1:end])
	}
	return number, end + 2, valid
}

// ParseInt reads an integer as strictly as Redis: no plus sign, space or leading zero.
func ParseInt(text []byte) (int64, bool) {
	if len(text) == 1 && text[0] == '0' {
		return 0, true
	}
	digits, negative := bytes.CutPrefix(text, []byte("-"))
	const mostDigits = 19
	if len(digits) == 0 || len(digits) > mostDigits || digits[0] == '0' {
		return 0, false
	}
	var n uint64
	for _, digit := range digits {
		if digit-'0' > 9 {
			return 0, false
		}
		n = n*10 + uint64(digit-'0')
	}
	if negative {
		return -int64(n), n <= 1<<63
	}
	return int64(n), n < 1<<63
}

func (p *Parser) maxBulk() int {
	if p.MaxBulk == 0 {
		return DefaultMaxBulk
	}
	return p.MaxBulk
}

func (p *Parser) maxInline() int {
	if p.MaxInline == 0 {
		return DefaultMaxInline
	}
	return p.MaxInline
}

// Is reports whether arg is the lower-case word, in any letter case.
func Is(arg []byte, word string) bool {
	if len(arg) != len(word) {
		return false
	}
	for i, c := range arg {
		if c-'A' < 26 {
			c += 'a' - 'A'
		}
		if c != word[i] {
			return false
		}
	}
	return true
}

// Number is ParseInt for text that Redis has accepted or sent. Anything else is 0.
func Number(text []byte) int64 {
	n, _ := ParseInt(text)
	return n
}
