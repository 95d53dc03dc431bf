package dns

import (
	"context"
	"crypto/sha256"
	"encoding/binary"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/miekg/dns"

	"github.com/hearthcache/hearth/engine"
	"github.com/hearthcache/hearth/protocols/dns/internal/packet"
	"github.com/hearthcache/hearth/protocols/dns/internal/resolver"
	"github.com/hearthcache/hearth/protocols/dns/policy"
	"github.com/hearthcache/hearth/protocols/dns/upstream"
	"github.com/hearthcache/hearth/protocols/dns/wire"
)

// resolving is what Configure works out from a Config's Resolver and DNS64. A query
// takes its key and its trust from the same one, whatever changes meanwhile.
type resolving struct {
	view *resolver.View
	// dns64 sets synthesised answers apart.
	dns64 uint64
}

func (s *Server) newResolver(e *engine.Engine) *resolver.Resolver {
	return resolver.New(resolver.Host{
		Clock: s.clock, Log: s.log, Metrics: e.Metrics(), Cache: supportCache{s.cache}, Route: s.routeOwn,
		Changed: func() {
			s.configuring.Lock()
			defer s.configuring.Unlock()
			config := *s.config.Load()
			s.prepareResolver(&config)
			s.config.Store(&config)
		},
	})
}

// prepareResolver needs the lock for configuring.
func (s *Server) prepareResolver(config *Config) {
	settings := config.Resolver
	settings.Upstream, settings.MaxTTL = config.Upstream, config.MaxTTL
	settings.Iterates = slices.ContainsFunc(config.Groups, (*upstream.Group).Iterates)
	if s.sample != nil {
		settings.Network, settings.Hints, settings.Anchors = s.sample.Network, s.sample.Hints, s.sample.Anchors
	}
	config.resolving = resolving{view: s.resolver.Configure(settings)}
	if config.DNS64 != nil {
		digest := sha256.Sum256(fmt.Append(nil, *config.DNS64))
		config.resolving.dns64 = binary.BigEndian.Uint64(digest[:])
	}
}

// resolves reports whether the group's misses go to the resolver.
func (c *Config) resolves(group *upstream.Group) bool {
	return group.Iterates() || c.Resolver.Validate && !group.IsStub()
}

// source says where a group's answers come from, and by what they were validated.
func (c *Config) source(group *upstream.Group) uint64 {
	if c.resolves(group) {
		return group.Fingerprint() ^ c.resolving.view.Fingerprint(group.Iterates())
	}
	if c.Resolver.Validate { // a stub's answers then lack AD
		return ^group.Fingerprint()
	}
	return group.Fingerprint()
}

// fingerprint is the part of a key that says where its answer comes from.
func (x *exchange) fingerprint(group *upstream.Group) uint64 {
	if x.dns64() != nil {
		return x.config.source(group) ^ x.config.resolving.dns64
	}
	return x.config.source(group)
}

// consults reports whether ask does more for the group than pass the question on. A UDP reader then starts no attempt.
func (x *exchange) consults(group *upstream.Group) bool {
	return group.Iterates() || x.config.Resolver.Validate || x.dns64() != nil
}

// ask returns the reply to the query. It carries on with the attempt that a UDP reader has started, if there is one.
func (x *exchange) ask(ctx context.Context) (*packet.Message, error) {
	if attempt := x.started; attempt != nil {
		x.started = nil
		return x.server.pool.Resume(ctx, attempt, x.query.Group, x.question(), &x.config.Upstream)
	}
	if synthesis := x.dns64(); synthesis != nil {
		return synthesis.ask(ctx, x)
	}
	return x.askFor(ctx, x.question())
}

func (x *exchange) askFor(ctx context.Context, question wire.Question) (*packet.Message, error) {
	q := &x.query
	if !x.config.resolves(q.Group) {
		reply, err := x.server.pool.Ask(ctx, q.Group, question, &x.config.Upstream)
		if err == nil && x.config.Resolver.Validate { // AD from a validator means that it has checked
			reply.Flags &^= wire.AD
		}
		return reply, err
	}
	request := x.server.request(x.config, q.Group)
	request.Question, request.Retuning, request.Elsewhere = question, q.Retuning, x.routesElsewhere
	request.NoCache = q.Options&policy.NoCache != 0 || x.req.Usable != nil
	if job := x.req.Job; job != nil { // what would expire with the old answer brings it no more time
		request.FreshUntil = max(job.FreshUntil, x.req.Now()).Add(time.Second)
	}
	return x.config.resolving.view.Resolve(ctx, request)
}

// request has all that follows from the group.
func (s *Server) request(config *Config, group *upstream.Group) resolver.Request {
	request := resolver.Request{Source: config.source(group), Upstreams: group}
	if !group.Iterates() {
		request.Forward = func(ctx context.Context, question wire.Question, attempt int) (*packet.Message, error) {
			asked := group
			if attempt > 0 {
				if asked = group.Member(attempt - 1); asked == nil {
					return nil, resolver.ErrNoOther
				}
			}
			return s.pool.Ask(ctx, asked, question, &config.Upstream)
		}
	}
	return request
}

// routesElsewhere keeps a private target from being asked of the internet. The chain
// then stops short, and detour takes each client on from there.
func (x *exchange) routesElsewhere(target wire.Name) bool {
	q := &x.query
	probe := policy.Query{Query: q.Query, Client: q.Client, Server: q.Server, Transport: q.Transport}
	probe.SetQuestion(target, q.Type, q.Class)
	x.config.Policy.Route(&probe)
	return probe.Answer != nil || probe.Group != nil && x.config.source(probe.Group) != x.config.source(q.Group)
}

// routeOwn prefers the group that the rules choose for the name, and otherwise takes any that is validated.
func (s *Server) routeOwn(name wire.Name, rtype uint16) (resolver.Request, bool) {
	x := s.internalExchange(wire.Question{Name: name, Type: rtype, Class: dns.ClassINET})
	x.query.Trial = true
	x.config.Policy.Decide(&x.query)
	for _, group := range append([]*upstream.Group{x.query.Group}, x.config.Groups...) {
		if group != nil && x.config.resolves(group) {
			request := s.request(x.config, group)
			request.Retuning = x.query.Retuning
			return request, true
		}
	}
	return resolver.Request{}, false
}

// Trace resolves a name as a client that no view covers would, but with nothing taken
// from the cache or put there, and tells each step.
func (s *Server) Trace(ctx context.Context, name wire.Name, rtype uint16) (string, error) {
	x := s.internalExchange(wire.Question{Name: name, Type: rtype, Class: dns.ClassINET})
	x.query.Trial = true
	if x.decide(); x.query.Answer != nil {
		return fmt.Sprintf("result %s, given here by %s", dns.RcodeToString[x.query.Answer.Rcode()], describeRule(x.query.Rule)), nil
	}
	if s.lifetime.Err() != nil {
		return "", errors.New("the server is stopping")
	}
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	defer context.AfterFunc(s.lifetime, cancel)()
	request, trace := s.request(x.config, x.query.Group), new(resolver.Trace)
	request.Question, request.Retuning, request.Elsewhere, request.Trace = x.question(), x.query.Retuning, x.routesElsewhere, trace
	validated := x.config.Resolver.Validate && !x.query.Group.IsStub()
	request.Question.CD, request.Plain = !validated, !x.config.resolves(x.query.Group)
	reply, err := x.config.resolving.view.Resolve(ctx, request)
	trace.Conclude(reply, err, validated)
	return trace.String(), nil
}

func describeRule(rule string) string {
	if rule == "" {
		return "a rule"
	}
	return rule
}

// Anchors returns the trust anchors as they stand, after any change of keys.
func (s *Server) Anchors() []*TrustAnchor { return s.config.Load().resolving.view.Anchors() }

// ValidationFailures returns the questions that have failed validation while Resolver.LogBogus was set, the most frequent first.
func (s *Server) ValidationFailures() []ValidationFailure { return s.resolver.Failures() }

// A recipe's Extra holds the flags that rules gave its query, if they gave any.
func encodeRetuning(r policy.Retuning) string {
	if r == (policy.Retuning{}) {
		return ""
	}
	return string([]byte{byte(r.Set), byte(r.Clear)})
}

func decodeRetuning(extra string) policy.Retuning {
	if len(extra) != 2 {
		return policy.Retuning{}
	}
	return policy.Retuning{Set: policy.Tuning(extra[0]), Clear: policy.Tuning(extra[1])}
}
