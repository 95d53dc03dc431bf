package dns

import (
	"encoding/binary"
	"errors"

	"github.com/hearthcache/hearth/protocols/dns/wire"
)

// A key is the name in wire format, then type, class, a byte of flags, and the
// fingerprint of the upstreams that were asked.
const (
	keyTail = 2 + 2 + 1 + 8
	maxKey  = wire.MaxName + keyTail

	keyDO = 1
	keyCD = 2
)

func appendKey(dst []byte, question wire.Question, fingerprint uint64) []byte {
	var flags byte
	if question.DO {
		flags |= keyDO
	}
	if question.CD {
		flags |= keyCD
	}
	dst = binary.BigEndian.AppendUint16(append(dst, question.Name...), question.Type)
	dst = append(binary.BigEndian.AppendUint16(dst, question.Class), flags)
	return binary.BigEndian.AppendUint64(dst, fingerprint)
}

var errBadKey = errors.New("not a DNS key")

// parseKey takes any bytes, since keys come back from files and other nodes.
func parseKey(key []byte) (question wire.Question, fingerprint uint64, err error) {
	length := wire.NameLength(key)
	if length == 0 || len(key) != length+keyTail {
		return question, 0, errBadKey
	}
	tail := key[length:]
	return wire.Question{
		Name: key[:length], Type: binary.BigEndian.Uint16(tail), Class: binary.BigEndian.Uint16(tail[2:]),
		DO: tail[4]&keyDO != 0, CD: tail[4]&keyCD != 0,
	}, binary.BigEndian.Uint64(tail[5:]), nil
}
