// Package wire reads queries and writes replies without allocating, so that a
// cache hit never builds a message structure.
package wire

import (
	"encoding/binary"

	"github.com/miekg/dns"
)

// Sizes of messages and their parts.
const (
	HeaderSize = 12
	// MinUDPSize is what every client can take.
	MinUDPSize = 512
	MaxMessage = 65535

	questionTail = 4  // type and class
	recordHead   = 10 // type, class, TTL and length
)

// Flags is the second word of a header.
type Flags uint16

// The header's flags.
const (
	QR Flags = 1 << 15
	AA Flags = 1 << 10
	TC Flags = 1 << 9
	RD Flags = 1 << 8
	RA Flags = 1 << 7
	AD Flags = 1 << 5
	CD Flags = 1 << 4

	opcodeBits Flags = 0xF << 11
	rcodeBits  Flags = 0xF
)

// Rcode returns the four bits of the response code that the header holds.
func (f Flags) Rcode() int { return int(f & rcodeBits) }

// FlagsOf returns the flags of a message that is at least a header long.
func FlagsOf(message []byte) Flags { return Flags(word(message, flagsAt)) }

// AnswerCount returns the number of records in a message's answer section.
func AnswerCount(message []byte) int { return word(message, answersAt) }

// Offsets in a header.
const (
	flagsAt       = 2
	questionsAt   = 4
	answersAt     = 6
	authoritiesAt = 8
	additionalsAt = 10
)

const doBit = 1 << 15

func word(data []byte, at int) int { return int(binary.BigEndian.Uint16(data[at:])) }

func putWord(data []byte, at, value int) { binary.BigEndian.PutUint16(data[at:], uint16(value)) }

func appendWords(dst []byte, values ...int) []byte {
	for _, value := range values {
		dst = append(dst, byte(value>>8), byte(value))
	}
	return dst
}

// Query is a client's message. It holds no pointer, so it can be copied.
type Query struct {
	ID          uint16
	Flags       Flags
	Type, Class uint16
	// UDPSize is the largest datagram that the client takes.
	UDPSize  int
	EDNS, DO bool
	// The options that ask for something in the reply.
	WantsNSID, WantsPadding, WantsKeepalive bool
	// Cookie has the start of the first cookie option, if HasCookie, and CookieLength its whole length.
	HasCookie    bool
	Cookie       [24]byte
	CookieLength int
	// AsksNothing is set for a message that is well formed but for having no question.
	AsksNothing bool

	nameLength   int // 0 if there is no question
	spelt, lower [MaxName]byte
}

// Ignore is the result of Parse for a message that gets no reply at all.
const Ignore = -1

// Name returns the name asked for, which lives in q. It is empty if Parse found none.
func (q *Query) Name() Name { return q.lower[:q.nameLength] }

// SetQuestion replaces the question.
func (q *Query) SetQuestion(name []byte, qtype, class uint16) {
	q.nameLength, q.Type, q.Class = copy(q.spelt[:], name), qtype, class
	appendLower(q.lower[:0], q.spelt[:q.nameLength])
}

// Parse reads a message and returns Ignore, the response code of its refusal,
// or 0 for a query that can be resolved.
func (q *Query) Parse(message []byte) int {
	if len(message) < HeaderSize || FlagsOf(message)&QR != 0 {
		return Ignore
	}
	q.ID, q.Flags, q.UDPSize, q.nameLength = binary.BigEndian.Uint16(message), FlagsOf(message), MinUDPSize, 0
	q.EDNS, q.DO, q.WantsNSID, q.WantsPadding, q.WantsKeepalive = false, false, false, false, false
	q.HasCookie, q.AsksNothing = false, false
	rcode := q.parseSections(message)
	if q.Flags&opcodeBits != 0 {
		q.AsksNothing = false
		return dns.RcodeNotImplemented
	}
	return rcode
}

func (q *Query) parseSections(message []byte) int {
	if word(message, questionsAt) == 0 {
		q.AsksNothing = q.parseRecords(message, HeaderSize) == dns.RcodeSuccess
		return dns.RcodeFormatError
	}
	length := NameLength(message[HeaderSize:])
	at := HeaderSize + length + questionTail
	if word(message, questionsAt) != 1 || length == 0 || at > len(message) {
		return dns.RcodeFormatError
	}
	q.SetQuestion(message[HeaderSize:HeaderSize+length], uint16(word(message, at-4)), uint16(word(message, at-2)))
	return q.parseRecords(message, at)
}

func (q *Query) parseRecords(message []byte, at int) int {
	rcode, additionals := dns.RcodeSuccess, word(message, additionalsAt)
	for left := recordCount(message); left > 0; left-- {
		r, ok := readRecord(message, at)
		if !ok {
			return dns.RcodeFormatError
		}
		if r.rtype(message) == dns.TypeOPT {
			if q.EDNS || left > additionals || message[at] != 0 {
				q.EDNS = true // so that the client does not conclude that the server lacks EDNS (RFC 6891, 7)
				return dns.RcodeFormatError
			}
			rcode = q.parseOPT(message[r.head:r.end])
		}
		at = r.end
	}
	if at != len(message) || AnswerCount(message) != 0 {
		return dns.RcodeFormatError
	}
	return rcode
}

func (q *Query) parseOPT(record []byte) int {
	const sizeAt, versionAt, flagsAt, optionHead = 2, 5, 6, 4
	q.EDNS, q.UDPSize, q.DO = true, max(word(record, sizeAt), MinUDPSize), word(record, flagsAt)&doBit != 0
	if record[versionAt] != 0 {
		return dns.RcodeBadVers
	}
	for options := record[recordHead:]; len(options) > 0; options = options[optionHead+word(options, 2):] {
		if len(options) < optionHead || len(options) < optionHead+word(options, 2) {
			return dns.RcodeFormatError
		}
		switch word(options, 0) {
		case dns.EDNS0NSID:
			q.WantsNSID = true
		case dns.EDNS0PADDING:
			q.WantsPadding = true
		case dns.EDNS0TCPKEEPALIVE:
			q.WantsKeepalive = true
		case dns.EDNS0COOKIE:
			if !q.HasCookie {
				q.HasCookie, q.CookieLength = true, word(options, 2)
				copy(q.Cookie[:], options[optionHead:optionHead+q.CookieLength])
			}
		}
	}
	return dns.RcodeSuccess
}

func recordCount(header []byte) int {
	return word(header, answersAt) + word(header, authoritiesAt) + word(header, additionalsAt)
}

// record locates one record: head is where its type is, and end is past its data.
type record struct{ head, end int }

func (r record) rtype(message []byte) uint16 { return uint16(word(message, r.head)) }

func (r record) ttl(message []byte) []byte { return message[r.head+4 : r.head+8] }

// readRecord is the one place that checks a record's bounds.
func readRecord(message []byte, at int) (record, bool) {
	for {
		if at >= len(message) {
			return record{}, false
		}
		length := int(message[at])
		if length >= pointerMark {
			at += 2
			break
		}
		if length > maxLabel {
			return record{}, false
		}
		if at += 1 + length; length == 0 {
			break
		}
	}
	if at+recordHead > len(message) {
		return record{}, false
	}
	r := record{head: at, end: at + recordHead + word(message, at+recordHead-2)}
	return r, r.end <= len(message)
}

const pointerMark = 0xC0
