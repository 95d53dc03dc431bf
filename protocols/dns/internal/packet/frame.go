package packet

import (
	"encoding/binary"
	"errors"
	"io"
	"slices"

	"github.com/hearthcache/hearth/protocols/dns/wire"
)

// LengthSize is that of the length that goes before a message on TCP, TLS and QUIC.
const LengthSize = 2

// AppendFrame appends a message with its length, or nothing for a nil message.
func AppendFrame(dst, message []byte) []byte {
	if message == nil {
		return dst
	}
	return append(binary.BigEndian.AppendUint16(slices.Grow(dst, LengthSize+len(message)), uint16(len(message))), message...)
}

// ErrShortFrame says that a frame cannot hold a header.
var ErrShortFrame = errors.New("the message is shorter than a header")

// ReadFrame returns the next message. Its memory grows as it arrives, whatever length is claimed.
func ReadFrame(r io.Reader) ([]byte, error) {
	var head [LengthSize]byte
	if _, err := io.ReadFull(r, head[:]); err != nil {
		return nil, err
	}
	length := int(binary.BigEndian.Uint16(head[:]))
	if length < wire.HeaderSize {
		return nil, ErrShortFrame
	}
	message, err := io.ReadAll(io.LimitReader(r, int64(length)))
	if err == nil && len(message) < length {
		err = io.ErrUnexpectedEOF
	}
	return message, err
}
