package anchors

import (
	"slices"
	"time"

	"github.com/miekg/dns"

	"github.com/hearthcache/hearth/protocols/dns/internal/dnssec"
)

// Rollover says how anchors follow their zones.
type Rollover struct {
	// HoldDown is how long a new key must be published before it is trusted.
	HoldDown time.Duration
	// Refresh, if not 0, replaces the interval that follows from the keys' TTL.
	Refresh time.Duration
	// KeepRemoved is how many keys stay in the file after their removal.
	KeepRemoved int
}

const day = 24 * time.Hour

// DefaultRollover has the values of RFC 5011.
func DefaultRollover() Rollover { return Rollover{HoldDown: 30 * day} }

// Observe returns the anchor as it stands after its zone has published a DNSKEY set, and
// how long that set lasts. If no trusted key signs the set, only its revocations count.
func (r Rollover) Observe(before *Anchor, set dnssec.RRset, v *dnssec.Verifier) (after *Anchor, lifetime time.Duration, err error) {
	after = &Anchor{Zone: before.Zone, Entries: slices.Clone(before.Entries)}
	r.revoke(after, set, v)
	keys, verified, err := v.VerifyKeys(set, after.Trusted())
	if err != nil {
		return after, 0, err
	}
	lifetime = time.Duration(verified.TTL) * time.Second
	holdDownEnds := v.Now.Add(r.HoldDown)
	if r.HoldDown >= DefaultRollover().HoldDown { // a shorter one is for trials, which a TTL must not hold up
		holdDownEnds = v.Now.Add(max(r.HoldDown, lifetime))
	}
	for _, key := range keys {
		if !after.learn(key) && key.Flags()&dns.SEP != 0 && len(after.Entries) < maxEntries {
			after.Entries = append(after.Entries, Entry{Key: key, DS: key.DS(after.Zone), State: AddPend})
		}
	}
	var kept []Entry
	removed := 0
	for _, e := range slices.Backward(after.Entries) {
		published := slices.ContainsFunc(keys, func(key dnssec.Key) bool { return e.DS.Matches(after.Zone, key) })
		if e.advance(published, v.Now, holdDownEnds); e.State == Removed {
			removed++
		}
		if (e.State != AddPend || published) && (e.State != Removed || removed <= r.KeepRemoved) {
			kept = append(kept, e)
		}
	}
	slices.Reverse(kept)
	after.Entries = kept
	return after, lifetime, nil
}

// learn fills in the key where only its DS was known, and reports whether the anchor has it.
func (a *Anchor) learn(key dnssec.Key) (known bool) {
	var entries []Entry
	for _, e := range a.Entries {
		if e.DS.Matches(a.Zone, key) {
			if known { // another digest of the same key
				continue
			}
			known, e.Key, e.DS = true, key, key.DS(a.Zone)
		}
		entries = append(entries, e)
	}
	a.Entries = entries
	return known
}

func (r Rollover) revoke(a *Anchor, set dnssec.RRset, v *dnssec.Verifier) {
	for _, record := range set.Records {
		key := dnssec.Key(record.Data)
		live := func(e Entry) bool { return e.State < Revoked && e.DS.Matches(a.Zone, key.Unrevoked()) }
		if !key.Revoked() || !slices.ContainsFunc(a.Entries, live) || !v.Revokes(set, key) {
			continue
		}
		a.learn(key.Unrevoked())
		for i := range a.Entries {
			switch e := &a.Entries[i]; {
			case live(*e):
				e.State, e.Until = Revoked, v.Now.Add(DefaultRollover().HoldDown)
			case e.State == AddPend: // a stolen key may have vouched for it, so it waits anew (RFC 5011, 2.2)
				e.Until = time.Time{}
			}
		}
	}
}

func (e *Entry) advance(published bool, now, holdDownEnds time.Time) {
	switch {
	case e.State == AddPend && e.Until.IsZero():
		e.Until = holdDownEnds
	case e.State == AddPend && published && !now.Before(e.Until), e.State == Missing && published:
		e.State, e.Until = Valid, time.Time{}
	case e.State == Valid && !published && e.Key != nil:
		e.State = Missing
	case e.State == Revoked && !published && !now.Before(e.Until):
		e.State, e.Until = Removed, time.Time{}
	}
}

// Interval returns when to ask again, given how long the last good set lasted (RFC 5011, 2.3).
func (r Rollover) Interval(lifetime time.Duration, failed bool) time.Duration {
	switch {
	case r.Refresh > 0:
		return r.Refresh
	case failed:
		return max(min(lifetime/10, day), time.Hour)
	}
	return max(min(lifetime/2, 15*day), time.Hour)
}
