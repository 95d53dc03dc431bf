package resp

import (
	"bytes"
	"time"

	"github.com/hearthcache/hearth/engine"
	"github.com/hearthcache/hearth/protocols/resp/internal/wire"
)

// Why a reply was not stored.
const (
	reasonErrorReply engine.Reason = "the reply is an error"
	reasonTooLarge   engine.Reason = "the reply is larger than max_cached_reply"
	reasonKeyExpired engine.Reason = "the key expired while it was being fetched"
	reasonUnknownTTL engine.Reason = "Redis would not tell the key's TTL"
)

// fetch is a read on its way to Redis for the cache.
type fetch struct {
	fill *engine.Fill
	sent engine.Instant
	// probes is how many replies to PTTL still come before the read's own.
	probes int
	// ttl is the shortest of the keys' TTLs, if capped is set.
	ttl                time.Duration
	capped, ttlRefused bool
	// once is set if the proxy's own account cannot stand in for the client's.
	once bool
}

// allowsCache reports whether no write to the keys is under way or could go unnoticed.
func (u *upstream) allowsCache(keys [][]byte) bool {
	how, writes := u.server.invalidation.Load(), u.server.writes
	return !writes.ClaimedAll() && (!how.onWrites || !writes.Claimed(keys)) && (!how.tracking || u.tracker.Load().Covers(keys))
}

// beginFetch returns the requests of a fetch. Redis announces an expiry only
// when it gets round to deleting the key, so each key's TTL is asked for too.
func (u *upstream) beginFetch(c *call, frame []byte) []byte {
	c.fetch.sent = u.server.clock.Now()
	var requests []byte
	if u.server.invalidation.Load().onWrites {
		requests = u.askTTLs(c)
	}
	return append(u.backend.AppendFillMark(requests), frame...)
}

func (u *upstream) askTTLs(c *call) (requests []byte) {
	for _, key := range c.req.Tags {
		requests = wire.AppendCommand(u.backend.AppendFillMark(requests), []byte("PTTL"), key)
	}
	c.fetch.probes = len(c.req.Tags)
	return requests
}

func (f *fetch) noteTTL(reply []byte) {
	f.probes--
	milliseconds, valid := wire.ParseInt(bytes.TrimSpace(reply[1:]))
	if reply[0] != ':' || !valid {
		f.ttlRefused = true
	} else if ttl := time.Duration(min(milliseconds, engine.Forever.Milliseconds())) * time.Millisecond; ttl >= 0 && (!f.capped || ttl < f.ttl) {
		f.ttl, f.capped = ttl, true
	}
}

// endFetch offers the reply to the cache, and takes over the call.
func (u *upstream) endFetch(c *call, reply []byte) {
	if c.fetch.ttlRefused && reply[0] != '-' {
		// A user may have the right to GET and not to PTTL; the proxy's account may have both.
		kept := bytes.Clone(reply)
		if u.spawn(func() {
			u.askTTLsAsService(c, kept)
			u.store(c, kept)
			u.server.recycle(c)
		}) {
			return
		}
	}
	u.store(c, reply)
	u.server.recycle(c)
}

func (u *upstream) askTTLsAsService(c *call, value []byte) {
	requests := u.askTTLs(c)
	replies, err := u.service.Ask(u.ctx, c.DB, 2, requests, c.fetch.probes)
	c.fetch.ttlRefused = err != nil
	null := bytes.Equal(value, wire.AppendNull(nil, c.Protocol))
	for _, reply := range replies {
		const missing = -2
		if c.fetch.noteTTL(reply.Raw); reply.Int() == missing && !null {
			c.fetch.ttl, c.fetch.capped = 0, true // it may have expired since the client read it
		}
	}
}

func (u *upstream) store(c *call, reply []byte) {
	f := &c.fetch
	draft := engine.Draft{Value: reply, Unstated: true, NeverStale: true, Once: f.once}
	if f.capped {
		draft.MaxLifetime = f.ttl - u.server.clock.Now().Sub(f.sent)
	}
	switch {
	case c.req.Denied():
		f.abandon()
	case reply[0] == '-' || reply[0] == '!':
		f.giveUp(&c.req, reasonErrorReply)
	case f.ttlRefused:
		f.giveUp(&c.req, reasonUnknownTTL)
	case f.capped && draft.MaxLifetime <= 0:
		f.giveUp(&c.req, reasonKeyExpired)
	default:
		f.fill.Complete(&c.req, &draft)
	}
}

func (f *fetch) giveUp(req *engine.Request, why engine.Reason) {
	if f.fill != nil {
		f.fill.Uncacheable(req, why)
		f.fill = nil
	}
}

func (f *fetch) abandon() {
	if f.fill != nil {
		f.fill.Abandon()
		f.fill = nil
	}
}
