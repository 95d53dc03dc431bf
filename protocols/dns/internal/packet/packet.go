// Package packet takes DNS messages apart and puts them together without
// interpreting record data, which passes byte for byte whatever its type (RFC 3597).
package packet

import (
	"encoding/binary"
	"errors"
	"slices"

	"github.com/miekg/dns"

	"github.com/hearthcache/hearth/protocols/dns/wire"
)

const (
	questionTail = 4  // type and class
	recordHead   = 10 // type, class, TTL and length
	maxLabel     = 63
	pointerMark  = 0xC0
	// maxPointers is more than a name of 127 labels can need.
	maxPointers = 128
)

// Message is a DNS message with at most one question.
type Message struct {
	Flags wire.Flags
	// Rcode includes the upper bits that the OPT record holds.
	Rcode int
	// Question has no Name if the message has none. Its DO and CD are not used.
	Question wire.Question
	// Additional does not include the OPT record.
	Answer, Authority, Additional []Record
	EDNS                          bool
	// Extended is the first extended error.
	Extended wire.ExtendedError
	// MaxTTL, if not 0, caps the TTLs that are cached, whatever cache.min_ttl says.
	MaxTTL uint32

	// arena holds the names and data that Unpack has read.
	arena []byte
}

var (
	errCut     = errors.New("the message ends before its last record")
	errBadName = errors.New("a name is malformed")
	errBadData = errors.New("a record's data does not suit its type")
)

// Unpack returns a message that shares no memory with packed.
func Unpack(packed []byte) (*Message, error) {
	m := &Message{}
	if err := m.Unpack(packed); err != nil {
		return nil, err
	}
	return m, nil
}

// Unpack replaces the message and reuses its memory, so records taken from it before are void.
func (m *Message) Unpack(packed []byte) (err error) {
	if len(packed) < wire.HeaderSize {
		return errCut
	}
	flags := wire.FlagsOf(packed)
	*m = Message{
		Flags: flags, Rcode: flags.Rcode(), arena: slices.Grow(m.arena[:0], 2*len(packed)),
		Answer: m.Answer[:0], Authority: m.Authority[:0], Additional: m.Additional[:0],
	}
	at, err := m.readQuestion(packed)
	for i, section := range [...]*[]Record{&m.Answer, &m.Authority, &m.Additional} {
		for left := word(packed, 6+2*i); left > 0 && err == nil; left-- {
			if at == len(packed) && section == &m.Additional { // some servers announce an OPT record that they leave out
				return nil
			}
			var r Record
			switch r, at, err = m.readRecord(packed, at); {
			case err != nil:
			case r.Type == dns.TypeOPT:
				m.readOPT(r)
			case len(r.Data) > 0 || mayBeEmpty(r.Type):
				*section = append(*section, r)
			}
		}
	}
	return err
}

func word(data []byte, at int) uint16 { return binary.BigEndian.Uint16(data[at:]) }

func (m *Message) readQuestion(packed []byte) (end int, err error) {
	switch word(packed, 4) {
	case 0:
		return wire.HeaderSize, nil
	case 1:
	default:
		return 0, errors.New("the message has several questions")
	}
	if m.Question.Name, end, err = m.readOwner(packed, wire.HeaderSize); err != nil {
		return 0, err
	}
	if end+questionTail > len(packed) {
		return 0, errCut
	}
	m.Question.Type, m.Question.Class = word(packed, end), word(packed, end+2)
	return end + questionTail, nil
}

func (m *Message) readOwner(packed []byte, at int) (owner wire.Name, end int, err error) {
	start := len(m.arena)
	if end, err = m.expand(packed, at); err != nil {
		return nil, 0, err
	}
	owner = slices.Clip(m.arena[start:])
	lowerInPlace(owner)
	return owner, end, nil
}

// expand appends the name at an offset to the arena, and returns where it ends in the message.
func (m *Message) expand(packed []byte, at int) (end int, err error) {
	for start, pointers := len(m.arena), 0; at < len(packed); {
		length := int(packed[at])
		if length >= pointerMark && at+1 < len(packed) && pointers < maxPointers {
			if pointers++; pointers == 1 {
				end = at + 2
			}
			at = int(word(packed, at) &^ (pointerMark << 8))
			continue
		}
		if length > maxLabel || at+length >= len(packed) || len(m.arena)-start+1+length > wire.MaxName {
			break
		}
		if m.arena, at = append(m.arena, packed[at:at+1+length]...), at+1+length; length == 0 {
			if pointers == 0 {
				end = at
			}
			return end, nil
		}
	}
	return 0, errBadName
}

func (m *Message) readRecord(packed []byte, at int) (r Record, end int, err error) {
	if r.Owner, at, err = m.readOwner(packed, at); err != nil {
		return r, 0, err
	}
	if at+recordHead > len(packed) {
		return r, 0, errCut
	}
	r.Type, r.Class, r.TTL = word(packed, at), word(packed, at+2), binary.BigEndian.Uint32(packed[at+4:])
	if end = at + recordHead + int(word(packed, at+8)); end > len(packed) {
		return r, 0, errCut
	}
	start := len(m.arena)
	if at += recordHead; at < end {
		if at, err = m.readNames(packed, at, end, r.Type); err != nil {
			return r, 0, err
		}
	}
	m.arena = append(m.arena, packed[at:end]...)
	if r.Data = slices.Clip(m.arena[start:]); len(r.Data) > 0 && !r.hasRightSize() {
		return r, 0, errBadData
	}
	return r, end, nil
}

// readNames copies a record's data up to the end of its last name, which it returns.
// Pointers would lead astray in another message, so the names are expanded.
func (m *Message) readNames(packed []byte, at, end int, rtype uint16) (int, error) {
	skip, names := namesIn(rtype, packed[at:end])
	if at+skip > end {
		return 0, errBadData
	}
	m.arena, at = append(m.arena, packed[at:at+skip]...), at+skip
	for range names {
		var err error
		if at, err = m.expand(packed, at); err != nil || at > end {
			return 0, errBadData
		}
	}
	return at, nil
}

// readOPT ignores options that are malformed: none of them is needed.
func (m *Message) readOPT(r Record) {
	const optionHead = 4
	m.EDNS, m.Rcode = true, m.Flags.Rcode()|int(r.TTL>>24)<<4
	for options := r.Data; len(options) >= optionHead && m.Extended == 0; {
		end := optionHead + int(word(options, 2))
		if end > len(options) {
			return
		}
		if word(options, 0) == dns.EDNS0EDE && end >= optionHead+2 {
			m.Extended = wire.Extended(word(options, optionHead))
		}
		options = options[end:]
	}
}

// lowerInPlace can treat length bytes as letters, because 63 is below 'A'.
func lowerInPlace(name []byte) {
	for i, c := range name {
		name[i] = lower(c)
	}
}

func lower(c byte) byte {
	if c-'A' <= 'Z'-'A' {
		return c + 'a' - 'A'
	}
	return c
}
