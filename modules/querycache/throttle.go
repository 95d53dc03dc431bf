package querycache

import (
	"sync/atomic"
	"time"

	"github.com/hearthcache/hearth/engine"
)

// throttle is a token bucket that holds one second's worth. The zero value is full.
type throttle struct {
	// paidUntil is when all that has been allowed will have been earned.
	paidUntil atomic.Int64
}

// allows takes amount from the bucket, unless that is empty. It may overdraw, so
// that a reply larger than the limit is slowed and not shut out. A limit of 0 is none.
func (t *throttle) allows(amount, perSecond int64, now engine.Instant) bool {
	if perSecond == 0 {
		return true
	}
	const second = int64(time.Second)
	price := (amount*second + perSecond - 1) / perSecond
	for {
		paid := t.paidUntil.Load()
		if paid >= int64(now)+second {
			return false
		}
		if t.paidUntil.CompareAndSwap(paid, max(paid, int64(now))+price) {
			return true
		}
	}
}
