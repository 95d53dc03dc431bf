package engine

import (
	"reflect"
	"testing"
	"time"
)

func pack(e *Entry, now Instant) []byte { return append(e.AppendHead(nil, now), e.Body()...) }

func richEntry(now Instant) *Entry {
	return newEntry("key\x00\x01a", 3, 0, &Draft{
		Value: []byte("value"), Body: []byte("body"), Age: time.Second, Lifetime: time.Minute, Stale: time.Hour,
		NeverStale: true, Tags: []string{"a", "b"}, Vary: "language", Variant: "en", Extra: "extra",
	}, now)
}

func TestPackingKeepsEveryField(t *testing.T) {
	now := Instant(time.Hour)
	entry := richEntry(now)
	data := pack(entry, now)
	packed, err := Unpack(data)
	if err != nil || !reflect.DeepEqual(packed.Draft, entry.Draft(now)) {
		t.Fatalf("got %+v, %v", packed, err)
	}
	equal(t, "key", packed.PlainKey(), "key")
	for end := range len(data) - len(entry.Body()) {
		if _, err := Unpack(data[:end]); err == nil {
			t.Errorf("the first %d bytes pass for an entry", end)
		}
	}
}

func FuzzUnpack(f *testing.F) {
	f.Add(pack(richEntry(0), 0))
	f.Fuzz(func(t *testing.T, data []byte) {
		packed, err := Unpack(data)
		if err != nil {
			return
		}
		entry := newEntry(packed.Key, packed.splitLen, 0, &packed.Draft, 0)
		again, err := Unpack(pack(entry, 0))
		if err != nil || again.Key != packed.Key || string(again.Draft.Body) != string(packed.Draft.Body) || string(entry.Key()) != packed.PlainKey() {
			t.Fatalf("%+v came back as %+v, %v", packed, again, err)
		}
	})
}
