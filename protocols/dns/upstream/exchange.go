package upstream

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"net"
	"slices"
	"time"

	"github.com/miekg/dns"

	"github.com/hearthcache/hearth/protocols/dns/internal/packet"
	"github.com/hearthcache/hearth/protocols/dns/wire"
)

// RejectedError says that resolvers replied, but none with an answer.
type RejectedError struct {
	Rcode    int
	Extended wire.ExtendedError
}

func (e *RejectedError) Error() string {
	return "the upstream replied " + cmp.Or(dns.RcodeToString[e.Rcode], fmt.Sprint("with code ", e.Rcode))
}

var (
	errOvertaken = errors.New("another upstream replied first")
	errNoFamily  = errors.New("net.ipv4 and net.ipv6 rule out every upstream address")
)

// request is what every attempt of one exchange needs.
type request struct {
	question wire.Question
	settings *Settings
	deadline time.Time
}

// reply is a message both as it came and taken apart.
type reply struct {
	packed  []byte
	message *packet.Message
}

// outcome is the end of one attempt.
type outcome struct {
	reply reply
	err   error
}

func newOutcome(r reply, err error) outcome { return outcome{r, err} }

// Ask returns the first reply that is an answer or a denial. It asks the best
// server, and the next one as well whenever the last fails or is slow.
func (p *Pool) Ask(ctx context.Context, g *Group, question wire.Question, settings *Settings) (*packet.Message, error) {
	r, err := p.exchange(ctx, g, question, settings, nil)
	return r.message, err
}

// Exchange is Ask with the reply in the form of the dns library, which changes or rejects the data of some records.
func (p *Pool) Exchange(ctx context.Context, g *Group, question wire.Question, settings *Settings) (*dns.Msg, error) {
	r, err := p.exchange(ctx, g, question, settings, nil)
	if err != nil {
		return nil, err
	}
	message := new(dns.Msg)
	if err := message.Unpack(r.packed); err != nil {
		return nil, fmt.Errorf("malformed reply: %w", err)
	}
	return message, nil
}

// exchange carries on from the first attempt, if that has been started.
func (p *Pool) exchange(ctx context.Context, g *Group, question wire.Question, settings *Settings, first *Attempt) (reply, error) {
	servers := p.members(nil, g, settings)
	if len(servers) == 0 {
		return reply{}, errNoFamily
	}
	r := request{question, settings, time.Now().Add(settings.Timeout)}
	if first == nil {
		p.rank(g, servers, r)
	} else {
		r.deadline = first.asked.Add(settings.Timeout)
		sortServers(g, servers)
		servers = slices.Insert(slices.DeleteFunc(servers, func(s *server) bool { return s == first.server }), 0, first.server)
	}
	if len(servers) == 1 {
		return servers[0].ask(ctx, r, first)
	}
	r.question.Name = slices.Clone(r.question.Name) // attempts may outlast the caller
	return p.race(ctx, g, servers, r, first)
}

func (p *Pool) race(ctx context.Context, g *Group, servers []*server, r request, first *Attempt) (reply, error) {
	attempts, cancel := context.WithCancelCause(ctx)
	defer cancel(errOvertaken)
	if g.ordered { // a primary loses its place only by being down, which takes the whole wait to show
		attempts = p.lifetime
	}
	outcomes := make(chan outcome, len(servers))
	patience := time.NewTimer(r.settings.Timeout)
	defer patience.Stop()
	var failure error
	for asked, ended := 0, 0; ; {
		if asked < len(servers) && (asked == 0 || time.Now().Before(r.deadline)) {
			s, started, wait := servers[asked], first, servers[asked].patience(g, len(servers), r.settings)
			if asked, first = asked+1, nil; started != nil {
				wait -= time.Since(started.asked)
			}
			patience.Reset(wait)
			if !p.spawn(func() { outcomes <- newOutcome(s.ask(attempts, r, started)) }) {
				return reply{}, net.ErrClosed
			}
		}
		if ended == asked {
			return reply{}, failure
		}
		select {
		case <-patience.C:
		case <-ctx.Done():
			return reply{}, context.Cause(ctx)
		case o := <-outcomes:
			if ended++; o.err == nil {
				return o.reply, nil
			}
			// A resolver's own verdict says more than another's silence.
			if _, rejected := errors.AsType[*RejectedError](failure); !rejected {
				failure = o.err
			}
		}
	}
}

// patience is how long a server has before the next of so many is asked too.
func (s *server) patience(g *Group, servers int, settings *Settings) time.Duration {
	wait := mostPatience
	if !g.ordered {
		wait = s.health.patience()
	}
	return min(wait, settings.Timeout/time.Duration(servers))
}

func sortServers(g *Group, servers []*server) {
	cost := (*health).cost
	if g.ordered {
		cost = (*health).costInOrder
	}
	slices.SortStableFunc(servers, func(a, b *server) int { return cmp.Compare(cost(&a.health), cost(&b.health)) })
}

// rank puts the best server first. Now and then it sends the question to one of
// the others on the side, so that no client waits for a measurement. In an
// ordered group, only those that are down need one.
func (p *Pool) rank(g *Group, servers []*server, r request) {
	if len(servers) == 1 {
		return
	}
	sortServers(g, servers)
	now := time.Now()
	for _, s := range servers[1:] {
		if (!g.ordered || s.health.costInOrder() > 0) && s.health.claimProbe(now) {
			probe := r
			probe.question.Name = slices.Clone(r.question.Name)
			p.spawn(func() { _, _ = s.ask(p.lifetime, probe, nil) }) // ask keeps the measurement
			return
		}
	}
}

// rejection returns nil for a reply that settles the question.
func rejection(m *packet.Message) error {
	has := func(rtype uint16) bool {
		return slices.ContainsFunc(m.Authority, func(r packet.Record) bool { return r.Type == rtype })
	}
	switch m.Rcode {
	case dns.RcodeNameError, dns.RcodeYXDomain:
		return nil
	case dns.RcodeSuccess:
		if referral := len(m.Answer) == 0 && m.Flags&(wire.AA|wire.RA) == 0 && has(dns.TypeNS) && !has(dns.TypeSOA); !referral {
			return nil
		}
		return &RejectedError{Rcode: dns.RcodeRefused, Extended: wire.Extended(dns.ExtendedErrorCodeNotAuthoritative)}
	}
	return &RejectedError{Rcode: m.Rcode, Extended: m.Extended}
}

// ExtendedError returns the first extended error of a reply.
func ExtendedError(reply *dns.Msg) wire.ExtendedError {
	if opt := reply.IsEdns0(); opt != nil {
		for _, option := range opt.Option {
			if extended, ok := option.(*dns.EDNS0_EDE); ok {
				return wire.Extended(extended.InfoCode)
			}
		}
	}
	return 0
}
