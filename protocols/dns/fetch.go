package dns

import (
	"context"
	"errors"

	"github.com/miekg/dns"

	"github.com/hearthcache/hearth/engine"
	"github.com/hearthcache/hearth/protocols/dns/upstream"
	"github.com/hearthcache/hearth/protocols/dns/wire"
)

// resolve waits for whatever the lookup left to do, and renders the reply.
func (x *exchange) resolve(ctx context.Context) {
	f := x.await(ctx)
	if !x.render(nil, f) {
		x.server.log.Warn("dropped a damaged DNS cache entry", "name", x.Name())
		_, _ = x.server.cache.Invalidate(engine.Purge{Kind: engine.PurgeKey, Text: string(x.req.Key)}) // only a pattern can fail
		x.req.Outcome = engine.OutcomeMiss
		f = x.relay(ctx)
		x.render(nil, f)
	}
	if leg := x.detour(f); leg != nil {
		x.follow(ctx, leg)
	}
}

func (x *exchange) await(ctx context.Context) found {
	const sharedTries = 3
	for try := 1; ; try++ {
		if f, ready := x.immediate(); ready {
			return f
		}
		fill := x.result.Fill
		if x.result.Status == engine.Pass {
			return x.relay(ctx)
		}
		if x.result.Status == engine.Lead {
			x.lead(ctx, fill)
		}
		if !x.outwait(ctx, fill) {
			return x.failed(context.DeadlineExceeded)
		}
		entry, err := fill.Result()
		if err == nil {
			return fromEntry(entry, x.server.clock.Now())
		}
		if !errors.Is(err, engine.ErrNotShared) || try > sharedTries {
			return x.failed(err)
		}
		x.req.Alone = try >= sharedTries
		x.result = x.server.cache.Retry(&x.req)
	}
}

// lead fetches in the background if the client may be given a stale answer meanwhile.
func (x *exchange) lead(ctx context.Context, fill *engine.Fill) {
	if _, allowed := x.req.StaleAfter(); !allowed {
		x.fill(ctx, fill)
		return
	}
	fetcher := x.detach()
	x.server.busy.Go(func() { fetcher.fill(x.server.lifetime, fill) })
}

// outwait reports whether the fill has ended before the client's patience.
func (x *exchange) outwait(ctx context.Context, fill *engine.Fill) bool {
	var impatient chan struct{}
	if after, allowed := x.req.StaleAfter(); allowed {
		impatient = make(chan struct{})
		defer x.server.clock.AfterFunc(after, func() { close(impatient) }).Stop()
	}
	select {
	case <-fill.Done():
		return true
	case <-impatient:
	case <-ctx.Done():
	}
	return false
}

// fill ends the fill in one way or another.
func (x *exchange) fill(ctx context.Context, fill *engine.Fill) {
	if fill.Borrow(ctx, &x.req) != nil {
		return
	}
	draft, asked, err := x.fetch(ctx)
	switch {
	case err == nil:
		fill.Complete(&x.req, &draft)
	case ctx.Err() != nil:
		fill.Abandon()
	case asked:
		fill.Fail(&x.req, err)
	default:
		fill.Skip(err)
	}
}

// relay fetches for this client alone.
func (x *exchange) relay(ctx context.Context) found {
	draft, _, err := x.fetch(ctx)
	if err != nil {
		return x.failure(err)
	}
	return found{answer: draft.Value, remaining: seconds(draft.Lifetime)}
}

// fetch asks the upstream, unless the same question has just failed.
func (x *exchange) fetch(ctx context.Context) (draft engine.Draft, asked bool, err error) {
	s, config, group := x.server, x.config, x.query.Group
	hash := s.cache.Hash(string(x.req.Key))
	recoveries := func() uint64 { return s.pool.Recoveries(group, &config.Upstream) }
	if err := s.failures.recall(hash, s.clock.Now(), recoveries); err != nil {
		s.stats.failuresRecalled.Add(1)
		return draft, false, err
	}
	// One dead zone must not take all the room that the others need.
	const shareOfTheDead = 4
	crowded := s.fetches.inside.Load() > int64(config.MaxPending/shareOfTheDead)
	if crowded && x.OriginDown() || !s.fetches.enter(config.MaxPending) {
		s.stats.shed.Add(1)
		return draft, false, errOverloaded
	}
	defer s.fetches.leave()
	reply, err := s.pool.Exchange(ctx, group, x.question(), &config.Upstream)
	if err == nil {
		draft, err = makeDraft(x.question(), reply, config)
	}
	if err == nil {
		s.failures.forget(hash)
	} else if ctx.Err() == nil {
		s.failures.note(hash, s.clock.Now(), recoveries(), err)
		s.log.Debug("DNS query failed", "name", x.Name(), "type", dns.Type(x.query.Type), "error", err)
	}
	return draft, true, err
}

// failed is the stale answer if one is allowed, and otherwise the failure.
func (x *exchange) failed(err error) found {
	if _, allowed := x.req.StaleAfter(); allowed && x.req.Found() != nil {
		return x.fromStale(x.req.Found())
	}
	return x.failure(err)
}

func (x *exchange) failure(err error) found {
	x.req.Outcome = engine.OutcomeError
	return found{answer: wire.Empty(0, dns.RcodeServerFailure, explainFailure(err))}
}

// explainFailure prefers the upstream's own reason, such as a bogus signature.
func explainFailure(err error) wire.ExtendedError {
	rejected, wasRejected := errors.AsType[*upstream.RejectedError](err)
	switch {
	case wasRejected && rejected.Extended != 0:
		return rejected.Extended
	case errors.Is(err, errFailedBefore):
		return wire.Extended(dns.ExtendedErrorCodeCachedError)
	case errors.Is(err, errOverloaded), errors.Is(err, errLongChain):
		return wire.Extended(dns.ExtendedErrorCodeOther)
	case wasRejected && rejected.Rcode == dns.RcodeServerFailure:
		return 0
	}
	return wire.Extended(dns.ExtendedErrorCodeNoReachableAuthority)
}
