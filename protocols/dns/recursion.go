package dns

import (
	"context"

	"github.com/hearthcache/hearth/protocols/dns/internal/packet"
	"github.com/hearthcache/hearth/protocols/dns/upstream"
)

// ask returns the reply to the query. It carries on with the attempt that a UDP reader has started, if there is one.
func (x *exchange) ask(ctx context.Context) (*packet.Message, error) {
	if attempt := x.started; attempt != nil {
		x.started = nil
		return x.server.pool.Resume(ctx, attempt, x.query.Group, x.question(), &x.config.Upstream)
	}
	return x.server.pool.Ask(ctx, x.query.Group, x.question(), &x.config.Upstream)
}

// consults reports whether ask does more for the group than pass the question on. A UDP reader then starts no attempt.
func (*exchange) consults(*upstream.Group) bool { return false }

// fingerprint is the part of a key that says where its answer comes from.
func (*exchange) fingerprint(group *upstream.Group) uint64 { return group.Fingerprint() }
