package backend

import "bytes"

const (
	slotCount = 16384
	// noSlot is the slot of a command without keys.
	noSlot = -1
)

// slotOf is the Cluster slot of a key: CRC16/XMODEM of its tag, or of all of it.
func slotOf(key []byte) int {
	if open := bytes.IndexByte(key, '{'); open >= 0 {
		if length := bytes.IndexByte(key[open+1:], '}'); length > 0 {
			key = key[open+1 : open+1+length]
		}
	}
	var crc uint16
	for _, c := range key {
		// Eight steps of the polynomial x^16 + x^12 + x^5 + 1 at once.
		x := crc>>8 ^ uint16(c)
		x ^= x >> 4
		crc = crc<<8 ^ x<<12 ^ x<<5 ^ x
	}
	return int(crc % slotCount)
}
