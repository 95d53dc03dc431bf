package engine

import (
	"strconv"
	"testing"
	"time"
)

func TestOnlyAPurgeThatNamesAFetchVoidsIt(t *testing.T) {
	r := newRig(t)
	const pages, tagsEach = 20, 100
	var requests []*Request
	var fills []*Fill
	for page := range pages {
		requests = append(requests, &Request{Key: []byte("page" + strconv.Itoa(page))})
		fills = append(fills, r.open(requests[page]))
	}
	_, _ = r.cache.Purge(Purge{Kind: PurgeTag, Text: "7/42"})
	_, _ = r.cache.Purge(Purge{Kind: PurgeKey, Text: "page3"})
	for i := range 50_000 {
		_, _ = r.cache.Purge(Purge{Kind: PurgeKey, Text: "other" + strconv.Itoa(i), Cause: ByWrite})
	}
	for page, fill := range fills {
		draft := Draft{Lifetime: time.Minute}
		for tag := range tagsEach {
			draft.Tags = append(draft.Tags, strconv.Itoa(page)+"/"+strconv.Itoa(tag))
		}
		_, stored := fill.Complete(requests[page], &draft)
		equal(t, "page "+strconv.Itoa(page)+" stored", stored, page != 3 && page != 7)
	}
}

func TestPurgeLogNeverSparesWhatItHasForgotten(t *testing.T) {
	var log purgeLog
	log.add(1)
	equal(t, "same slot", log.since(1+purgeSlots, 0), false)
	for range purgeLogSize {
		log.add(2)
	}
	equal(t, "overwritten", log.since(1, 0), true)
	equal(t, "before the fetch", log.since(1, 1), false)
}

func TestPurgeOfTheRenewedEntrysTagVoidsTheRenewal(t *testing.T) {
	r := newRig(t)
	r.answer = func(string) (Draft, error) {
		return Draft{Lifetime: time.Minute, Stale: time.Hour, Tags: []string{"tag"}}, nil
	}
	r.get("key")
	r.clock.Advance(2 * time.Minute)
	req := &Request{Key: []byte("key")}
	fill := r.open(req)
	_, _ = r.cache.Purge(Purge{Kind: PurgeTag, Text: "tag"})
	equal(t, "a later request", r.cache.Lookup(&Request{Key: []byte("key")}).Status, Lead)
	_, stored := fill.Complete(req, &Draft{Lifetime: time.Minute})
	equal(t, "stored", stored, false)
}

func TestSlowFetchDoesNotReplaceALaterOne(t *testing.T) {
	r := newRig(t)
	ask := func(lang string) (*Request, *Fill) {
		req := &Request{Key: []byte("key"), Detail: language(lang), Alone: true}
		return req, r.open(req)
	}
	complete := func(req *Request, fill *Fill, value string) bool {
		_, stored := fill.Complete(req, &Draft{Value: []byte(value), Lifetime: time.Minute, Vary: "language"})
		return stored
	}
	slow, slowFill := ask("en")
	other, otherFill := ask("de")
	quick, quickFill := ask("en")
	equal(t, "the later fetch is stored", complete(quick, quickFill, "v2"), true)
	equal(t, "the slow fetch is stored", complete(slow, slowFill, "v1"), false)
	equal(t, "reason", slow.Refusal().Reason, ReasonSuperseded)
	equal(t, "another variant is stored", complete(other, otherFill, "v1"), true)
	equal(t, "value", string(r.cache.Lookup(&Request{Key: []byte("key"), Detail: language("en")}).Entry.Value()), "v2")
}

func TestSlowFetchIsNotStoredAfterAReloadThatWasNot(t *testing.T) {
	for name, end := range map[string]func(*Request, *Fill){
		"uncacheable": func(req *Request, fill *Fill) { fill.Uncacheable(req, "it has become private") },
		"no lifetime": func(req *Request, fill *Fill) { fill.Complete(req, &Draft{}) },
	} {
		for _, forced := range []bool{true, false} {
			r := newRig(t)
			slow, quick := &Request{Key: []byte("key"), Alone: true}, &Request{Key: []byte("key"), Alone: forced}
			slowFill := r.open(slow)
			end(quick, r.open(quick))
			if _, stored := slowFill.Complete(slow, &Draft{Lifetime: time.Minute}); stored == forced {
				t.Errorf("%s, forced %v: the slow fetch is stored: %v", name, forced, stored)
			}
		}
	}
}

func TestAdmitIsAskedAboutRenewals(t *testing.T) {
	r := newRig(t)
	r.cache.Attach(r, AdmitInvited)
	r.answer = func(string) (Draft, error) { return Draft{Lifetime: time.Minute, Stale: time.Hour}, nil }
	vote, renewal := Accept(), false
	r.hook("policy", Hooks{Admit: func(req *Request) Vote {
		renewal = req.Renewal()
		return vote
	}})
	r.get("key")
	equal(t, "the first fetch is a renewal", renewal, false)

	vote = Reject("a preview")
	forced := &Request{Key: []byte("key"), Usable: func(*Entry, Instant) bool { return false }}
	equal(t, "forced reload", r.cache.Lookup(forced).Status, Pass)
	equal(t, "a forced reload is a renewal", renewal, true)
	r.expect("key", OutcomeHit)
	r.clock.Advance(2 * time.Minute)
	r.expect("key", OutcomeMiss)
	equal(t, "stores", r.metric("stores"), 1)

	vote = Abstain()
	r.expect("key", OutcomeMiss)
	r.expect("key", OutcomeHit)
}

func TestAReleasedFillStillAnswersThoseWhoJoined(t *testing.T) {
	r := newRig(t)
	leader := &Request{Key: []byte("a")}
	fill := r.open(leader)
	joined := r.cache.Lookup(&Request{Key: []byte("a")}).Fill
	fill.Complete(leader, &Draft{Value: []byte("answer"), Lifetime: time.Minute})
	fill.Release()
	r.open(&Request{Key: []byte("b")}).Abandon()
	entry, err := joined.Result()
	equal(t, "error", err, nil)
	equal(t, "value", string(entry.Value()), "answer")
}
