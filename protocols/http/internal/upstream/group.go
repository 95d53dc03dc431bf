package upstream

import (
	"cmp"
	"context"
	"crypto/sha256"
	"encoding/binary"
	"errors"
	"net/http"
	"slices"
	"sync/atomic"
	"time"

	"github.com/hearthcache/hearth/protocols/http/internal/field"
	"github.com/hearthcache/hearth/protocols/http/internal/http1"
)

// maxLost is how many times one request may be sent and get no answer (RFC 9110, 9.2.2).
const maxLost = 2

// Address is where an origin is.
type Address struct {
	Scheme, Authority string
	// Socket is the path of a Unix socket, which is then dialled in place of Authority.
	Socket string
}

func (a Address) String() string {
	if a.Socket != "" {
		return "unix:" + a.Socket
	}
	return a.Scheme + "://" + a.Authority
}

// Group is the origins that can answer one rule's requests. Its fields must not change after Client.Apply.
type Group struct {
	Addresses []Address
	Dialing   Dialing
	// Rotate spreads requests over the origins, instead of preferring the first.
	Rotate bool
	Check  Check
	// Timeout is how long an origin may make no progress, and StreamTimeout the same for an event stream.
	Timeout, StreamTimeout time.Duration

	client  *Client
	members []member
	next    atomic.Uint32
}

type member struct {
	origin *origin
	pool   *pool
	check  *checker // or nil
}

// Request is what an origin is sent.
type Request struct {
	Method string
	// Target is the path and the query, which are sent byte for byte.
	Target string
	// Host replaces the origin's own authority in the Host field, if it is set.
	Host string
	// Affinity, if set, chooses the origin: equal texts go to the same one while it is healthy, in every process.
	Affinity string
	// Authority, if set, gives the host and port to dial for the origin at a place in Addresses.
	Authority func(place int) string
	Header    http.Header
	Body      *Upload
	// Spare, if set, is a map that may be cleared and used for the fields of the response.
	Spare http.Header
	// Interim, if set, is given each 1xx response but 100 and 101. It must not keep the map, and is not called after Send returns.
	Interim func(status int, header http.Header)
}

// Send asks the origins in turn until one answers. The response's body must be closed; it is
// a *Tunnel after a 101, and otherwise a Body. The end of ctx also ends the reading of a body.
func (g *Group) Send(ctx context.Context, r *Request) (*http.Response, error) {
	if !http1.ValidRequestLine(r.Method, r.Target) {
		return nil, errRequestLine
	}
	var places [4]int
	order, lost := g.order(places[:0], r.Affinity), 0
	for {
		response, err := g.ask(ctx, order[0], r, &lost)
		switch order = order[1:]; {
		case err == nil && !Unavailable(response.StatusCode), len(order) == 0, lost == maxLost, ctx.Err() != nil,
			r.Body.begun(), !field.SafeMethod(r.Method) && !neverSent(err):
			return response, err
		case response != nil:
			_ = response.Body.Close()
		}
		g.client.Failovers.Add(1)
	}
}

// ask sends the request to one origin, and notes what that shows of its health.
func (g *Group) ask(ctx context.Context, place int, r *Request, lost *int) (*http.Response, error) {
	m, began := g.members[place], g.client.Clock.Now()
	authority := g.Addresses[place].Authority
	if r.Authority != nil {
		authority = r.Authority(place)
	}
	m.origin.requests.Add(1)
	c := &call{request: r, authority: authority, patience: g.Timeout, streamPatience: g.StreamTimeout}
	response, err := c.start(ctx, m.pool, false)
	if err != nil && !neverSent(err) {
		*lost++
	}
	// An origin may close an idle connection just as a request is sent. That says nothing of its health.
	if err != nil && *lost < maxLost && c.mayRetry(err) {
		g.client.Retries.Add(1)
		c = &call{request: r, authority: authority, patience: g.Timeout, streamPatience: g.StreamTimeout}
		if response, err = c.start(ctx, m.pool, true); err != nil && !neverSent(err) {
			*lost++
		}
	}
	switch {
	case err != nil && (ctx.Err() != nil || r.Body.Fault() != nil || errors.Is(err, ErrBusy)):
	case err != nil:
		m.origin.noteFailure(err)
	case len(g.members) > 1 && Unavailable(response.StatusCode):
		m.origin.noteFailure(StatusError(response.StatusCode))
	default:
		m.origin.noteSuccess(g.client.Clock.Now().Sub(began))
	}
	return response, err
}

// order appends the places in Addresses, in the order in which to try them. Origins that are
// down come last, since a request has nothing to lose by then.
func (g *Group) order(places []int, affinity string) []int {
	if len(g.members) == 1 {
		return append(places, 0)
	}
	first, now := 0, g.client.Clock.Now()
	if g.Rotate {
		first = int(g.next.Add(1) % uint32(len(g.members)))
	}
	for i := range g.members {
		places = append(places, (first+i)%len(g.members))
	}
	if affinity != "" {
		g.sortByAffinity(places, affinity)
	}
	var down []int
	ready := places[:0]
	for _, place := range places {
		// Only the origin that will be asked may use up its trial.
		if m := g.members[place]; m.check.passing() && (m.origin.restsUntil.Load() == 0 || len(ready) == 0 && m.origin.takeTrial(now)) {
			ready = append(ready, place)
		} else {
			down = append(down, place)
		}
	}
	return append(ready, down...)
}

// sortByAffinity is rendezvous hashing: an origin that comes or goes moves only its own share.
func (g *Group) sortByAffinity(places []int, affinity string) {
	scores := make([]uint64, len(places))
	for place, m := range g.members {
		digest := sha256.Sum256([]byte(m.origin.name + " " + affinity))
		scores[place] = binary.BigEndian.Uint64(digest[:])
	}
	slices.SortFunc(places, func(a, b int) int { return cmp.Compare(scores[a], scores[b]) })
}

// BackOff notes that the origins have asked for a pause in requests that can wait.
func (g *Group) BackOff(pause time.Duration) {
	g.members[0].origin.backsOffUntil.Store(int64(g.client.Clock.Now().Add(pause)))
}

// BacksOff reports whether the pause of BackOff still lasts.
func (g *Group) BacksOff() bool {
	return int64(g.client.Clock.Now()) < g.members[0].origin.backsOffUntil.Load()
}
