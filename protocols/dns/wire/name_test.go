package wire

import (
	"bytes"
	"testing"
)

func TestOnlyCapitalsAreLowered(t *testing.T) {
	for c := range 256 {
		for _, neighbour := range []byte{0, '@', '[', 'z', 0x7F, 0xC1, 0xFF} {
			for at := range 11 {
				name := bytes.Repeat([]byte{neighbour}, 11)
				name[at] = byte(c)
				want := bytes.Clone(name)
				if 'A' <= c && c <= 'Z' {
					want[at] += 'a' - 'A'
				}
				if got := appendLower(nil, name); !bytes.Equal(got, want) {
					t.Fatalf("%q became %q", name, got)
				}
			}
		}
	}
}
