package wire

import (
	"encoding/binary"
	"errors"
	"math"

	"github.com/miekg/dns"
)

// Answer is a reply without its question and OPT record, and is what the cache
// stores. Its first byte holds a format version and traits, and its second an
// extended error plus one; the rest is as on the wire. Unless it is Fixed, each
// TTL says by how much the record outlives the answer. Names may point into the
// question, so an answer that is compressed suits only the name it was made for.
type Answer []byte

// Traits are facts about an answer that are worked out once.
type Traits uint8

// The traits.
const (
	// Fixed TTLs are served as they are.
	Fixed Traits = 1 << iota
	// Aliased answers lead through a CNAME to another name.
	Aliased
	// Private answers hold an address that is not reachable from the internet.
	Private

	versionBits Traits = 0xF0
	version     Traits = 1 << 4
)

// ExtendedError is a code of RFC 8914 plus one, so that the zero value means none.
type ExtendedError uint8

// Extended returns the ExtendedError of a code, or none if it is too large to keep.
func Extended(code uint16) ExtendedError {
	if code >= math.MaxUint8 {
		return 0
	}
	return ExtendedError(code + 1)
}

// Has reports whether the answer has the trait.
func (a Answer) Has(trait Traits) bool { return len(a) > 0 && Traits(a[0])&trait != 0 }

// Rcode returns the response code of a valid answer.
func (a Answer) Rcode() int { return FlagsOf(a).Rcode() }

// Extended returns the extended error of a valid answer.
func (a Answer) Extended() ExtendedError { return ExtendedError(a[1]) }

func (a Answer) hasHeader() bool { return len(a) >= HeaderSize && Traits(a[0])&versionBits == version }

// Empty returns an answer with no records.
func Empty(flags Flags, rcode int, extended ExtendedError) Answer {
	return appendWords([]byte{byte(version | Fixed), byte(extended)}, int(flags)|rcode&int(rcodeBits), 0, 0, 0, 0)
}

// Pack makes an answer of a message that has one question and no OPT record.
func Pack(message *dns.Msg, traits Traits, extended ExtendedError) (Answer, error) {
	message.Compress = true
	packed, err := message.Pack()
	if err != nil {
		return nil, err
	}
	if len(packed) > MaxMessage {
		return nil, errors.New("the answer is larger than a message can be")
	}
	return Strip(packed, traits, extended), nil
}

// Strip turns a packed message, with one question and no OPT record, into an answer in place.
func Strip(packed []byte, traits Traits, extended ExtendedError) Answer {
	question := NameLength(packed[HeaderSize:]) + questionTail
	packed[0], packed[1] = byte(version|traits), byte(extended)
	putWord(packed, flagsAt, int(FlagsOf(packed)&(AA|AD|rcodeBits)))
	putWord(packed, questionsAt, 0)
	return append(packed[:HeaderSize], packed[HeaderSize+question:]...)
}

// Section is a part of a message.
type Section uint8

// The sections, in order.
const (
	AnswerSection Section = iota
	AuthoritySection
	AdditionalSection
)

// Record is a record of class IN for a local answer. Its data is not compressed.
type Record struct {
	// Owner is nil for the name that was asked for, whichever that is.
	Owner Name
	Type  uint16
	TTL   uint32
	Data  []byte
}

// AskedName stands for the name that was asked for, where data may be compressed.
const AskedName = "\xC0\x0C"

// With adds a record to an answer made by Empty, in place if there is room.
// Sections must be filled in order.
func (a Answer) With(section Section, r Record) Answer {
	if r.Owner == nil {
		a = append(a, AskedName...)
	}
	a = appendWords(append(a, r.Owner...), int(r.Type), dns.ClassINET, int(r.TTL>>16), int(r.TTL), len(r.Data))
	countAt := answersAt + 2*int(section)
	putWord(a, countAt, word(a, countAt)+1)
	return append(a, r.Data...)
}

// Last returns the last section that has records, or the first if none has.
func (a Answer) Last() Section {
	section := AdditionalSection
	for section > AnswerSection && word(a, answersAt+2*int(section)) == 0 {
		section--
	}
	return section
}

// SetFlag sets or clears one of AA, TC and AD.
func (a Answer) SetFlag(flag Flags, on bool) {
	flags := FlagsOf(a) &^ flag
	if on {
		flags |= flag
	}
	putWord(a, flagsAt, int(flags))
}

// SetRcode replaces the response code.
func (a Answer) SetRcode(rcode int) {
	putWord(a, flagsAt, int(FlagsOf(a)&^rcodeBits)|rcode&int(rcodeBits))
}

// SetExtended replaces the extended error.
func (a Answer) SetExtended(extended ExtendedError) { a[1] = byte(extended) }

// AsAlias marks a local answer whose CNAME is to be followed.
func (a Answer) AsAlias() Answer {
	a[0] |= byte(Aliased)
	return a
}

// addToTTLs walks the records from at, and reports whether they fill the message exactly.
func addToTTLs(message []byte, at int, seconds uint32, write bool) bool {
	for range recordCount(message) {
		r, ok := readRecord(message, at)
		if !ok {
			return false
		}
		if at = r.end; write {
			ttl := r.ttl(message)
			binary.BigEndian.PutUint32(ttl, min(binary.BigEndian.Uint32(ttl)+seconds, math.MaxInt32))
		}
	}
	return at == len(message)
}
