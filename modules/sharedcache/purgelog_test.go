package sharedcache

import (
	"bytes"
	"fmt"
	"testing"

	"github.com/hearthcache/hearth/engine"
)

func ms(n int) position { return position{millisecond: uint64(n)} }

func keyPurge(key string) *notice {
	return &notice{sender: "other", protocol: "http", purge: engine.Purge{Kind: engine.PurgeKey, Text: key}}
}

func TestAValueIsOutdatedOnlyByALaterPurgeOfIt(t *testing.T) {
	entry := &engine.Packed{Key: "/a", Draft: engine.Draft{Tags: []string{"news"}}}
	for _, n := range []*notice{
		keyPurge("/a"),
		{protocol: "http", purge: engine.Purge{Kind: engine.PurgeTag, Text: "news"}},
		{protocol: "http", purge: engine.Purge{Kind: engine.PurgeAll}},
		{protocol: "http", purge: engine.Purge{Kind: engine.PurgePattern}, match: func(key []byte, _ []string) bool { return string(key) == "/a" }},
	} {
		heard, unsent := newPurgeLog(0), newPurgeLog(0)
		heard.receive(ms(10), n)
		unsent.queue(n)
		got := fmt.Sprint(heard.outdated("http", entry, ms(9)), heard.outdated("http", entry, ms(10)), heard.outdated("dns", entry, ms(9)),
			unsent.outdated("http", entry, ms(99)), heard.outdated("http", &engine.Packed{Key: "/b"}, ms(9)))
		if want := fmt.Sprint(true, false, false, true, n.purge.Kind == engine.PurgeAll); got != want {
			t.Errorf("%+v: got %s, want %s", n.purge, got, want)
		}
	}
}

func TestWhatIsForgottenCountsAsPurged(t *testing.T) {
	l := newPurgeLog(0)
	for i := 1; i <= streamLength+10; i++ {
		l.receive(ms(i), keyPurge(fmt.Sprint(i)))
		l.advance(ms(i))
	}
	if len(l.records) != streamLength || len(l.done) != streamLength || len(l.lastPurged) != streamLength {
		t.Fatalf("the purges holds %d, %d and %d", len(l.records), len(l.done), len(l.lastPurged))
	}
	if entry := (&engine.Packed{Key: "5"}); !l.outdated("http", entry, ms(4)) || l.outdated("http", entry, ms(10)) {
		t.Fatal("the horizon is wrong")
	}
}

func TestAPurgeAnnouncedAgainIsCarriedOutOnlyWhereItWasMissed(t *testing.T) {
	sender, present, absent := newPurgeLog(0), newPurgeLog(0), newPurgeLog(0)
	n := keyPurge("/a")
	sender.queue(n)
	sender.announced(n, ms(10))
	present.receive(ms(10), n)
	sender.repeat([]string{"http"})
	_, again := sender.state()
	if len(again) != 1 || sender.receive(ms(20), again[0]) || present.receive(ms(20), again[0]) || !absent.receive(ms(20), again[0]) {
		t.Fatalf("announced again: %+v", again)
	}
}

func TestTooManyPendingPurgesBecomeOneOfEverything(t *testing.T) {
	l := newPurgeLog(0)
	for i := range maxPending + 1 {
		l.queue(keyPurge(fmt.Sprint(i)))
	}
	if _, pending := l.state(); len(pending) != 1 || pending[0].purge.Kind != engine.PurgeAll {
		t.Fatalf("%d are pending", len(pending))
	}
}

// FuzzDecode seals its input, so that it gets past the checksum.
func FuzzDecode(f *testing.F) {
	for _, sealed := range [][]byte{keyPurge("/a").encode(), encodeVary("accept"), encodeState(ms(1), []*notice{keyPurge("/a")}), seal(begin(entryKind, ms(1)))} {
		f.Add(sealed[:len(sealed)-4])
	}
	f.Fuzz(func(t *testing.T, contents []byte) {
		data := seal(bytes.Clone(contents))
		_, _ = decodeValue(data)
		if heard, pending, err := decodeState(data); err == nil && len(pending) == 0 && !bytes.Equal(encodeState(heard, nil), data) {
			t.Fatalf("state %x does not come back", data)
		}
		if n, err := decodeNotice(data); err == nil {
			if again, err := decodeNotice(n.encode()); err != nil || again.purge != n.purge || again.first != n.first || again.protocol != n.protocol {
				t.Fatalf("%+v came back as %+v, %v", n, again, err)
			}
		}
	})
}

func TestSavedPurgesNameNoKeyAndStillCoverIt(t *testing.T) {
	e := engine.New(engine.Config{Protocols: []string{"http"}})
	defer e.Close()
	before, after := newModule(e).(*module), newModule(e).(*module)
	for _, key := range []string{"/reset?token=abc", "/reset?token=def"} {
		before.purges.queue(&notice{protocol: "http", purge: engine.Purge{Kind: engine.PurgeKey, Text: key, Cause: engine.ByWrite}})
	}
	state := before.SaveState()
	if err := after.RestoreState(state); err != nil || bytes.Contains(state, []byte("token")) || after.purges.pendingCount() != 1 {
		t.Fatalf("%d purges came back from %q: %v", after.purges.pendingCount(), state, err)
	}
	for key, want := range map[string]bool{"/reset?token=abc": true, "/reset?token=def": true, "/other": false} {
		if got := after.purges.outdated("http", &engine.Packed{Key: key}, position{}); got != want {
			t.Errorf("%s is outdated: %v", key, got)
		}
	}
}

func TestAPurgeThatCannotBeDecryptedTakesEverything(t *testing.T) {
	e := engine.New(engine.Config{Protocols: []string{"http"}})
	defer e.Close()
	plain, first, second := keyPurge("/reset?token=abc"), newCipher("first"), newCipher("second")
	sent := secrets{own: first}.encrypt(*plain)
	for reader, want := range map[secrets]engine.Purge{{own: first}: plain.purge, {own: second, other: first}: plain.purge, {own: second}: {}, {}: {}} {
		n, err := decodeNotice(sent.encode())
		if readable := reader.decrypt(&n.purge); err != nil || readable != (want == plain.purge) || newModule(e).(*module).prepare(n).purge != want {
			t.Errorf("got %+v, %v, want %+v", n.purge, err, want)
		}
	}
}
