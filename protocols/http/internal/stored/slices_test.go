package stored

import (
	"net/http"
	"testing"
)

// Heads like this one are on users' disks, so it must stay readable.
const savedHead = "\x81\x00\x00\x00\x00\x00\x00\x00\x00\x00\x00\x00\x00\x35\x00\x00\x00\x00\x00\x30\x00\x00" +
	"HTTP/1.1 200 OK\r\nEtag: \"1\"\r\nContent-Length: 3145728\r\n" + "Surrogate-Key: a\r\n" + "version-16-bytesidentity-16-byte\x03"

func TestASlicedHead(t *testing.T) {
	want := Slices{Length: 3 << 20, Version: [16]byte([]byte("version-16-bytes")), Identity: [16]byte([]byte("identity-16-byte")), Verifiable: true, Ranged: true}
	for _, value := range [][]byte{[]byte(savedHead), EncodeSliced(http.Header{"Etag": {`"1"`}, "Surrogate-Key": {"a"}}, Terms{}, want)} {
		head, sound := Open(value, nil)
		if !sound || !head.Sliced || SlicesOf(value) != want || len(head.Header()) != 3 || head.Header().Get("Surrogate-Key") != "a" {
			t.Errorf("%q gives %+v", value, head)
		}
		if _, sound := Open(value, []byte("a body")); sound {
			t.Error("a head with a body is taken")
		}
	}
}
