package sharedcache

import (
	"bytes"
	"encoding/binary"
	"errors"
	"hash/crc32"

	"github.com/hearthcache/hearth/engine"
)

// Everything that the module stores is a version, a kind, contents and a
// CRC-32C of those. docs/modules/shared_cache.md has the details.
const (
	formatVersion = 1
	positionSize  = 16

	entryKind  = 'E'
	varyKind   = 'V'
	noticeKind = 'P'
	stateKind  = 'S'
)

var errUnreadable = errors.New("damaged, or written by a newer Hearth")

func seal(data []byte) []byte {
	return binary.BigEndian.AppendUint32(data, crc32.Checksum(data, crc32.MakeTable(crc32.Castagnoli)))
}

// unseal returns kind 0 for what cannot be read.
func unseal(data []byte) (kind byte, contents []byte) {
	end := len(data) - crc32.Size
	if end < 2 || data[0] != formatVersion || crc32.Checksum(data[:end], crc32.MakeTable(crc32.Castagnoli)) != binary.BigEndian.Uint32(data[end:]) {
		return 0, nil
	}
	return data[1], data[2:end]
}

func begin(kind byte, at position) []byte {
	return binary.BigEndian.AppendUint64(binary.BigEndian.AppendUint64([]byte{formatVersion, kind}, at.millisecond), at.sequence)
}

func readPosition(data []byte) position {
	return position{binary.BigEndian.Uint64(data), binary.BigEndian.Uint64(data[8:])}
}

// value is a response, or only what its key varies by.
type value struct {
	vary  string
	stamp position
	entry engine.Packed
}

func encodeEntry(entry *engine.Entry, stamp position, now engine.Instant) []byte {
	return seal(append(entry.AppendHead(begin(entryKind, stamp), now), entry.Body()...))
}

func encodeVary(vary string) []byte { return seal(append([]byte{formatVersion, varyKind}, vary...)) }

func decodeValue(data []byte) (v value, err error) {
	switch kind, contents := unseal(data); {
	case kind == varyKind && len(contents) > 0:
		v.vary = string(contents)
	case kind == entryKind && len(contents) >= positionSize:
		v.stamp = readPosition(contents)
		v.entry, err = engine.Unpack(contents[positionSize:])
	default:
		err = errUnreadable
	}
	return v, err
}

func (n *notice) encode() []byte {
	data := append(begin(noticeKind, n.first), byte(n.purge.Kind), 0)
	if n.purge.Soft {
		data[len(data)-1] = 1
	}
	data = append(append(append(append(data, n.sender...), 0), n.protocol...), 0)
	return seal(append(data, n.purge.Text...))
}

func decodeNotice(data []byte) (notice, error) {
	kind, contents := unseal(data)
	if kind != noticeKind || len(contents) < positionSize+2 {
		return notice{}, errUnreadable
	}
	flags, texts := contents[positionSize:], bytes.SplitN(contents[positionSize+2:], []byte{0}, 3)
	if len(texts) < 3 {
		return notice{}, errUnreadable
	}
	return notice{
		first: readPosition(contents), sender: string(texts[0]), protocol: string(texts[1]),
		purge: engine.Purge{Kind: engine.PurgeKind(flags[0]), Soft: flags[1] == 1, Text: string(texts[2])},
	}, nil
}

func encodeState(heard position, pending []*notice) []byte {
	data := begin(stateKind, heard)
	for _, n := range pending {
		encoded := n.encode()
		data = append(binary.BigEndian.AppendUint32(data, uint32(len(encoded))), encoded...)
	}
	return seal(data)
}

func decodeState(data []byte) (heard position, pending []notice, err error) {
	kind, contents := unseal(data)
	if kind != stateKind || len(contents) < positionSize {
		return position{}, nil, errUnreadable
	}
	for rest := contents[positionSize:]; len(rest) > 0; {
		if len(rest) < 4 || int64(binary.BigEndian.Uint32(rest)) > int64(len(rest)-4) {
			return position{}, nil, errUnreadable
		}
		end := 4 + int(binary.BigEndian.Uint32(rest))
		n, err := decodeNotice(rest[4:end])
		if err != nil {
			return position{}, nil, err
		}
		pending, rest = append(pending, n), rest[end:]
	}
	return readPosition(contents), pending, nil
}
