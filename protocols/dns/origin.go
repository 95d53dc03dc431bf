package dns

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"

	"github.com/miekg/dns"

	"github.com/hearthcache/hearth/engine"
	"github.com/hearthcache/hearth/protocols/dns/internal/resolver"
	"github.com/hearthcache/hearth/protocols/dns/policy"
	"github.com/hearthcache/hearth/protocols/dns/upstream"
	"github.com/hearthcache/hearth/protocols/dns/wire"
)

// origin is the server as the engine sees it.
type origin struct{ *Server }

var errRerouted = errors.New("the name no longer goes to that upstream")

func (s *Server) internalExchange(question wire.Question) *exchange {
	x := s.newExchange(policy.Internal)
	x.config = s.config.Load()
	x.query.Parse(question.Message(x.config.UDPSize, 0))
	return x
}

// Repeat implements engine.Origin.
func (o origin) Repeat(ctx context.Context, job *engine.Job) error {
	question, fingerprint, err := parseKey([]byte(job.Recipe.Key))
	if err != nil {
		return err
	}
	if kind := kindOf(job.Recipe.Key); kind != 0 {
		return o.repeatSupport(ctx, job, resolver.Key{Kind: kind, Name: question.Name, Type: question.Type, Source: fingerprint})
	}
	x := o.internalExchange(question)
	x.query.Retuning = decodeRetuning(job.Recipe.Extra)
	if x.query.Group = x.groupOf(fingerprint); x.query.Group == nil {
		return errRerouted
	}
	x.query.Verdict, x.req.Job = policy.Verdict{Group: x.query.Group, Retuning: x.query.Retuning}, job
	x.lookup()
	x.resume(ctx)
	if fill := x.result.Fill; x.result.Status == engine.Lead {
		x.fill(ctx, fill)
		if _, err = fill.Result(); err != nil {
			x.req.Outcome = engine.OutcomeError
		}
	}
	o.cache.Finish(&x.req)
	return err
}

// groupOf returns the group with that fingerprint, unless the config would not send the query there.
func (x *exchange) groupOf(fingerprint uint64) *upstream.Group {
	groups := x.config.Groups
	if rules := &x.config.Policy; !rules.DependsOnClient() {
		rules.Route(&x.query)
		groups = []*upstream.Group{x.query.Group}
	}
	if i := slices.IndexFunc(groups, func(g *upstream.Group) bool { return g != nil && x.fingerprint(g) == fingerprint }); i >= 0 {
		return groups[i]
	}
	return nil
}

// Describe implements engine.Origin.
func (origin) Describe(recipe engine.Recipe) (name, kind string) {
	question, _, err := parseKey([]byte(recipe.Key))
	if err != nil {
		return fmt.Sprintf("%q", recipe.Key), ""
	}
	if kind := kindOf(recipe.Key); kind != 0 {
		return question.Name.String(), kind.String()
	}
	return question.Name.String(), dns.Type(question.Type).String()
}

// Locate implements engine.Origin for a client that no view covers. A name that
// no rule forwards still has a key, so that a replay needs no upstream.
func (o origin) Locate(name, kind string) (recipes []engine.Recipe, err error) {
	question, types := wire.Question{Class: dns.ClassINET}, []uint16{dns.TypeA, dns.TypeAAAA}
	if question.Name, err = wire.ParseName(name); err != nil {
		return nil, err
	}
	if kind != "" {
		if question.Type, err = wire.ParseType(kind); err != nil {
			return nil, err
		}
		types = []uint16{question.Type}
	}
	for _, question.Type = range types {
		var fingerprint uint64
		x := o.internalExchange(question)
		if x.config.Policy.Route(&x.query); x.query.Group != nil {
			fingerprint = x.fingerprint(x.query.Group)
		}
		recipes = append(recipes, engine.Recipe{Key: string(appendKey(nil, question, fingerprint))})
	}
	return recipes, nil
}

// Upstreams implements engine.Origin.
func (o origin) Upstreams() []engine.Upstream {
	config := o.config.Load()
	return o.pool.Report(config.Groups, &config.Upstream)
}

// Resolve makes a query of the server's own and gives its reply to done, on
// another goroutine. With renew, it fetches even what is cached. It reports
// false, and does nothing, if too many queries are waiting.
func (s *Server) Resolve(question wire.Question, renew bool, done func(q *policy.Query, reply wire.Reply)) bool {
	x := s.internalExchange(question)
	if s.lifetime.Err() != nil || !s.pending.acquire(x.config.MaxPending) {
		return false
	}
	if renew {
		x.req.Usable = func(*engine.Entry, engine.Instant) bool { return false }
	}
	s.busy.Go(func() {
		x.decide()
		x.lookup()
		x.waitingSince = x.req.Now()
		done(&x.query, x.end(s.lifetime))
	})
	return true
}

// Query makes a query of the server's own, through the rules and the cache, and
// waits for the reply or for ctx to end. Hooks that wait are given ctx.
func (s *Server) Query(ctx context.Context, question wire.Question) (wire.Reply, error) {
	x := s.internalExchange(question)
	if err := cmp.Or(s.lifetime.Err(), ctx.Err()); err != nil {
		return nil, err
	}
	if !s.pending.acquire(x.config.MaxPending) {
		return nil, errOverloaded
	}
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	defer context.AfterFunc(s.lifetime, cancel)()
	x.decide()
	x.lookup()
	x.waitingSince = x.req.Now()
	reply := x.end(ctx)
	if x.req.Outcome == engine.OutcomeError && ctx.Err() != nil {
		return nil, ctx.Err()
	}
	if reply == nil {
		return nil, errors.New("a rule leaves the query unanswered")
	}
	return reply, nil
}
