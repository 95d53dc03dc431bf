package engine

import (
	"testing"
	"time"
)

func TestLookupNextStartsWhenTheLastRequestEnded(t *testing.T) {
	r := newRig(t)
	req := &Request{Key: []byte("k")}
	r.do(req)
	r.cache.Lookup(req)
	r.clock.Advance(2 * time.Minute)
	r.cache.Finish(req)
	result := r.cache.LookupNext(req)
	equal(t, "the status after the entry has expired", result.Status, Lead)
	result.Fill.Abandon()

	r.hook("slow", Hooks{Finish: func(*Request) { r.clock.Advance(time.Second) }})
	r.do(req)
	r.cache.LookupNext(req)
	equal(t, "the time after a finish hook", req.Now(), r.clock.Now())
}
