package resolver

import (
	"context"
	"errors"
	"fmt"
	"sync"
	"sync/atomic"
	"time"

	"github.com/miekg/dns"

	"github.com/hearthcache/hearth/engine"
	"github.com/hearthcache/hearth/protocols/dns/internal/dnssec"
	"github.com/hearthcache/hearth/protocols/dns/internal/packet"
	"github.com/hearthcache/hearth/protocols/dns/wire"
)

// upkeep is the work that the resolver does with no client: following anchors,
// fetching the root zone and checking the clock.
type upkeep struct {
	resolver *Resolver
	root     atomic.Pointer[rootCopy]

	mu   sync.Mutex
	view *View
	// chores are keyed by all that they depend on, so that a change of settings replaces them.
	chores   map[string]*chore
	followed map[string]*followedAnchor // by file
	signaled map[string]engine.Instant  // by zone
	closed   bool
}

// chore is work that repeats. It returns when to run again, or 0 for never.
type chore struct {
	run    func(ctx context.Context, v *View) time.Duration
	timer  engine.Timer
	cancel context.CancelFunc
}

// reconcile needs the lock.
func (u *upkeep) reconcile(v *View) {
	u.view = v
	wanted := map[string]func(context.Context, *View) time.Duration{}
	if v.settings.Validate && v.settings.UpdateAnchors {
		for file, followed := range u.followed {
			wanted[fmt.Sprintf("anchor %q %p %v", file, followed, v.settings.Rollover)] = followed.refresh
		}
	}
	if v.settings.DetectSkew && v.trust.Closest(root()) != nil {
		wanted[fmt.Sprint("clock ", v.settings.OverrideTime)] = checkClock
	}
	if v.settings.Iterates && v.settings.Prefill.URL != "" {
		wanted[fmt.Sprint("root ", v.settings.Prefill, v.iterating)] = (&prefiller{}).refresh
	}
	for key, c := range u.chores {
		if wanted[key] == nil {
			c.timer.Stop()
			c.cancel()
			delete(u.chores, key)
		}
	}
	for key, run := range wanted {
		if u.chores[key] == nil && !u.closed {
			u.start(key, &chore{run: run})
		}
	}
}

func (u *upkeep) start(key string, c *chore) {
	// The host publishes its config, and binds its listeners, in the meantime.
	const delay = 100 * time.Millisecond
	if u.chores == nil {
		u.chores = map[string]*chore{}
	}
	ctx, cancel := context.WithCancel(u.resolver.lifetime)
	u.chores[key], c.cancel = c, cancel
	u.schedule(ctx, c, delay)
}

// schedule needs the lock.
func (u *upkeep) schedule(ctx context.Context, c *chore, after time.Duration) {
	c.timer = u.resolver.host.Clock.AfterFunc(after, func() {
		u.mu.Lock()
		view := u.view
		if u.closed || ctx.Err() != nil {
			u.mu.Unlock()
			return
		}
		u.resolver.busy.Add(1)
		defer u.resolver.busy.Done()
		u.mu.Unlock()

		again := c.run(ctx, view)
		u.mu.Lock()
		defer u.mu.Unlock()
		if again > 0 && ctx.Err() == nil {
			u.schedule(ctx, c, again)
		}
	})
}

func (u *upkeep) close() {
	u.mu.Lock()
	defer u.mu.Unlock()
	u.closed = true
	for _, c := range u.chores {
		c.timer.Stop()
		c.cancel()
	}
}

// claimSignal allows one signal an hour for each anchor, however short its keys' TTL.
func (u *upkeep) claimSignal(zone wire.Name) bool {
	now := u.resolver.host.Clock.Now()
	u.mu.Lock()
	defer u.mu.Unlock()
	if last, sent := u.signaled[string(zone)]; u.closed || sent && now.Sub(last) < time.Hour {
		return false
	}
	if u.signaled == nil {
		u.signaled = map[string]engine.Instant{}
	}
	u.signaled[string(zone)] = now
	return true
}

var errUnrouted = errors.New("no rule sends the name to the root or to an upstream that is validated")

// fetchSet asks, where the rules say, for a set that the caller validates in its own way.
func (v *View) fetchSet(ctx context.Context, name wire.Name, rtype uint16, judge func(dnssec.RRset) error) error {
	request, routed := v.host.Route(name, rtype)
	if !routed {
		return errUnrouted
	}
	_, err := v.newTask(ctx, request).query(question{name: name, rtype: rtype, judge: func(reply *packet.Message) (*part, error) {
		return &part{}, judge(dnssec.Find(reply.Answer, name, rtype))
	}})
	return err
}

// checkClock warns if the root's signatures say that this machine's clock is wrong, since then every name fails.
func checkClock(ctx context.Context, v *View) time.Duration {
	const retry = 10 * time.Minute
	err := v.fetchSet(ctx, root(), dns.TypeNS, func(set dnssec.RRset) error {
		var wrong error
		for _, r := range set.Signatures {
			if signature, ok := dnssec.ParseSignature(r); ok {
				if wrong = signature.CheckTime(v.now()); wrong == nil {
					break
				}
			}
		}
		if wrong != nil {
			v.host.Log.Warn(fmt.Sprintf("the clock seems wrong, so DNSSEC validation will fail: it is %s UTC here, but at the root %v",
				v.now().UTC().Format(time.DateTime), wrong))
		} else if len(set.Signatures) == 0 {
			v.host.Log.Warn("the root's records come without signatures, so DNSSEC validation will fail: something on the way removes them")
		}
		return nil
	})
	if err != nil {
		return retry
	}
	return 0
}
