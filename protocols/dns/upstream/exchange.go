package upstream

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/miekg/dns"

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
	errTimeout   = errors.New("no reply in time")
	errOvertaken = errors.New("another upstream replied first")
	errNoFamily  = errors.New("net.ipv4 and net.ipv6 rule out every upstream address")
)

// outcome is the end of one attempt.
type outcome struct {
	reply *dns.Msg
	err   error
}

// Exchange returns the first reply that is an answer or a denial. It asks the
// best server, and the next one as well whenever the last fails or is slow.
func (p *Pool) Exchange(ctx context.Context, g *Group, question wire.Question, settings *Settings) (*dns.Msg, error) {
	servers := p.members(g, settings)
	if len(servers) == 0 {
		return nil, errNoFamily
	}
	deadline := time.Now().Add(settings.Timeout)
	if len(servers) == 1 {
		return servers[0].ask(ctx, question, settings, deadline)
	}
	p.rank(servers, question, settings)
	return p.race(ctx, servers, question, settings, deadline)
}

func (p *Pool) race(ctx context.Context, servers []*server, question wire.Question, settings *Settings, deadline time.Time) (*dns.Msg, error) {
	ctx, cancel := context.WithCancelCause(ctx)
	defer cancel(errOvertaken)
	outcomes := make(chan outcome, len(servers))
	impatience := time.NewTimer(settings.Timeout)
	defer impatience.Stop()
	var failure error
	for asked, ended := 0, 0; ; {
		if asked < len(servers) && (asked == 0 || time.Now().Before(deadline)) {
			s := servers[asked]
			asked++
			impatience.Reset(min(s.health.patience(), settings.Timeout/time.Duration(len(servers))))
			p.busy.Go(func() {
				reply, err := s.ask(ctx, question, settings, deadline)
				outcomes <- outcome{reply, err}
			})
		}
		if ended == asked {
			return nil, failure
		}
		select {
		case <-impatience.C:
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

// rank puts the best server first. Now and then it sends the question to one of
// the others on the side, so that no client waits for a measurement.
func (p *Pool) rank(servers []*server, question wire.Question, settings *Settings) {
	slices.SortStableFunc(servers, func(a, b *server) int { return cmp.Compare(a.health.cost(), b.health.cost()) })
	now := time.Now()
	for _, s := range servers[1:] {
		if s.health.claimProbe(now) {
			p.busy.Go(func() { _, _ = s.ask(p.lifetime, question, settings, now.Add(settings.Timeout)) }) // ask keeps the measurement
			return
		}
	}
}

// server is one resolver and the connections to it.
type server struct {
	pool    *Pool
	target  Target
	health  health
	sockets socketShelf
	streams streamDialer
}

func newServer(pool *Pool, target Target) *server {
	s := &server{pool: pool, target: target}
	if target.TLS != nil {
		s.streams.tls = target.TLS.config()
	}
	return s
}

// ask makes one attempt, and records what it shows of the server's health.
func (s *server) ask(ctx context.Context, question wire.Question, settings *Settings, deadline time.Time) (*dns.Msg, error) {
	asked := time.Now()
	s.health.noteRequest(asked)
	reply, err := s.converse(ctx, question, settings, deadline)
	took := time.Since(asked)
	switch {
	case err == nil:
		err = rejection(reply)
		if s.health.noteReply(took, err == nil) {
			s.pool.log.Info(fmt.Sprintf("DNS upstream %s replies again", s.target))
		}
	case ctx.Err() != nil:
		if errors.Is(context.Cause(ctx), errOvertaken) {
			s.health.noteOvertaken(took)
		}
	case s.health.noteSilence(asked):
		s.pool.log.Warn(fmt.Sprintf("DNS upstream %s is down: %v", s.target, err))
	}
	if err != nil {
		return nil, fmt.Errorf("%s: %w", s.target, err)
	}
	return reply, nil
}

func (s *server) converse(ctx context.Context, question wire.Question, settings *Settings, deadline time.Time) (*dns.Msg, error) {
	const queryBlock = 128 // RFC 8467
	padTo := 0
	if s.target.TLS != nil {
		padTo = queryBlock
	}
	reply, err := s.send(ctx, question.Message(settings.UDPSize, padTo), settings, deadline)
	if err == nil && reply.Rcode == dns.RcodeFormatError && reply.IsEdns0() == nil { // it predates EDNS
		return s.send(ctx, question.Message(0, 0), settings, deadline)
	}
	return reply, err
}

func (s *server) send(ctx context.Context, query []byte, settings *Settings, deadline time.Time) (*dns.Msg, error) {
	if s.target.TLS == nil {
		if reply, err := s.overUDP(ctx, query, settings, deadline); !errors.Is(err, errNeedsTCP) {
			return reply, err
		}
	}
	packed, err := s.overStream(ctx, query, settings, deadline)
	if err != nil {
		return nil, err
	}
	return unpack(packed)
}

// unpack also rejects a reply that ends before the records that it announces,
// which the library lets pass.
func unpack(packed []byte) (*dns.Msg, error) {
	reply := new(dns.Msg)
	if err := reply.Unpack(packed); err != nil {
		return nil, fmt.Errorf("malformed reply: %w", err)
	}
	if reply.Truncated || len(reply.Answer) != wire.AnswerCount(packed) {
		return nil, errors.New("incomplete reply")
	}
	return reply, nil
}

// rejection returns nil for a reply that settles the question.
func rejection(reply *dns.Msg) error {
	isType := func(rtype uint16) func(dns.RR) bool {
		return func(rr dns.RR) bool { return rr.Header().Rrtype == rtype }
	}
	switch reply.Rcode {
	case dns.RcodeNameError, dns.RcodeYXDomain:
		return nil
	case dns.RcodeSuccess:
		referral := len(reply.Answer) == 0 && !reply.Authoritative && !reply.RecursionAvailable &&
			slices.ContainsFunc(reply.Ns, isType(dns.TypeNS)) && !slices.ContainsFunc(reply.Ns, isType(dns.TypeSOA))
		if !referral {
			return nil
		}
		return &RejectedError{Rcode: dns.RcodeRefused, Extended: wire.Extended(dns.ExtendedErrorCodeNotAuthoritative)}
	}
	return &RejectedError{Rcode: reply.Rcode, Extended: ExtendedError(reply)}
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
