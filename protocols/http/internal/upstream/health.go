package upstream

import (
	"context"
	"net/http"
	"sync"
	"sync/atomic"
	"time"

	"github.com/hearthcache/hearth/engine"
)

// RestAfterFailure is how long an origin that failed is asked only when the others fail too.
const RestAfterFailure = 5 * time.Second

// origin is what is known of one server.
type origin struct {
	client             *Client
	name               string
	requests, failures atomic.Uint64
	roundTrip          atomic.Int64
	// restsUntil is 0 while requests succeed.
	restsUntil    atomic.Int64
	backsOffUntil atomic.Int64
	failingChecks atomic.Int32
	// quietUntil keeps an origin that fails now and then from filling the log. reported is set while the log's last word is a failure.
	quietUntil atomic.Int64
	reported   atomic.Bool
}

// takeTrial lets one request through after each rest.
func (o *origin) takeTrial(now engine.Instant) bool {
	until := o.restsUntil.Load()
	return until == 0 || int64(now) >= until && o.restsUntil.CompareAndSwap(until, int64(now.Add(RestAfterFailure)))
}

func (o *origin) noteSuccess(took time.Duration) {
	if before := o.roundTrip.Load(); before != 0 {
		took = (7*time.Duration(before) + took) / 8
	}
	o.roundTrip.Store(int64(took))
	o.endRest()
}

func (o *origin) endRest() {
	if o.restsUntil.Load() != 0 && o.restsUntil.Swap(0) != 0 && o.reported.Swap(false) {
		o.client.Log.Info("HTTP origin " + o.name + " answers again")
	}
}

func (o *origin) noteFailure(err error) {
	o.failures.Add(1)
	now := o.client.Clock.Now()
	o.restsUntil.Store(int64(now.Add(RestAfterFailure)))
	if int64(now) >= o.quietUntil.Load() && !o.reported.Swap(true) {
		o.quietUntil.Store(int64(now.Add(time.Minute)))
		o.client.Log.Warn("HTTP origin "+o.name+" failed", "error", err)
	}
}

// Check describes a request that tests an origin at intervals. Without a Path there is none.
type Check struct {
	// Host is as in Request.
	Path, Host        string
	Interval, Timeout time.Duration
	// Fails in a row take an origin out of use, and Passes in a row bring it back.
	Fails, Passes int
	UserAgent     string
}

type checkKey struct {
	pool  poolKey
	check Check
}

// checker runs one Check on one origin.
type checker struct {
	Check
	origin *origin
	pool   *pool
	ctx    context.Context
	cancel context.CancelFunc
	down   atomic.Bool

	mu    sync.Mutex
	timer engine.Timer
	// streak counts the results in a row that disagree with down.
	streak int
}

func startChecker(m member, check Check) *checker {
	// A pool that is closed keeps no connection, so each check also tests that the origin accepts
	// one. Nor does it wait in line, which would take a busy origin for a dead one.
	key := m.pool.poolKey
	key.MaxConnections = 0
	c := &checker{Check: check, origin: m.origin, pool: newPool(m.pool.client, key)}
	c.pool.close()
	c.ctx, c.cancel = context.WithCancel(context.Background())
	c.mu.Lock()
	defer c.mu.Unlock()
	c.timer = c.origin.client.Clock.AfterFunc(0, c.run)
	return c
}

func (c *checker) passing() bool { return c == nil || !c.down.Load() }

func (c *checker) stop() {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.cancel()
	c.timer.Stop()
	if c.down.Swap(false) {
		c.origin.failingChecks.Add(-1)
	}
}

func (c *checker) run() {
	err := c.probe()
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.ctx.Err() != nil {
		return
	}
	o := c.origin
	c.timer = o.client.Clock.AfterFunc(c.Interval, c.run)
	switch c.streak++; {
	case (err != nil) == c.down.Load():
		c.streak = 0
	case err != nil && c.streak >= c.Fails:
		c.streak = 0
		c.down.Store(true)
		o.failingChecks.Add(1)
		o.client.Log.Warn("HTTP origin "+o.name+" fails its health check", "error", err)
	case err == nil && c.streak >= c.Passes:
		c.streak = 0
		c.down.Store(false)
		o.failingChecks.Add(-1)
		o.endRest()
		o.client.Log.Info("HTTP origin " + o.name + " passes its health check again")
	}
}

func (c *checker) probe() error {
	ctx, cancel := context.WithTimeout(c.ctx, c.Timeout)
	defer cancel()
	request := &Request{Method: http.MethodGet, Target: c.Path, Host: c.Host, Header: http.Header{"User-Agent": {c.UserAgent}}}
	response, err := (&call{request: request, authority: c.pool.Authority, patience: c.Timeout, streamPatience: c.Timeout}).start(ctx, c.pool, true)
	if err != nil {
		return err
	}
	_ = response.Body.Close()
	if response.StatusCode >= http.StatusBadRequest {
		return StatusError(response.StatusCode)
	}
	return nil
}
