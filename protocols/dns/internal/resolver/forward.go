package resolver

import (
	"context"
	"errors"
	"time"

	"github.com/miekg/dns"

	"github.com/hearthcache/hearth/protocols/dns/internal/dnssec"
	"github.com/hearthcache/hearth/protocols/dns/internal/packet"
	"github.com/hearthcache/hearth/protocols/dns/wire"
)

// forward sets CD, so that the upstream's own anchors and clock decide nothing (RFC 6840, 5.9).
// A name that no anchor here speaks of is left to the upstream to validate.
func (t *task) forward(q question) (*part, error) {
	asked := wire.Question{Name: q.name, Type: q.rtype, Class: dns.ClassINET, DO: true, CD: !t.Plain && (t.Question.CD || t.trust.Decides(q.name))}
	var bogus error
	for attempt := range maxBogusReplies + 1 {
		if err := t.spend(); err != nil {
			return nil, err
		}
		reply, err := t.askForwarder(asked, attempt)
		if err != nil && bogus == nil {
			return nil, err
		}
		if errors.Is(err, ErrNoOther) {
			break
		}
		if err != nil {
			continue
		}
		p, err := t.accept(q, reply, root())
		if !is[*dnssec.Error](err) || is[*chainError](err) {
			return p, err
		}
		bogus = err
	}
	return nil, bogus
}

func (t *task) askForwarder(asked wire.Question, attempt int) (reply *packet.Message, err error) {
	send := func() (*packet.Message, error) {
		ctx, cancel := context.WithDeadline(t.ctx, t.deadline)
		defer cancel()
		began := time.Now()
		reply, err := t.Forward(ctx, asked, attempt)
		if t.Trace != nil && !errors.Is(err, ErrNoOther) {
			t.Trace.exchange(t.Upstreams.String(), nil, asked.Name, asked.Type, time.Since(began), reply, err)
		}
		return reply, err
	}
	if attempt > 0 {
		return send()
	}
	var scope wire.Name // questions with CD and without have different answers
	if asked.CD {
		scope = root()
	}
	reply, joined, err := t.share(scope, asked.Name, asked.Type, send)
	if joined && err != nil {
		return send()
	}
	return reply, err
}
