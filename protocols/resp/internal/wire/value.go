package wire

import (
	"bytes"
	"errors"
	"io"
	"slices"
)

// maxDepth bounds the nesting of a reply that is taken apart.
const maxDepth = 128

// Value is a reply taken apart. Its slices point into the bytes that were parsed.
type Value struct {
	// Kind is the type's first byte, such as '+' or '*'.
	Kind byte
	// Null is set for "_", "$-1" and "*-1".
	Null bool
	// Text is the content of anything but an aggregate.
	Text []byte
	// Items are the members of an aggregate; a map's keys and values alternate.
	Items []Value
	// Raw is the whole encoding, with any attribute before it.
	Raw []byte
}

// IsError reports whether the value is an error reply.
func (v Value) IsError() bool { return v.Kind == '-' || v.Kind == '!' }

// Err returns an error reply as an error, and nil for any other.
func (v Value) Err() error {
	if v.IsError() {
		return errors.New(string(v.Text))
	}
	return nil
}

// Int returns the integer that the value spells, or 0.
func (v Value) Int() int64 {
	if n, valid := ParseInt(v.Text); valid {
		return n
	}
	return 0
}

// Get returns a member of a map, or of an array of names and values.
func (v Value) Get(name string) Value {
	for i := 0; i+1 < len(v.Items); i += 2 {
		if string(v.Items[i].Text) == name {
			return v.Items[i+1]
		}
	}
	return Value{}
}

// Parse takes apart the value at the start of input, whose length is len(Raw).
// It returns io.ErrUnexpectedEOF if the value is incomplete.
func Parse(input []byte) (Value, error) {
	var scanner Scanner
	n, done, err := scanner.Scan(input)
	switch {
	case err != nil:
		return Value{}, err
	case !done:
		return Value{}, io.ErrUnexpectedEOF
	}
	return parseScanned(input[:n], 0)
}

func parseScanned(input []byte, depth int) (Value, error) {
	if depth > maxDepth {
		return Value{}, ErrBadReply
	}
	at := bytes.IndexByte(input, '\n') + 1
	v := Value{Kind: input[0], Text: bytes.TrimSuffix(input[1:at-1], []byte("\r"))}
	size := int(v.Int())
	switch v.Kind {
	case '_':
		v.Null = true
	case '$', '!', '=':
		if v.Text, v.Null = nil, size < 0; !v.Null {
			v.Text = input[at : at+size : at+size]
			at += size + 2
		}
	case '*', '~', '>', '%', '|':
		switch v.Kind {
		case '%':
			size *= 2
		case '|':
			size = 2*size + 1
		}
		v.Text, v.Null, v.Items = nil, size < 0, make([]Value, max(size, 0))
		for i := range v.Items {
			item, err := parseScanned(input[at:], depth+1)
			if err != nil {
				return Value{}, err
			}
			v.Items[i] = item
			at += len(item.Raw)
		}
		if v.Kind == '|' {
			v = v.Items[size-1]
		}
	}
	v.Raw = input[:at:at]
	return v, nil
}

// ErrReplyTooLarge is a reply past a Reader's limit.
var ErrReplyTooLarge = errors.New("the reply is too large")

// Reader reads whole replies from a stream.
type Reader struct {
	source  io.Reader
	limit   int
	buffer  []byte
	scanned int
	scanner Scanner
}

// NewReader returns a reader of replies of up to limit bytes each.
func NewReader(source io.Reader, limit int) *Reader { return &Reader{source: source, limit: limit} }

// Next returns the next reply's bytes, which the caller may keep. After a
// timeout it may be called again.
func (r *Reader) Next() ([]byte, error) {
	const leastRoom = 512
	for {
		n, done, err := r.scanner.Scan(r.buffer[r.scanned:])
		switch r.scanned += n; {
		case err != nil:
			return nil, err
		case r.scanned > r.limit:
			return nil, ErrReplyTooLarge
		case done:
			reply := r.buffer[:r.scanned:r.scanned]
			r.buffer, r.scanned = r.buffer[r.scanned:], 0
			return reply, nil
		}
		if cap(r.buffer)-len(r.buffer) < leastRoom {
			r.buffer = slices.Grow(r.buffer, max(8*leastRoom, len(r.buffer)))
		}
		n, err = r.source.Read(r.buffer[len(r.buffer):cap(r.buffer)])
		if r.buffer = r.buffer[:len(r.buffer)+n]; n == 0 && err != nil {
			return nil, err
		}
	}
}

// Value returns the next reply, taken apart.
func (r *Reader) Value() (Value, error) {
	reply, err := r.Next()
	if err != nil {
		return Value{}, err
	}
	return parseScanned(reply, 0)
}
