package wire

import (
	"encoding/binary"
	"math"
	"slices"
	"time"

	"github.com/miekg/dns"
)

// Reply is a whole message on its way to a client.
type Reply []byte

// Reply writes the answer to q over buffer, as it stands with remaining seconds
// to live. It reports false if the answer is not valid. Seal must follow.
func (q *Query) Reply(buffer []byte, answer Answer, remaining uint32) (Reply, bool) {
	if !answer.hasHeader() {
		return buffer[:0], false
	}
	flags := QR | RA | q.Flags&(opcodeBits|RD|CD) | FlagsOf(answer)&(AA|TC|rcodeBits)
	if q.DO || q.Flags&AD != 0 { // RFC 6840, 5.8
		flags |= FlagsOf(answer) & AD
	}
	reply := buffer[:0]
	reply = append(reply, answer[:HeaderSize]...)
	putWord(reply, 0, int(q.ID))
	putWord(reply, flagsAt, int(flags))
	putWord(reply, questionsAt, min(q.nameLength, 1))
	if q.nameLength > 0 {
		reply = appendWords(append(reply, q.spelt[:q.nameLength]...), int(q.Type), int(q.Class))
	}
	start := len(reply)
	reply = append(reply, answer[HeaderSize:]...)
	return reply, addToTTLs(reply, start, remaining, !answer.Has(Fixed))
}

// records returns where the question ends.
func (r Reply) records() int {
	if word(r, questionsAt) == 0 {
		return HeaderSize
	}
	return HeaderSize + NameLength(r[HeaderSize:]) + questionTail
}

// Answer returns a copy, as a Fixed answer, of a reply that is not sealed.
func (r Reply) Answer() Answer {
	answer := slices.Concat(r[:HeaderSize], r[r.records():])
	answer[0], answer[1] = byte(version|Fixed), 0
	return Answer(answer)
}

// each visits the first count records until visit returns false.
func (r Reply) each(count int, visit func(record) bool) {
	at := r.records()
	for range count {
		next, ok := readRecord(r, at)
		if !ok || !visit(next) {
			return
		}
		at = next.end
	}
}

// SetTTLs gives every record the same TTL.
func (r Reply) SetTTLs(ttl uint32) {
	r.each(recordCount(r), func(next record) bool {
		binary.BigEndian.PutUint32(next.ttl(r), ttl)
		return true
	})
}

// LeastTTL returns the smallest TTL, or 0 if there are no records.
func (r Reply) LeastTTL() uint32 {
	least := uint32(math.MaxUint32)
	r.each(recordCount(r), func(next record) bool {
		if next.rtype(r) != dns.TypeOPT {
			least = min(least, binary.BigEndian.Uint32(next.ttl(r)))
		}
		return true
	})
	if least == math.MaxUint32 {
		return 0
	}
	return least
}

// Rotate turns the answer's set of addresses by so many places.
func (r Reply) Rotate(places int) {
	const pointerSize = 2
	count := AnswerCount(r)
	if count < 2 {
		return
	}
	// Only records whose owner is a pointer are moved, since nothing can point into those.
	at, start, end, size := r.records(), 0, 0, 0
	r.each(count, func(next record) bool {
		rtype := next.rtype(r)
		if (rtype == dns.TypeA || rtype == dns.TypeAAAA) && next.head-at == pointerSize {
			if at != end || next.end-at != size {
				start, size = at, next.end-at
			}
			end = next.end
		}
		at = next.end
		return true
	})
	if set := r[start:end]; len(set) > size {
		cut := places % (len(set) / size) * size
		slices.Reverse(set[:cut])
		slices.Reverse(set[cut:])
		slices.Reverse(set)
	}
}

// Aliases visits the target of each CNAME in the answer section, written into
// buffer, until visit returns false.
func (r Reply) Aliases(buffer *[MaxName]byte, visit func(target Name) bool) {
	r.each(AnswerCount(r), func(next record) bool {
		if next.rtype(r) != dns.TypeCNAME {
			return true
		}
		target := r.expand(buffer[:0], next.head+recordHead)
		return target != nil && visit(target)
	})
}

// StopsShort reports whether a reply that is no denial lacks both the type asked for and an SOA.
func (r Reply) StopsShort(qtype uint16) (short bool) {
	short = FlagsOf(r).Rcode() == dns.RcodeSuccess
	r.each(AnswerCount(r)+word(r, authoritiesAt), func(next record) bool {
		rtype := next.rtype(r)
		short = short && rtype != qtype && rtype != dns.TypeSOA
		return short
	})
	return short
}

// expand returns nil for a malformed name. Pointers must lead backwards, which rules out loops.
func (r Reply) expand(name Name, at int) Name {
	for before := at; at < len(r); {
		length := int(r[at])
		if length >= pointerMark && at+1 < len(r) {
			if at = word(r, at) &^ (pointerMark << 8); at >= before {
				return nil
			}
			before = at
			continue
		}
		if length > maxLabel || at+length >= len(r) || len(name)+1+length > MaxName {
			return nil
		}
		if name, at = appendLower(name, r[at:at+1+length]), at+1+length; length == 0 {
			return name
		}
	}
	return nil
}

// Envelope is what a reply needs beyond its answer.
type Envelope struct {
	// Limit is the largest message that the transport carries.
	Limit int
	// UDPSize is what the server says that it can receive.
	UDPSize    int
	BadVersion bool
	Extended   ExtendedError
	// These are sent only to a client that asks, and only if they are set.
	NSID      string
	Keepalive time.Duration
	PadTo     int
	Cookie    *[24]byte
}

// Seal adds the OPT record, if the query had one, and truncates a reply that is too large.
func (q *Query) Seal(reply Reply, e *Envelope) Reply {
	sealed := q.addOPT(reply, e)
	if len(sealed) <= e.Limit {
		return sealed
	}
	// The additional section is not worth asking again for (RFC 2181, 9).
	if additionals := word(sealed, additionalsAt); additionals > 1 || additionals == 1 && !q.EDNS {
		end := sealed.records()
		sealed.each(recordCount(sealed)-additionals, func(next record) bool {
			end = next.end
			return true
		})
		putWord(sealed, additionalsAt, 0)
		return q.Seal(sealed[:end], e)
	}
	// Half an answer is of no use to a client, which has to ask again anyway.
	reply = sealed[:sealed.records()]
	putWord(reply, flagsAt, int(FlagsOf(reply)|TC))
	clear(reply[answersAt:HeaderSize])
	bare := *e
	bare.NSID = "" // which with a long name might not fit
	return q.addOPT(reply, &bare)
}

func (q *Query) addOPT(reply Reply, e *Envelope) Reply {
	if !q.EDNS {
		return reply
	}
	var extendedRcode, flags int
	if e.BadVersion {
		extendedRcode = dns.RcodeBadVers >> 4 << 8
	}
	if q.DO {
		flags = doBit
	}
	putWord(reply, additionalsAt, word(reply, additionalsAt)+1)
	reply = appendWords(append(reply, 0), int(dns.TypeOPT), e.UDPSize, extendedRcode, flags, 0)
	options := len(reply)
	if e.Extended != 0 {
		reply = appendWords(reply, dns.EDNS0EDE, 2, int(e.Extended)-1)
	}
	if e.Cookie != nil {
		reply = append(appendWords(reply, dns.EDNS0COOKIE, len(e.Cookie)), e.Cookie[:]...)
	}
	if q.WantsNSID && e.NSID != "" {
		reply = append(appendWords(reply, dns.EDNS0NSID, len(e.NSID)), e.NSID...)
	}
	if q.WantsKeepalive && e.Keepalive > 0 {
		reply = appendWords(reply, dns.EDNS0TCPKEEPALIVE, 2, int(min(e.Keepalive/(100*time.Millisecond), math.MaxUint16)))
	}
	if q.WantsPadding && e.PadTo > 0 {
		const optionHead = 4
		if padding := (e.PadTo - (len(reply)+optionHead)%e.PadTo) % e.PadTo; len(reply)+optionHead+padding <= e.Limit {
			reply = append(appendWords(reply, dns.EDNS0PADDING, padding), make([]byte, padding)...)
		}
	}
	putWord(reply, options-2, len(reply)-options)
	return reply
}

// Question is all that an upstream learns of a query.
type Question struct {
	Name        Name
	Type, Class uint16
	DO, CD      bool
}

// Message returns the question as a query with id 0. A udpSize of 0 leaves out EDNS.
func (question Question) Message(udpSize, padTo int) []byte {
	const usualOverhead = HeaderSize + questionTail + 1 + recordHead
	return question.AppendMessage(make([]byte, 0, usualOverhead+len(question.Name)), udpSize, padTo)
}

// AppendMessage is Message into an empty buffer.
func (question Question) AppendMessage(empty []byte, udpSize, padTo int) []byte {
	flags := RD | AD
	if question.CD {
		flags |= CD
	}
	message := appendWords(empty, 0, int(flags), 1, 0, 0, 0)
	message = appendWords(append(message, question.Name...), int(question.Type), int(question.Class))
	q := Query{EDNS: udpSize > 0, DO: question.DO, WantsPadding: true}
	return q.addOPT(message, &Envelope{Limit: MaxMessage, UDPSize: udpSize, PadTo: padTo})
}

// Answers reports whether reply is a response to query: its id, opcode and
// question must match. Only a rejection of the query's form, or a truncated reply, may lack the question.
func Answers(reply, query []byte) bool {
	if len(reply) < HeaderSize || word(reply, 0) != word(query, 0) || FlagsOf(reply)&(QR|opcodeBits) != QR {
		return false
	}
	if word(reply, questionsAt) == 0 {
		rcode := FlagsOf(reply).Rcode()
		return FlagsOf(reply)&TC != 0 || rcode == dns.RcodeFormatError || rcode == dns.RcodeNotImplemented || rcode == dns.RcodeRefused
	}
	end := Reply(query).records()
	if word(reply, questionsAt) != 1 || len(reply) < end || string(reply[end-questionTail:end]) != string(query[end-questionTail:end]) {
		return false
	}
	if string(reply[HeaderSize:end]) == string(query[HeaderSize:end]) {
		return true
	}
	for at := HeaderSize; at < end-questionTail; at++ {
		if lower(reply[at]) != query[at] {
			return false
		}
	}
	return true
}
