package segments

import (
	"encoding/binary"
	"fmt"
	"hash/crc32"
	"math"
	"strconv"
	"strings"
)

// docs/modules/disk_cache.md describes the format, which must stay readable.
const (
	magic        = "HRTHSEG\x01" // the last byte is the version
	headerSize   = 29
	trailerSize  = 4
	listingSize  = 15
	stampsSize   = 16
	footerFixed  = headerSize + stampsSize + trailerSize
	nameSuffix   = ".seg"
	longestText  = math.MaxUint16
	longestFile  = math.MaxUint32
	preambleSize = int64(len(magic))
)

// kind says what a record is. The values are saved.
type kind uint8

const (
	kindObject kind = iota + 1
	kindMarker
	kindTombstone
	kindFooter
)

func fileName(number uint32) string { return fmt.Sprintf("%08x%s", number, nameSuffix) }

func parseName(name string) (uint32, bool) {
	number, err := strconv.ParseUint(strings.TrimSuffix(name, nameSuffix), 16, 32)
	return uint32(number), err == nil && name == fileName(uint32(number))
}

// checksummer starts from a secret, so that no stored body can pass for a record, and no segment
// of another cache for one of this.
type checksummer struct {
	table *crc32.Table
	seed  uint32
}

func newChecksummer(seed uint32) checksummer {
	return checksummer{crc32.MakeTable(crc32.Castagnoli), seed}
}

// appendRecord appends all of a record but its body, which must follow.
func (c checksummer) appendRecord(dst []byte, k kind, r *Record) []byte {
	start := len(dst)
	dst = append(dst, 0, 0, 0, 0, byte(k))
	dst = binary.BigEndian.AppendUint32(dst, uint32(len(r.Head)))
	dst = binary.BigEndian.AppendUint32(dst, uint32(len(r.Body)))
	dst = binary.BigEndian.AppendUint64(dst, r.ID)
	dst = append(binary.BigEndian.AppendUint64(dst, r.Stamp), r.Head...)
	binary.BigEndian.PutUint32(dst[start:], crc32.Update(crc32.Update(c.seed, c.table, dst[start+4:]), c.table, r.Body))
	return dst
}

// recordSize returns the size of the record that a header claims to start.
func recordSize(header []byte) int64 {
	return headerSize + int64(binary.BigEndian.Uint32(header[5:])) + int64(binary.BigEndian.Uint32(header[9:]))
}

func recordID(header []byte) uint64 { return binary.BigEndian.Uint64(header[13:]) }

// parseRecord reads exactly one record. The result refers to data.
func (c checksummer) parseRecord(data []byte) (kind, Record, bool) {
	if len(data) < headerSize || recordSize(data) != int64(len(data)) || binary.BigEndian.Uint32(data) != crc32.Update(c.seed, c.table, data[4:]) {
		return 0, Record{}, false
	}
	split := headerSize + int(binary.BigEndian.Uint32(data[5:]))
	return kind(data[4]), Record{
		ID: recordID(data), Stamp: binary.BigEndian.Uint64(data[21:]), Head: data[headerSize:split:split], Body: data[split:],
	}, true
}

// listing is what a footer says of one record. Its offset follows from the sizes before it.
type listing struct {
	id           uint64
	offset, size uint32
	kind         kind
	text         []byte // a marker's
}

func appendListing(dst []byte, l listing) []byte {
	dst = binary.BigEndian.AppendUint64(append(dst, byte(l.kind)), l.id)
	dst = binary.BigEndian.AppendUint32(dst, l.size)
	return append(binary.BigEndian.AppendUint16(dst, uint16(len(l.text))), l.text...)
}

// eachListing visits the listings of a footer, and reports whether they are well formed.
func eachListing(listings []byte, visit func(listing)) bool {
	for offset := preambleSize; len(listings) > 0; {
		if len(listings) < listingSize {
			return false
		}
		l := listing{kind: kind(listings[0]), id: binary.BigEndian.Uint64(listings[1:]), offset: uint32(offset), size: binary.BigEndian.Uint32(listings[9:])}
		end := listingSize + int(binary.BigEndian.Uint16(listings[13:]))
		if offset += int64(l.size); end > len(listings) || offset > longestFile || l.kind < kindObject || l.kind > kindTombstone {
			return false
		}
		l.text, listings = listings[listingSize:end], listings[end:]
		visit(l)
	}
	return true
}

// stamps spans the stamps of some objects.
type stamps struct{ least, most uint64 }

func noStamps() stamps { return stamps{least: math.MaxUint64} }

func (s *stamps) add(stamp uint64) { s.least, s.most = min(s.least, stamp), max(s.most, stamp) }

// appendFooter appends the footer that starts at offset, and the trailer that points to it.
func (c checksummer) appendFooter(dst []byte, offset int64, span stamps, listings []byte) []byte {
	head := binary.BigEndian.AppendUint64(binary.BigEndian.AppendUint64(nil, span.least), span.most)
	dst = append(c.appendRecord(dst, kindFooter, &Record{Head: head, Body: listings}), listings...)
	return binary.BigEndian.AppendUint32(dst, uint32(offset))
}

func (c checksummer) parseFooter(data []byte) (span stamps, listings []byte, ok bool) {
	k, r, ok := c.parseRecord(data)
	if !ok || k != kindFooter || len(r.Head) != stampsSize || !eachListing(r.Body, func(listing) {}) {
		return span, nil, false
	}
	return stamps{binary.BigEndian.Uint64(r.Head), binary.BigEndian.Uint64(r.Head[8:])}, r.Body, true
}
