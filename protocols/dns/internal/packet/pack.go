package packet

import (
	"encoding/binary"
	"errors"
	"slices"

	"github.com/hearthcache/hearth/protocols/dns/wire"
)

const (
	// maxSuffixes bounds the names that compression remembers, and so its work for each name.
	maxSuffixes = 64
	maxOffset   = 1<<14 - 1
)

var errTooLarge = errors.New("the answer is larger than a message can be")

// Pack returns the message with id 0 and no OPT record.
func (m *Message) Pack() ([]byte, error) { return m.appendTo(nil) }

// PackAnswer writes the message over buffer in the form that the cache stores.
func (m *Message) PackAnswer(buffer []byte, traits wire.Traits) (wire.Answer, error) {
	packed, err := m.appendTo(buffer[:0])
	if err != nil {
		return nil, err
	}
	return wire.Strip(packed, traits, m.Extended), nil
}

func (m *Message) appendTo(empty []byte) ([]byte, error) {
	const rcodeBits = 0xF
	var c compressor
	out := appendWords(empty, 0, int(m.Flags&^rcodeBits)|m.Rcode&rcodeBits, min(len(m.Question.Name), 1), len(m.Answer), len(m.Authority), len(m.Additional))
	if len(m.Question.Name) > 0 {
		out = appendWords(c.appendName(out, m.Question.Name, false), int(m.Question.Type), int(m.Question.Class))
	}
	for _, section := range [...][]Record{m.Answer, m.Authority, m.Additional} {
		for i := range section {
			if out = c.appendRecord(out, &section[i]); len(out) > wire.MaxMessage {
				return nil, errTooLarge
			}
		}
	}
	return out, nil
}

func appendWords(dst []byte, values ...int) []byte {
	for _, value := range values {
		dst = append(dst, byte(value>>8), byte(value))
	}
	return dst
}

// compressor remembers where names, and the ends of names, have been written.
type compressor struct {
	suffixes [maxSuffixes][]byte
	offsets  [maxSuffixes]uint16
	count    int
}

func (c *compressor) appendRecord(out []byte, r *Record) []byte {
	out = appendWords(c.appendName(out, r.Owner, true), int(r.Type), int(r.Class), int(r.TTL>>16), int(r.TTL), 0)
	start, data := len(out), r.Data
	if skip, names := namesIn(r.Type, data); mayCompress(r.Type) && skip <= len(data) {
		out, data = append(out, data[:skip]...), data[skip:]
		for ; names > 0 && wire.NameLength(data) > 0; names-- {
			length := wire.NameLength(data)
			out, data = c.appendName(out, data[:length], false), data[length:]
		}
	}
	out = append(out, data...)
	binary.BigEndian.PutUint16(out[start-2:], uint16(len(out)-start))
	return out
}

// appendName lets an owner point to a name of any letter case. A name in data keeps its own.
func (c *compressor) appendName(out []byte, name wire.Name, anyCase bool) []byte {
	for ; !name.IsRoot(); name = name.Parent() {
		for i, known := range c.suffixes[:c.count] {
			if len(known) == len(name) && (string(known) == string(name) || anyCase && equalFold(known, name)) {
				return appendWords(out, pointerMark<<8|int(c.offsets[i]))
			}
		}
		if c.count < maxSuffixes && len(out) <= maxOffset {
			c.suffixes[c.count], c.offsets[c.count] = name, uint16(len(out))
			c.count++
		}
		out = append(out, name[:1+name[0]]...)
	}
	return append(out, 0)
}

func equalFold(a, b []byte) bool {
	return slices.EqualFunc(a, b, func(x, y byte) bool { return lower(x) == lower(y) })
}
