package resp

import (
	"bytes"

	"github.com/hearthcache/hearth/engine"
	"github.com/hearthcache/hearth/protocols/resp/internal/expiry"
	"github.com/hearthcache/hearth/protocols/resp/internal/wire"
)

// Why a reply was not stored.
const (
	reasonErrorReply engine.Reason = "the reply is an error"
	reasonTooLarge   engine.Reason = "the reply is larger than max_cached_reply"
	reasonKeyExpired engine.Reason = "the key expired while it was being fetched"
	reasonUnknownTTL engine.Reason = "Redis would not tell the TTL of the key or its fields"
)

// fetch is a read on its way to Redis for the cache.
type fetch struct {
	fill  *engine.Fill
	sent  engine.Instant
	probe expiry.Probe
	// once is set if the proxy's own account cannot stand in for the client's.
	once bool
}

// allowsCache reports whether no write to the keys is under way or could go unnoticed.
func (u *upstream) allowsCache(keys [][]byte) bool {
	how, writes := u.server.invalidation.Load(), u.server.writes
	return !writes.ClaimedAll() && (!how.onWrites || !writes.Claimed(keys)) && (!how.tracking || u.tracker.Load().Covers(keys))
}

// beginFetch returns the requests of a fetch: the read, after those for its TTLs.
func (u *upstream) beginFetch(c *call, frame []byte) []byte {
	c.fetch.sent = u.server.clock.Now()
	var requests []byte
	if u.server.invalidation.Load().onWrites {
		requests = c.fetch.probe.Append(nil, u.readOf(c))
	}
	return append(u.backend.AppendFillMark(requests), frame...)
}

func (u *upstream) readOf(c *call) expiry.Read {
	return expiry.Read{Name: c.command.Name, Args: c.args, Keys: c.req.Tags, FieldsExpire: c.table.Has("hpttl"), Mark: u.backend.AppendFillMark}
}

// endFetch offers a value to the cache, and takes over the call. The value is
// Redis's reply, unless a hook has changed it.
func (u *upstream) endFetch(c *call, reply, value []byte) {
	if c.fetch.probe.Incomplete() && reply[0] != '-' {
		reply, value := bytes.Clone(reply), bytes.Clone(value)
		u.server.count(c)
		if u.spawn(func() {
			u.completeProbe(c, reply)
			u.store(c, value)
			u.server.recycle(c)
		}) {
			return
		}
		c.fetch.probe.Unknown = true
	}
	u.store(c, value)
	u.server.recycle(c)
}

// completeProbe asks under the proxy's own account, which may have rights that the client's user lacks.
func (u *upstream) completeProbe(c *call, reply []byte) {
	c.fetch.probe.Complete(u.readOf(c), reply, func(requests []byte, count int) ([]wire.Value, error) {
		return u.service.Ask(u.ctx, c.DB, 2, requests, count)
	})
}

func (u *upstream) store(c *call, reply []byte) {
	f := &c.fetch
	draft := engine.Draft{Value: reply, Unstated: true, NeverStale: true, Once: f.once}
	if f.probe.Capped {
		draft.MaxLifetime = f.probe.TTL - u.server.clock.Now().Sub(f.sent)
	}
	switch {
	case c.req.Denied():
		f.abandon()
	case reply[0] == '-' || reply[0] == '!':
		f.giveUp(&c.req, reasonErrorReply)
	case f.probe.Unknown:
		f.giveUp(&c.req, reasonUnknownTTL)
	case f.probe.Capped && draft.MaxLifetime <= 0:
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
