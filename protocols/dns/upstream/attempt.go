package upstream

import (
	"context"
	"time"

	"github.com/hearthcache/hearth/protocols/dns/internal/mmsg"
	"github.com/hearthcache/hearth/protocols/dns/internal/packet"
	"github.com/hearthcache/hearth/protocols/dns/internal/udpmux"
	"github.com/hearthcache/hearth/protocols/dns/wire"
)

// handOverAfter is when an attempt gets a goroutine, which sees to retries and can be cancelled.
const handOverAfter = 250 * time.Millisecond

// Attempt is the first query of an exchange, sent with no goroutine to wait for it.
// Nearly always its reply settles the question; if not, Resume does the rest.
type Attempt struct {
	call   udpmux.Call
	server *server
	asked  time.Time
}

// Start adds the question for the best server to out, and never blocks. It reports
// false if that server is encrypted or down, and the caller then uses Ask.
// The Attempt may be used again once Settles has returned true.
func (p *Pool) Start(a *Attempt, g *Group, question wire.Question, settings *Settings, receiver udpmux.Receiver, out *mmsg.Writer) bool {
	var few [4]*server
	servers, now := p.members(few[:0], g, settings), time.Now()
	if len(servers) == 0 || g.targets[0].TLS != nil {
		return false
	}
	p.rank(g, servers, request{question, settings, now.Add(settings.Timeout)})
	s := servers[0]
	if s.target.TLS != nil || s.health.knownDown(now) {
		return false
	}
	wait := min(handOverAfter, settings.Timeout)
	if len(servers) > 1 {
		wait = min(wait, s.patience(g, len(servers), settings))
	}
	a.server, a.asked = s, now
	a.call = udpmux.Call{Query: question.AppendMessage(a.call.Query[:0], settings.UDPSize, 0), Receiver: receiver, Due: now.Add(wait)}
	if s.udp.Start(&a.call, settings.sourceFor(s.target.Address.Addr()), now, out) != nil {
		return false
	}
	s.health.noteRequest(now)
	return true
}

// Settles unpacks a reply into m, and reports whether it is an answer or a denial. If so, the attempt has ended.
func (a *Attempt) Settles(packed []byte, m *packet.Message) bool {
	if unpack(packed, m) != nil || rejection(m) != nil {
		return false
	}
	a.server.noteReply(time.Since(a.asked), true)
	return true
}

// Resume is Ask for an attempt that has been handed over.
func (p *Pool) Resume(ctx context.Context, a *Attempt, g *Group, question wire.Question, settings *Settings) (*packet.Message, error) {
	r, err := p.exchange(ctx, g, question, settings, a)
	return r.message, err
}
