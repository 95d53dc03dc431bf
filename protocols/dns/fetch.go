package dns

import (
	"context"
	"errors"
	"time"

	"github.com/miekg/dns"

	"github.com/hearthcache/hearth/engine"
	"github.com/hearthcache/hearth/protocols/dns/internal/packet"
	"github.com/hearthcache/hearth/protocols/dns/internal/resolver"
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
	if next := x.detour(f); next != nil {
		x.follow(ctx, next)
	}
}

func (x *exchange) await(ctx context.Context) (f found) {
	x.resume(ctx)
	x.result = x.server.cache.Await(&x.req, x.result, func(joined engine.Result) (settled bool) {
		f, settled = x.waitFor(ctx, joined.Fill)
		return settled
	})
	switch x.heedDenial(); x.result.Status {
	case engine.Join:
	case engine.Pass:
		f = x.relay(ctx)
	case engine.Lead:
		x.lead(ctx, x.result.Fill)
		f, _ = x.waitFor(ctx, x.result.Fill)
	default:
		f, _ = x.immediate()
	}
	return f
}

// resume takes a request past the hooks that have paused it.
func (x *exchange) resume(ctx context.Context) {
	if x.result.Status == engine.Paused {
		x.result = x.server.cache.Resume(ctx, &x.req)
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

// waitFor returns the fill's answer or, if that takes longer than the client may wait,
// a stale one. It is not settled if the fill was given up, so that another is worth trying.
func (x *exchange) waitFor(ctx context.Context, fill *engine.Fill) (f found, settled bool) {
	var overdue chan struct{}
	if after, allowed := x.req.StaleAfter(); allowed {
		overdue = make(chan struct{})
		defer x.server.clock.AfterFunc(after, func() { close(overdue) }).Stop()
	}
	select {
	case <-fill.Done():
	case <-overdue:
		return x.failed(context.DeadlineExceeded), true
	case <-ctx.Done():
		return x.failed(ctx.Err()), true
	}
	entry, err := fill.Result()
	if err != nil {
		return x.failed(err), !errors.Is(err, engine.ErrNotShared)
	}
	return fromEntry(entry, x.server.clock.Now()), true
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
	s, hash := x.server, x.keyHash()
	queued, err := s.relays.acquire(ctx, hash, x.config.Upstream.Timeout)
	var draft engine.Draft
	if err == nil {
		draft, _, err = x.fetch(ctx)
		s.relays.release(hash)
	}
	if err != nil {
		if queued {
			x.warnOfLoop()
		}
		return x.failure(err)
	}
	return found{answer: draft.Value, remaining: seconds(draft.Lifetime)}
}

func (x *exchange) keyHash() uint64 { return x.server.cache.HashBytes(x.req.Key) }

func (x *exchange) recoveries() uint64 {
	return x.server.pool.Recoveries(x.query.Group, &x.config.Upstream)
}

// fetch asks the upstream, unless the same question has just failed.
func (x *exchange) fetch(ctx context.Context) (draft engine.Draft, asked bool, err error) {
	if x.started == nil {
		if err := x.admitFetch(); err != nil {
			return draft, false, err
		}
	}
	defer x.server.fetches.release()
	reply, err := x.ask(ctx)
	if err != nil && ctx.Err() != nil {
		return draft, true, err
	}
	draft, err = x.receive(new(drafter), reply, err)
	return draft, true, err
}

// admitFetch takes one of the server's fetches, unless it fails.
func (x *exchange) admitFetch() error {
	s, limit := x.server, x.config.MaxPending
	if err := s.failures.recall(x.keyHash(), s.clock.Now(), x.recoveries); err != nil {
		s.stats.failuresRecalled.Add(1)
		return err
	}
	// One dead zone must not take all the room that the others need.
	const shareOfTheDead = 4
	crowded := s.fetches.used.Load() > int64(limit/shareOfTheDead)
	if crowded && x.OriginDown() || !s.fetches.acquire(limit) {
		s.stats.shed.Add(1)
		return errOverloaded
	}
	return nil
}

// receive turns what came of asking into a draft, and remembers a failure.
func (x *exchange) receive(d *drafter, reply *packet.Message, err error) (draft engine.Draft, _ error) {
	s := x.server
	if x.req.WantsFetched() {
		reply, err = x.showFetched(reply, err)
	}
	if err == nil {
		draft, err = d.draft(x.question(), reply, x.config)
		draft.Extra = encodeRetuning(x.query.Retuning)
		draft.MaxLifetime = time.Duration(reply.MaxTTL) * time.Second // no hook may keep it past its signature, even as stale
	}
	if err == nil {
		s.failures.forget(x.keyHash())
	} else if !errors.Is(err, errDeniedByHook) {
		s.failures.note(x.keyHash(), s.clock.Now(), x.recoveries(), err)
		s.log.Debug("DNS query failed", "name", x.Name(), "type", dns.Type(x.query.Type), "error", err)
	}
	return draft, err
}

// failed is the stale answer if one is allowed, and otherwise the failure.
func (x *exchange) failed(err error) found {
	if _, allowed := x.req.StaleAfter(); allowed && x.req.Found() != nil && !errors.Is(err, errDeniedByHook) {
		return x.fromStale(x.req.Found())
	}
	return x.failure(err)
}

func (x *exchange) failure(err error) found {
	if errors.Is(err, errDeniedByHook) {
		x.refuse()
		return found{answer: x.query.Answer}
	}
	x.req.Outcome, x.err = engine.OutcomeError, err
	return found{answer: wire.Empty(0, dns.RcodeServerFailure, explainFailure(err))}
}

// explainFailure prefers the upstream's own reason, such as a bogus signature.
func explainFailure(err error) wire.ExtendedError {
	rejected, wasRejected := errors.AsType[*upstream.RejectedError](err)
	switch {
	case resolver.Explain(err) != 0:
		return resolver.Explain(err)
	case wasRejected && rejected.Extended != 0:
		return rejected.Extended
	case errors.Is(err, errFailedBefore):
		return wire.Extended(dns.ExtendedErrorCodeCachedError)
	case errors.Is(err, errOverloaded), errors.Is(err, errLongChain), errors.Is(err, errTooManyRelays):
		return wire.Extended(dns.ExtendedErrorCodeOther)
	case wasRejected && rejected.Rcode == dns.RcodeServerFailure:
		return 0
	}
	return wire.Extended(dns.ExtendedErrorCodeNoReachableAuthority)
}
