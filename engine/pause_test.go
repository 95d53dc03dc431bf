package engine

import (
	"context"
	"slices"
	"testing"
	"time"
)

// traced returns hooks that note their calls, and wait where they are told to.
func traced(calls *[]string, name string, inRequest, inMiss func(context.Context, *Request)) Hooks {
	point := func(point string, wait func(context.Context, *Request)) func(*Request) {
		return func(req *Request) {
			if *calls = append(*calls, name+"."+point); wait != nil {
				req.Wait(wait)
			}
		}
	}
	return Hooks{Request: point("request", inRequest), Miss: point("miss", inMiss)}
}

func TestResumeRepeatsNoHook(t *testing.T) {
	r := newRig(t)
	var calls []string
	wait := func(context.Context, *Request) {
		calls = append(calls, "wait")
		r.clock.Advance(time.Second)
	}
	r.hook("a", traced(&calls, "a", nil, wait))
	r.hook("b", traced(&calls, "b", wait, nil))
	r.hook("c", traced(&calls, "c", wait, wait))
	reader := &Request{Key: []byte("key")}
	equal(t, "status", r.cache.Lookup(reader).Status, Paused)
	moved := reader.Clone()
	copy(reader.Key, "xxx")
	result := r.cache.Resume(t.Context(), moved)
	equal(t, "status", result.Status, Lead)
	equal(t, "key", result.Fill.Key(), "key")
	equal(t, "clock", moved.Now(), r.clock.Now())
	want := []string{"a.request", "b.request", "wait", "c.request", "wait", "a.miss", "wait", "b.miss", "c.miss", "wait"}
	if !slices.Equal(calls, want) {
		t.Fatalf("got %v, want %v", calls, want)
	}
}

func TestWaitDecidesAsItsHookWould(t *testing.T) {
	for _, inMiss := range []bool{false, true} {
		r := newRig(t)
		var calls []string
		deny := func(_ context.Context, req *Request) { req.Deny("no") }
		if inMiss {
			r.hook("judge", traced(&calls, "judge", nil, deny))
		} else {
			r.hook("judge", traced(&calls, "judge", deny, nil))
		}
		req := &Request{Key: []byte("key")}
		r.cache.Lookup(req)
		equal(t, "status", r.cache.Resume(t.Context(), req).Status, Denied)
		equal(t, "refusal", req.Refusal(), Refusal{"no", "judge"})
	}
}

func TestBypassDoesNotSkipAWait(t *testing.T) {
	r := newRig(t)
	r.hook("bypass", Hooks{Request: func(req *Request) { req.Bypass("private") }})
	r.hook("judge", traced(new([]string), "judge", func(_ context.Context, req *Request) { req.Deny("no") }, nil))
	req := &Request{Key: []byte("key")}
	equal(t, "status", r.cache.Lookup(req).Status, Paused)
	equal(t, "status", r.cache.Resume(t.Context(), req).Status, Denied)
}

func TestRuleThatDeniesNeedsNoWait(t *testing.T) {
	r := newRig(t)
	r.hook("judge", traced(new([]string), "judge", func(_ context.Context, req *Request) { req.Deny("no") }, nil))
	equal(t, "denied by a rule", r.cache.Settle(&Request{}, Denied).Status, Denied)
	req := &Request{}
	equal(t, "answered by a rule", r.cache.Settle(req, Answered).Status, Paused)
	equal(t, "resumed", r.cache.Resume(t.Context(), req).Status, Denied)
}

func TestResumeSeesWhatChangedDuringTheWait(t *testing.T) {
	r := newRig(t)
	r.answer = func(string) (Draft, error) { return Draft{Lifetime: time.Minute, Stale: time.Hour}, nil }
	r.get("purged")
	r.clock.Advance(2 * time.Minute)
	other := &Request{Key: []byte("stored")}
	fill := r.open(other)
	r.hook("slow", Hooks{Miss: func(req *Request) {
		req.Wait(func(_ context.Context, req *Request) {
			req.UseStale()
			_, _ = r.cache.Purge(Purge{Kind: PurgeKey, Text: "purged"})
			fill.Complete(other, &Draft{Lifetime: time.Minute})
		})
	}})
	stored, purged := &Request{Key: []byte("stored"), Alone: true}, &Request{Key: []byte("purged")}
	r.cache.Lookup(stored)
	r.cache.Lookup(purged)
	equal(t, "stored meanwhile", r.cache.Resume(t.Context(), stored).Status, Hit)
	equal(t, "purged meanwhile", r.cache.Resume(t.Context(), purged).Status, Lead)
}

func TestOnlyRequestAndMissHooksMayWait(t *testing.T) {
	r := newRig(t)
	try := func(req *Request) { equal(t, "accepted", req.Wait(func(context.Context, *Request) {}), false) }
	r.hook("late", Hooks{
		Hit: func(req *Request, _ *Entry) { try(req) }, Store: func(req *Request, _ *Draft) { try(req) }, Finish: try,
		Admit: func(req *Request) Vote { try(req); return Abstain() },
	})
	r.expect("key", OutcomeMiss)
	r.expect("key", OutcomeHit)
}

func TestAwaitEndsWithAFetchOfItsOwn(t *testing.T) {
	r := newRig(t)
	r.open(&Request{Key: []byte("key")})
	req, joins := &Request{Key: []byte("key")}, 0
	result := r.cache.Await(req, r.cache.Lookup(req), func(Result) bool { joins++; return false })
	equal(t, "joins", joins, maxJoins)
	equal(t, "status", result.Status, Lead)
}
