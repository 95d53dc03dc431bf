package stored

import (
	"net/http"
	"reflect"
	"testing"
	"time"
)

// Entries in snapshots and shared tiers have this form.
const firstVersion = "\x01\x03\x00\x00\x00\x05\x00\x00\x00\x09\x00\x00\x00\x3d\x00\x00\x00\x00\x00\x00\x00\x02" +
	"HTTP/1.1 200 OK\r\nLocation: /\r\nX: 1\r\nX: 2\r\nContent-Length: 2\r\nSurrogate-Key: k\r\n"

func TestForm(t *testing.T) {
	header := http.Header{"X": {"1", "2", "bad\r\nY: 1"}, "Location": {"/"}, "Surrogate-Key": {"k"}, "Age": {"3"}, "Content-Length": {"9"}, "Bad Name": {"1"}}
	if got := Encode(200, header, 2, Terms{Immutable, 5 * time.Second, 9 * time.Second}); string(got) != firstVersion {
		t.Errorf("got %q", got)
	}
	head, sound := Open([]byte(firstVersion), []byte("hi"))
	want := http.Header{"X": {"1", "2"}, "Location": {"/"}, "Surrogate-Key": {"k"}, "Content-Length": {"2"}}
	if !sound || head.Status != 200 || head.Terms != (Terms{Immutable | Located, 5 * time.Second, 9 * time.Second}) || !reflect.DeepEqual(head.Header(), want) {
		t.Errorf("got %+v, %t", head, sound)
	}
	if _, sound := Open([]byte(firstVersion), []byte("h")); sound {
		t.Error("a short body was accepted")
	}
}

func FuzzOpen(f *testing.F) {
	for cut := range firstVersion {
		f.Add([]byte(firstVersion[:cut+1]), []byte("hi"))
	}
	f.Fuzz(func(t *testing.T, value, body []byte) {
		if head, sound := Open(value, body); sound {
			if head.Header(); head.Status < 200 || head.Status > 999 || len(head.Wire) > len(value)-prefixSize {
				t.Errorf("got %+v", head)
			}
		}
	})
}
