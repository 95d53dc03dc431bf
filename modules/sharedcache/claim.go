package sharedcache

import (
	"context"
	"crypto/sha256"
	"encoding/base64"
	"errors"
	"fmt"
	"time"

	"github.com/redis/go-redis/v9"

	"github.com/hearthcache/hearth/engine"
)

const (
	// leaseTime is how long a node that died while fetching keeps others waiting.
	leaseTime = 5 * time.Second
	// A waiting node looks again after pauses that double between these.
	firstPause, longestPause = 2 * time.Millisecond, 50 * time.Millisecond

	leaseTaken = "fetching"
	// leaseOpen tells the others that the last fetch gave nothing to share, so
	// that they do not queue up behind each other.
	leaseOpen = "open"
)

// claim is one fetch's dealings with the tier.
type claim struct {
	tier          *tier
	protocol, key string
	// vary and variant are set once the tier has said that the key has variants.
	vary, variant string
	// lease is the Redis key of the lease, if this claim holds one.
	lease string

	// fetched is set if the origin was asked, and stamp is the last purge known by then.
	fetched bool
	stamp   position
	// entry is the response, if it is to be shared.
	entry *engine.Entry
}

// redisKey is the same for a value and its lease up to the end of the hash tag,
// so that they are on one server of a cluster.
func (c *claim) redisKey(vary, variant string) string {
	sum := sha256.Sum256(fmt.Appendf(nil, "%d:%s%d:%s%s", len(c.key), c.key, len(vary), vary, variant))
	return c.tier.prefix + c.protocol + ":{" + base64.RawURLEncoding.EncodeToString(sum[:18]) + "}"
}

// lookupResult is what one look at Redis showed.
type lookupResult struct {
	value     []byte
	remaining time.Duration
	// open is set if there is no use in waiting for a lease.
	open bool
}

// obtain returns the tier's response, waiting for it if another node is fetching.
func (c *claim) obtain(ctx context.Context, req *engine.Request, fill *engine.Fill) (engine.Draft, bool) {
	t := c.tier
	deadline := t.clock.Now().Add(t.wait)
	// The first look takes no lease: most values are there.
	for pause, contend := time.Duration(0), false; ; {
		seen, err := c.look(ctx, contend)
		if err != nil {
			return engine.Draft{}, false
		}
		draft, vary, found := c.read(seen)
		switch varier, varies := req.Detail.(engine.Varier); {
		case found && fill.Accepts(req, &draft):
			return draft, true
		case vary != "" && varies && c.vary == "" && c.lease == "":
			c.vary, c.variant, contend = vary, string(varier.AppendVariant(nil, vary)), false
			continue
		case c.lease != "" || seen.open:
			return engine.Draft{}, false
		case !contend:
			contend = true
			continue
		}
		if pause == 0 {
			t.waits.Add(1)
		}
		pause = min(max(2*pause, firstPause), longestPause)
		if t.clock.Now().Add(pause) > deadline || !t.sleep(ctx, pause) {
			return engine.Draft{}, false
		}
	}
}

// look reads the value and, if contend, first tries for the lease. In that order
// a node that wins the lease cannot overlook the value of the last holder.
func (c *claim) look(ctx context.Context, contend bool) (seen lookupResult, err error) {
	t, key := c.tier, c.redisKey(c.vary, c.variant)
	err = t.call(ctx, t.timeout, func(ctx context.Context) error {
		pipe := t.client.TxPipeline()
		var won *redis.BoolCmd
		var holder *redis.StringCmd
		if contend {
			won, holder = pipe.SetNX(ctx, key+":lease", leaseTaken, leaseTime), pipe.Get(ctx, key+":lease")
		}
		value, remaining := pipe.Get(ctx, key), pipe.PTTL(ctx, key)
		if _, err := pipe.Exec(ctx); isFailure(err) {
			return err
		}
		if contend && won.Val() {
			c.lease = key + ":lease"
		}
		seen.value, _ = value.Bytes() // nil if there is none
		seen.remaining, seen.open = remaining.Val(), contend && holder.Val() != leaseTaken
		return nil
	})
	return seen, err
}

// isFailure is false for a key that is absent or holds something else.
func isFailure(err error) bool {
	return err != nil && !errors.Is(err, redis.Nil) && !redis.HasErrorPrefix(err, "WRONGTYPE")
}

// read returns the response in a sighting, or else what the key varies by.
func (c *claim) read(seen lookupResult) (draft engine.Draft, vary string, found bool) {
	if len(seen.value) == 0 {
		return draft, "", false
	}
	v, err := decodeValue(seen.value)
	if err == nil && v.vary != "" {
		return draft, v.vary, false
	}
	draft = v.entry.Draft
	if err != nil || v.entry.Key != c.key || seen.remaining < 0 {
		c.tier.rejected.Add(1)
		return draft, "", false
	}
	// Redis counts the time down, so the nodes' clocks need not agree.
	draft.Age = max(draft.Age, draft.Lifetime-seen.remaining)
	return draft, "", !c.tier.purges.outdated(c.protocol, &v.entry, v.stamp)
}

// finish writes the response and ends the lease.
func (c *claim) finish() {
	t := c.tier
	var written bool
	// A large value may take a while to send, and nobody on this node waits for it.
	err := t.call(t.lifetime, t.blockingTimeout(), func(ctx context.Context) error {
		if written = c.entry != nil && c.entry.Expires().Sub(t.clock.Now()) >= time.Millisecond; written {
			if err := c.write(ctx); err != nil {
				return err
			}
		}
		switch {
		case c.lease == "":
			return nil
		case c.fetched && !written:
			return t.client.Set(ctx, c.lease, leaseOpen, leaseTime).Err()
		}
		return t.client.Del(ctx, c.lease).Err()
	})
	if written && err == nil {
		t.writes.Add(1)
	}
}

func (c *claim) write(ctx context.Context) error {
	t, now := c.tier, c.tier.clock.Now()
	draft, remaining := c.entry.Draft(now), max(c.entry.Expires().Sub(now).Truncate(time.Millisecond), time.Millisecond)
	pipe := t.client.Pipeline()
	pipe.Set(ctx, c.redisKey(draft.Vary, draft.Variant), encodeEntry(c.entry, c.stamp, now), remaining)
	if draft.Vary != "" {
		pipe.Set(ctx, c.redisKey("", ""), encodeVary(draft.Vary), remaining)
	}
	_, err := pipe.Exec(ctx)
	return err
}
