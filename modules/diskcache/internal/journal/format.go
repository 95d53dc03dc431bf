package journal

import (
	"encoding/binary"
	"errors"
	"fmt"
	"hash/crc32"
)

// docs/modules/disk_cache.md describes the format, which must stay readable.
const (
	fileName   = "purges"
	newName    = "purges.new"
	magic      = "HRTHPRG"
	version    = 1
	secretSize = 32
	headerSize = len(magic) + 1 + secretSize + 8 + 8 + 4
	recordSize = 1 + 1 + 4 + 8 + 8 + 8 + 4
)

var errDamaged = errors.New("the record of purges is damaged")

// header starts the file.
type header struct {
	secret [secretSize]byte
	// floor is the least stamp that an object may have: the purges up to it have been forgotten.
	floor uint64
	// synced is how many records are known to have reached the device. With fewer, the file has been cut.
	synced uint64
}

// subject is what a purge is of.
type subject struct {
	hash   uint64
	length uint32 // of a prefix
	kind   Kind
	soft   bool
}

// event is the latest purge of a subject.
type event struct {
	number uint64
	at     int64 // Unix nanoseconds
}

type record struct {
	subject
	event
}

func appendChecksum(dst []byte, start int) []byte {
	return binary.BigEndian.AppendUint32(dst, crc32.ChecksumIEEE(dst[start:]))
}

func isSound(data []byte) bool {
	end := len(data) - 4
	return binary.BigEndian.Uint32(data[end:]) == crc32.ChecksumIEEE(data[:end])
}

func (h *header) bytes() []byte {
	out := append(append([]byte(magic), version), h.secret[:]...)
	return appendChecksum(binary.BigEndian.AppendUint64(binary.BigEndian.AppendUint64(out, h.floor), h.synced), 0)
}

func appendRecords(dst []byte, records []record) []byte {
	for _, r := range records {
		start := len(dst)
		if dst = append(dst, byte(r.kind), 0); r.soft {
			dst[start+1] = 1
		}
		dst = binary.BigEndian.AppendUint64(binary.BigEndian.AppendUint32(dst, r.length), r.hash)
		dst = appendChecksum(binary.BigEndian.AppendUint64(binary.BigEndian.AppendUint64(dst, r.number), uint64(r.at)), start)
	}
	return dst
}

// parse reads a whole file. What follows the synced records may be torn by a crash, which is no error.
func parse(data []byte) (h header, records []record, err error) {
	if len(data) < headerSize || string(data[:len(magic)]) != magic || !isSound(data[:headerSize]) {
		return h, nil, errDamaged
	}
	if found := data[len(magic)]; found != version {
		return h, nil, fmt.Errorf("it has format %d, and this version of Hearth knows only %d; empty the folder or name another", found, version)
	}
	fields := data[len(magic)+1:]
	h.secret = [secretSize]byte(fields)
	h.floor, h.synced = binary.BigEndian.Uint64(fields[secretSize:]), binary.BigEndian.Uint64(fields[secretSize+8:])
	for data = data[headerSize:]; len(data) >= recordSize && isSound(data[:recordSize]) && Kind(data[0]) <= Digest; data = data[recordSize:] {
		records = append(records, record{
			subject{kind: Kind(data[0]), soft: data[1] == 1, length: binary.BigEndian.Uint32(data[2:]), hash: binary.BigEndian.Uint64(data[6:])},
			event{number: binary.BigEndian.Uint64(data[14:]), at: int64(binary.BigEndian.Uint64(data[22:]))},
		})
	}
	// A crash tears one record at most; with more after the bad one, it was damaged in place.
	if uint64(len(records)) < h.synced || len(data) >= 2*recordSize && isSound(data[recordSize:2*recordSize]) {
		return h, nil, errDamaged
	}
	return h, records, nil
}
