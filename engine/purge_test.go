package engine

import (
	"errors"
	"testing"
	"time"
)

func everyKindOfPurge() map[string]Purge {
	return map[string]Purge{
		"all": {Kind: PurgeAll}, "key": {Kind: PurgeKey, Text: "news/1"},
		"tag": {Kind: PurgeTag, Text: "news"}, "pattern": {Kind: PurgePattern, Text: "news/"},
	}
}

func taggedAnswer(key string) (Draft, error) {
	return Draft{Lifetime: time.Minute, Stale: time.Hour, Tags: []string{key[:4]}}, nil
}

func TestAPurgeTakesWhatItNamesEvenIfSplit(t *testing.T) {
	for name, purge := range everyKindOfPurge() {
		t.Run(name, func(t *testing.T) {
			r := newRig(t)
			r.answer = taggedAnswer
			r.get("news/1")
			r.get("shop/1")
			r.hook("splitter", Hooks{Request: func(req *Request) { req.Split("tenant") }})
			r.expect("news/1", OutcomeMiss)
			want := 2
			if purge.Kind == PurgeAll {
				want = 3
			}
			found, err := r.cache.Purge(purge)
			equal(t, "error", err, nil)
			equal(t, "found", found, want)
			equal(t, "left", r.cache.Usage().Entries, 3-want)
			r.expect("news/1", OutcomeMiss)
		})
	}
}

func TestAPurgeVoidsAFetchUnderWay(t *testing.T) {
	for name, purge := range everyKindOfPurge() {
		t.Run(name, func(t *testing.T) {
			r := newRig(t)
			r.answer = taggedAnswer
			req := &Request{Key: []byte("news/1")}
			fill := r.open(req)
			_, _ = r.cache.Purge(purge)
			draft, _ := taggedAnswer("news/1")
			_, stored := fill.Complete(req, &draft)
			equal(t, "stored", stored, false)
			equal(t, "reason", req.Refusal().Reason, ReasonVoided)
			r.expect("news/1", OutcomeMiss)
			r.expect("news/1", OutcomeHit)
		})
	}
}

func TestARequestAfterAPurgeDoesNotJoinAnEarlierFetch(t *testing.T) {
	for name, purge := range everyKindOfPurge() {
		t.Run(name, func(t *testing.T) {
			r := newRig(t)
			r.open(&Request{Key: []byte("news/1"), Tags: [][]byte{[]byte("news")}})
			_, _ = r.cache.Purge(purge)
			r.open(&Request{Key: []byte("news/1")})
		})
	}
}

func TestASoftPurgeLeavesAStaleEntry(t *testing.T) {
	r := newRig(t)
	r.answer = taggedAnswer
	r.get("news/1")
	_, _ = r.cache.Purge(Purge{Kind: PurgeTag, Text: "news", Soft: true})
	result := r.cache.Lookup(&Request{Key: []byte("news/1")})
	if result.Status != Lead || result.Entry == nil {
		t.Fatalf("got %+v, want a fetch with something to revalidate", result)
	}
}

func TestAPurgeThatCannotBeRecordedSaysSo(t *testing.T) {
	r := newRig(t)
	r.get("a")
	full := errors.New("disk full")
	r.cache.SetJournal(func(Purge) error { return full })
	if found, err := r.cache.Purge(Purge{Kind: PurgeAll}); found != 1 || !errors.Is(err, full) {
		t.Fatalf("got %d, %v", found, err)
	}
}

func TestAScanTakesAnEntryThatASoftPurgeHasJustExpired(t *testing.T) {
	r := newRig(t)
	r.answer = taggedAnswer
	r.get("news/1")
	chosen := r.cache.Peek("news/1") // as a scan holds them between its two locks
	_, _ = r.cache.Purge(Purge{Kind: PurgeTag, Text: "news", Soft: true})
	r.cache.store.purge(chosen, false, r.clock.Now())
	equal(t, "entries", r.cache.Usage().Entries, 0)
}
