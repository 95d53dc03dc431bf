package http

import (
	"net/http"
	"strconv"
	"strings"
	"time"
	"unsafe"

	"github.com/hearthcache/hearth/engine"
	"github.com/hearthcache/hearth/protocols/http/internal/stored"
	"github.com/hearthcache/hearth/protocols/http/remap"
)

type laneVerdict uint8

const (
	// laneDeclined leaves the request, untouched, to net/http.
	laneDeclined laneVerdict = iota
	laneServed
	// laneBroken: the client did not take the response.
	laneBroken
)

// laneRequest is what the lane borrows for one request, so that an idle connection holds none.
type laneRequest struct {
	*request
	head laneHead
}

// tryLane answers a plain hit from the entry's bytes, without allocating. If it declines after
// the lookup, it returns that for the handler to go on from.
func (g *gate) tryLane(head []byte) (begunLookup, laneVerdict) {
	s := g.listener.server
	setup := s.setup.Load()
	if !setup.fastLane || g.listener.closing.Load() {
		return begunLookup{}, laneDeclined
	}
	q := s.requests.Get().(*laneRequest)
	defer s.requests.Put(q)
	// The buffer stays as it is until this returns, and no view of it is used after that.
	if !q.head.parse(unsafe.String(&head[0], len(head))) || !g.routeLane(q, setup) {
		return begunLookup{}, laneDeclined
	}
	result := q.begin(g.address, false)
	if result.Status == engine.Hit {
		if found, ok := q.open(result.Entry); ok && !needsRewriting(found, setup) {
			return begunLookup{}, g.writeHit(q, result.Entry, found)
		}
	}
	return begunLookup{q.handOver(), result}, laneDeclined
}

func needsRewriting(head stored.Head, setup *Setup) bool {
	return head.Flags&stored.Located != 0 && setup.table.Reverses()
}

// routeLane reports whether the request is one that findRoute would send on to the cache.
func (g *gate) routeLane(q *laneRequest, setup *Setup) bool {
	var valid bool
	q.setup, q.method, q.lines = setup, q.head.method, &q.head
	if q.url, valid = remap.RequestURL(g.listener.scheme, q.head.host, q.head.target); !valid || q.looped() {
		return false
	}
	q.route = setup.match(q.url, g.listener.port)
	return q.route != nil && q.route.Forwards() && q.route.Filter.Allows(q.method, g.address)
}

// handOver returns a copy of the request that has no view of the buffer, and no fields until the handler gives it some.
func (q *laneRequest) handOver() *request {
	twin := q.detach()
	u := &twin.url
	u.Host, u.Authority, u.Path, twin.lines = strings.Clone(u.Host), strings.Clone(u.Authority), strings.Clone(u.Path), nil
	return twin
}

func (g *gate) writeHit(q *laneRequest, entry *engine.Entry, head stored.Head) laneVerdict {
	s, body := q.server, entry.Body()
	if q.status = head.Status; q.method == http.MethodHead {
		body = nil
	}
	q.renewIfStale(entry, head)
	age, ttl := freshness(entry, q.lookup.Now())
	status := cacheStatus{hit: true, hasTTL: true, ttl: ttl}
	s.counters.laneHits.Count(q.lookup)
	s.cache.Finish(q.lookup)

	buffer := s.buffers.Get()
	defer s.buffers.Put(buffer)
	out := strconv.AppendInt(append(append(buffer[:0], head.Wire...), "Age: "...), age, 10)
	out = append(status.append(append(out, "\r\nCache-Status: "...)), "\r\n\r\n"...)
	joined := min(len(body), cap(out)-len(out))
	verdict, sent := laneServed, len(body)
	s.pins.add(body, 1)
	if !g.write(append(out, body[:joined]...), q.setup) || !g.write(body[joined:], q.setup) {
		verdict, sent = laneBroken, 0
	}
	s.pins.add(body, -1)
	line := logEntry{client: g.address, host: q.head.host, target: q.head.target, protocol: "HTTP/1.1", sent: int64(sent), cacheStatus: status}
	if q.setup.accessLog != "" {
		line.took = s.clock.Now().Sub(q.lookup.Now())
	}
	q.record(line)
	return verdict
}

// write sets a deadline only if it has to wait.
func (g *gate) write(data []byte, setup *Setup) bool {
	for len(data) > 0 {
		n := g.writer.TryWrite(data)
		if n == 0 {
			g.await(waitsForNothing)
			_ = g.conn.SetWriteDeadline(time.Now().Add(setup.clientTimeout))
			var err error
			if n, err = g.conn.Write(data[:min(len(data), mostPerWrite)]); err != nil {
				return false
			}
			_ = g.conn.SetWriteDeadline(time.Time{})
		}
		data = data[n:]
	}
	return true
}
