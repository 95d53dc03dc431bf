package upstream

import (
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/miekg/dns"

	"github.com/hearthcache/hearth/protocols/dns/internal/packet"
	"github.com/hearthcache/hearth/protocols/dns/internal/udpmux"
	"github.com/hearthcache/hearth/protocols/dns/wire"
)

var errTruncated = errors.New("the reply is truncated")

// server is one resolver and the connections to it.
type server struct {
	pool   *Pool
	target Target
	health health
	udp    udpmux.Client
	dialer dialer
}

func newServer(pool *Pool, target Target) *server {
	s := &server{pool: pool, target: target, udp: udpmux.Client{Lifetime: pool.lifetime, Go: pool.spawn, Server: target.Address}}
	if target.TLS != nil {
		s.dialer.tls = target.TLS.config()
	}
	return s
}

// ask makes one attempt, or carries on with one, and records what it shows of the server's health.
func (s *server) ask(ctx context.Context, r request, started *Attempt) (reply, error) {
	asked := time.Now()
	var call *udpmux.Call
	if started != nil {
		asked, call = started.asked, &started.call
	} else {
		s.health.noteRequest(asked)
	}
	if wait := checkAfter(r.settings); wait < r.settings.Timeout {
		check := time.AfterFunc(wait-time.Since(asked), func() { s.checkAlive(asked, r.settings) })
		defer check.Stop()
	}
	answer, err := s.converse(ctx, r, call)
	if err == nil {
		err = rejection(answer.message)
	}
	took := time.Since(asked)
	_, rejected := errors.AsType[*RejectedError](err)
	// Some servers turn one name down by hanging up, or with an HTTP status.
	if err != nil && !rejected && s.target.TLS != nil && ctx.Err() == nil && time.Now().Before(r.deadline) && s.health.inDoubt(asked) {
		s.askAnything(ctx, r.settings, r.deadline)
	}
	switch {
	case err == nil || rejected:
		s.noteReply(took, err == nil)
	case ctx.Err() != nil:
		if errors.Is(context.Cause(ctx), errOvertaken) {
			s.health.noteOvertaken(took)
		}
	case s.health.noteSilence(asked):
		s.pool.log.Warn(fmt.Sprintf("DNS upstream %s is down: %v", s.target, err))
	}
	if err != nil {
		return reply{}, fmt.Errorf("%s: %w", s.target, err)
	}
	return answer, nil
}

func (s *server) noteReply(took time.Duration, useful bool) {
	if s.health.noteReply(took, useful) {
		s.pool.log.Info(fmt.Sprintf("DNS upstream %s replies again", s.target))
	}
}

// checkAfter is when a silent server is asked something else. It is the whole
// timeout, so never, if that is too short for the reply to tell anything.
func checkAfter(settings *Settings) time.Duration {
	if settings.Timeout < time.Second {
		return settings.Timeout
	}
	return min(settings.Timeout/2, udpmux.ResendInterval)
}

// checkAlive tells a server that is down from one that is stuck on one name.
func (s *server) checkAlive(asked time.Time, settings *Settings) {
	if now := time.Now(); s.health.claimCheck(asked, now) {
		s.pool.spawn(func() { s.askAnything(s.pool.lifetime, settings, now.Add(settings.Timeout/2)) })
	}
}

// askAnything sends a question that any server answers or refuses at once.
func (s *server) askAnything(ctx context.Context, settings *Settings, deadline time.Time) {
	question := wire.Question{Name: wire.Name{0}, Type: dns.TypeSOA, Class: dns.ClassINET}
	_, _ = s.converse(ctx, request{question, settings, deadline}, nil) // any reply is noted on its way
}

func (s *server) converse(ctx context.Context, r request, call *udpmux.Call) (reply, error) {
	const queryBlock = 128 // RFC 8467
	padTo := 0
	if s.target.TLS != nil {
		padTo = queryBlock
	}
	answer, err := s.send(ctx, r, r.question.Message(r.settings.UDPSize, padTo), call)
	// A server that predates EDNS, or a device before it, may echo the OPT record that it rejects.
	if err == nil && (answer.message.Rcode == dns.RcodeFormatError || answer.message.Rcode == dns.RcodeNotImplemented) {
		return s.send(ctx, r, r.question.Message(0, 0), nil)
	}
	return answer, err
}

// send takes a plain server's reply over UDP if it can, and over TCP if that is truncated, malformed or being forged.
func (s *server) send(ctx context.Context, r request, query []byte, call *udpmux.Call) (answer reply, err error) {
	answer.message = &packet.Message{}
	if s.target.TLS == nil {
		if answer.packed, err = s.overUDP(ctx, r, query, call); err == nil {
			if s.health.noteHeard(); unpack(answer.packed, answer.message) == nil {
				return answer, nil
			}
		} else if !errors.Is(err, udpmux.ErrGuessed) {
			return reply{}, err
		}
	}
	if answer.packed, err = s.overConnection(ctx, r, query); err != nil {
		return reply{}, err
	}
	s.health.noteHeard()
	return answer, unpack(answer.packed, answer.message)
}

func (s *server) overUDP(ctx context.Context, r request, query []byte, call *udpmux.Call) ([]byte, error) {
	if call == nil {
		call = &udpmux.Call{Query: query}
		if err := s.udp.Start(call, r.settings.sourceFor(s.target.Address.Addr()), time.Now(), nil); err != nil {
			return nil, err
		}
	}
	return call.Wait(ctx, r.deadline)
}

// unpack takes a reply that is at least a header long.
func unpack(packed []byte, m *packet.Message) error {
	if wire.FlagsOf(packed)&wire.TC != 0 {
		return errTruncated
	}
	if err := m.Unpack(packed); err != nil {
		return fmt.Errorf("malformed reply: %w", err)
	}
	return nil
}
