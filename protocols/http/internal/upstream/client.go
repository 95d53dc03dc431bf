// Package upstream sends requests to origins.
//
// A Group is the origins of one rule, and chooses among them. Each has a pool of connections,
// which rules with the same settings share. HTTP/1.1 is spoken here, on the caller's goroutine;
// HTTP/2 is net/http's, on connections that the pool dials. One call is one attempt at one
// origin, from the first byte sent to the end of the response's body.
package upstream

import (
	"fmt"
	"log/slog"
	"sync"
	"sync/atomic"
	"time"

	"github.com/hearthcache/hearth/engine"
	"github.com/hearthcache/hearth/protocols/internal/stream"
)

// maxChosen bounds the origins that Choose keeps pools for.
const maxChosen = 1024

var errTooManyChosen = fmt.Errorf("modules have already chosen %d origins", maxChosen)

// Client is all that a front end knows of its origins. It lasts across reloads.
type Client struct {
	Clock engine.Clock
	Log   *slog.Logger
	// Writes is shared with the front end, whose responses join the same batches.
	Writes *stream.Batcher
	// Failovers counts requests sent to another origin, Retries those sent again after a
	// connection broke, and Overflows those that found no connection in time.
	Failovers, Retries, Overflows *engine.Counter
	// Queued counts the requests that wait for a connection.
	Queued atomic.Int64

	idle atomic.Int64 // connections, in all pools

	mu      sync.Mutex
	current generation
}

// generation is what one set of groups uses.
type generation struct {
	origins map[string]*origin
	listed  []*origin
	pools   map[poolKey]*pool
	checks  map[checkKey]*checker
	chosen  int
}

// Apply makes the groups ready for Send. Health, connections and checks that they have in
// common with the groups before them carry over; the rest ends.
func (c *Client) Apply(groups []*Group) {
	c.mu.Lock()
	defer c.mu.Unlock()
	old := c.current
	c.current = generation{origins: map[string]*origin{}, pools: map[poolKey]*pool{}, checks: map[checkKey]*checker{}}
	for _, g := range groups {
		c.attach(g, &old)
	}
	for key, check := range old.checks {
		if c.current.checks[key] == nil {
			check.stop()
		}
	}
	for key, p := range old.pools {
		if c.current.pools[key] == nil {
			p.close()
		}
	}
}

// Choose makes one more group ready, until the next Apply.
func (c *Client) Choose(g *Group) error {
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.current.chosen == maxChosen {
		return errTooManyChosen
	}
	c.current.chosen++
	c.attach(g, &generation{})
	return nil
}

// attach needs the lock.
func (c *Client) attach(g *Group, old *generation) {
	now := &c.current
	g.client, g.members = c, nil
	for _, address := range g.Addresses {
		name := address.String()
		o := carry(now.origins, old.origins, name, func() *origin { return &origin{client: c, name: name} })
		if len(now.listed) < len(now.origins) {
			now.listed = append(now.listed, o)
		}
		key := poolKey{address, g.Dialing}
		m := member{origin: o, pool: carry(now.pools, old.pools, key, func() *pool { return newPool(c, key) })}
		if g.Check.Path != "" {
			m.check = carry(now.checks, old.checks, checkKey{key, g.Check}, func() *checker { return startChecker(m, g.Check) })
		}
		g.members = append(g.members, m)
	}
}

// carry returns the value for a key in now, which it takes from old or creates if need be.
func carry[K comparable, V any](now, old map[K]*V, key K, create func() *V) *V {
	if now[key] == nil {
		if now[key] = old[key]; now[key] == nil {
			now[key] = create()
		}
	}
	return now[key]
}

// Close ends all checks and closes idle connections. The others close as their requests end.
func (c *Client) Close() { c.Apply(nil) }

// Report describes every origin.
func (c *Client) Report() (upstreams []engine.Upstream) {
	c.mu.Lock()
	defer c.mu.Unlock()
	for _, o := range c.current.listed {
		upstreams = append(upstreams, engine.Upstream{
			Address: o.name, Healthy: o.restsUntil.Load() == 0 && o.failingChecks.Load() == 0,
			RoundTrip: time.Duration(o.roundTrip.Load()), Requests: o.requests.Load(), Failures: o.failures.Load(),
		})
	}
	return upstreams
}
