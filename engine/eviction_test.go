package engine

import (
	"strconv"
	"testing"
)

func TestShrinkingTheCacheEvicts(t *testing.T) {
	r := newRig(t)
	for i := range 100 {
		r.get(strconv.Itoa(i))
	}
	half := r.cache.Usage().Bytes / 2
	r.limit(Limits{Bytes: half})
	equal(t, "entries in half the bytes", r.cache.Usage().Entries, 50)
	r.limit(Limits{Bytes: half, Entries: 10})
	equal(t, "entries", r.cache.Usage().Entries, 10)
	equal(t, "evictions", r.metric("evictions.size"), 90)
}

func TestKeyThatComesBackSoonOutlastsAScan(t *testing.T) {
	r := newRig(t)
	r.limit(Limits{Bytes: DefaultSize, Entries: 100})
	scan := func(name string, count int) {
		for i := range count {
			r.get(name + strconv.Itoa(i))
		}
	}
	r.get("returning")
	scan("first", 100)
	r.expect("returning", OutcomeMiss)
	r.expect("new", OutcomeMiss)
	scan("second", 500)
	r.expect("returning", OutcomeHit)
	r.expect("new", OutcomeMiss)
}
