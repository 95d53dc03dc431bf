package sharedcache

import (
	"context"
	"errors"
	"time"

	"github.com/redis/go-redis/v9"

	"github.com/hearthcache/hearth/engine"
)

const (
	readBatch = 1000
	// idleRead is how long one read waits for a purge.
	idleRead   = time.Second
	retryPause = 250 * time.Millisecond
	// catchUpWait is how long start-up waits for the purges made while the node was down.
	catchUpWait = 3 * time.Second
	noticeField = "purge"
	// everyProtocol stands in for the protocol of a notice that cannot be read.
	everyProtocol = "*"
)

func (t *tier) stream() string { return t.prefix + "purges" }

// blockingTimeout is the limit of an exchange that no client waits for.
func (t *tier) blockingTimeout() time.Duration { return t.timeout + time.Second }

func (t *tier) xaddArgs(n *notice) *redis.XAddArgs {
	sent := t.secrets.encrypt(*n)
	return &redis.XAddArgs{Stream: t.stream(), MaxLen: streamLength, Values: []string{noticeField, string(sent.encode())}}
}

// follow carries out the fleet's purges for as long as the tier runs.
func (t *tier) follow() {
	for t.lifetime.Err() == nil {
		err := withLock(t.lifetime, t.reading, func() error { return t.catchUp(t.lifetime) })
		if t.following.Store(err == nil); err == nil {
			err = t.awaitPurge()
		}
		if err != nil {
			t.following.Store(false)
			t.sleep(t.lifetime, retryPause)
		}
	}
}

// awaitPurge only waits: catchUp does the reading, because it also notices a gap.
func (t *tier) awaitPurge() error {
	read, _ := t.purges.progress()
	return t.call(t.lifetime, idleRead+t.blockingTimeout(), func(ctx context.Context) error {
		err := t.client.XRead(ctx, &redis.XReadArgs{Streams: []string{t.stream(), read.String()}, Count: 1, Block: idleRead}).Err()
		if errors.Is(err, redis.Nil) {
			return nil
		}
		return err
	})
}

// catchUp reads to the end of the stream. The reading lock is held.
func (t *tier) catchUp(ctx context.Context) error {
	for {
		read, _ := t.purges.progress()
		var batch []redis.XMessage
		err := t.call(ctx, t.blockingTimeout(), func(ctx context.Context) (err error) {
			if read != (position{}) {
				batch, err = t.client.XRangeN(ctx, t.stream(), read.String(), "+", readBatch).Result()
			}
			// The last entry read must still be there, or something is missing after it.
			if err == nil && (len(batch) == 0 || parsePosition(batch[0].ID) != read) {
				batch, err = t.resync(ctx)
			}
			return err
		})
		if err != nil {
			return err
		}
		for _, message := range batch {
			t.handleMessage(message)
		}
		if len(batch) < readBatch {
			return nil
		}
	}
}

// resync returns the first entries of a stream that is new to this node, or
// has lost the node's place.
func (t *tier) resync(ctx context.Context) ([]redis.XMessage, error) {
	// The mark keeps the stream from being empty, and its id tells Redis's time.
	pipe := t.client.TxPipeline()
	mark := pipe.XAdd(ctx, t.xaddArgs(&notice{}))
	length, first := pipe.XLen(ctx, t.stream()), pipe.XRangeN(ctx, t.stream(), "-", "+", readBatch)
	if _, err := pipe.Exec(ctx); err != nil {
		return nil, err
	}
	if len(first.Val()) == 0 {
		return nil, errors.New("the stream of purges is empty after a write")
	}
	running := uint64(t.clock.Now().Sub(t.purges.began).Milliseconds()) + 1
	t.purges.settle(position{millisecond: max(parsePosition(mark.Val()).millisecond, running) - running})
	read, heard := t.purges.progress()
	oldest := parsePosition(first.Val()[0].ID)
	t.purges.restart(oldest)
	switch {
	case length.Val() >= streamLength && heard.before(oldest):
		t.engine.Log().Warn("shared_cache: this node has missed more purges than Redis keeps, so it empties its cache")
		t.flushes.Add(1)
		for _, protocol := range t.protocols {
			t.applyPurge(protocol, engine.Purge{Kind: engine.PurgeAll})
		}
	case read != (position{}):
		t.engine.Log().Warn("shared_cache: Redis has lost purges, so this node announces its own again")
		t.purges.repeat(t.protocols)
		t.announce(false)
	}
	return first.Val(), nil
}

func (t *tier) handleMessage(message redis.XMessage) {
	at := parsePosition(message.ID)
	if read, _ := t.purges.progress(); at == read {
		return
	}
	encoded, _ := message.Values[noticeField].(string)
	n, err := decodeNotice([]byte(encoded))
	if err != nil {
		// It may have been any purge.
		t.rejected.Add(1)
		n = notice{protocol: everyProtocol, purge: engine.Purge{Kind: engine.PurgeAll}}
		t.purges.restart(at)
	}
	readable := t.secrets.decrypt(&n.purge)
	// Noted first, so that the purged response cannot be borrowed again.
	if heard := t.prepare(n); t.purges.receive(at, heard) {
		if !readable {
			t.rejected.Add(1)
			t.warnLocked.Do(func() {
				t.engine.Log().Warn("shared_cache: another node encrypts its purges with a secret that this one lacks, so each of them purges everything here")
			})
		}
		for _, protocol := range t.protocols {
			if heard.protocol == protocol || heard.protocol == everyProtocol {
				t.applyPurge(protocol, heard.purge)
			}
		}
		t.received.Add(1)
	}
	t.purges.advance(at)
}

func (t *tier) applyPurge(protocol string, purge engine.Purge) {
	purge.Cause = engine.ByPeer
	if _, err := t.engine.Cache(protocol).Purge(purge); err != nil {
		t.engine.Log().Warn("shared_cache: another node's purge failed here", "protocol", protocol, "cause", err)
	}
}

// rewind carries out the purges after heard, now if Redis answers and otherwise when it does.
func (t *tier) rewind(heard position) {
	_ = withLock(t.lifetime, t.reading, func() error { // the follower tries again
		// A node that had never reached Redis carries out all that the stream holds.
		t.purges.rewind(later(heard, position{sequence: 1}))
		ctx, cancel := context.WithTimeout(t.lifetime, catchUpWait)
		defer cancel()
		return t.catchUp(ctx)
	})
	t.announce(false)
}

// announce has the pending purges sent and, if wait, tries that before it returns.
func (t *tier) announce(wait bool) {
	if wait {
		ctx, cancel := context.WithTimeout(t.lifetime, t.blockingTimeout())
		defer cancel()
		err := t.send(ctx)
		if err == nil {
			return
		}
		t.engine.Log().Warn("shared_cache: the other nodes will hear of this purge when Redis is back", "cause", err)
	}
	select {
	case t.wake <- struct{}{}:
	default:
	}
}

func (t *tier) sendLoop() {
	for {
		for t.send(t.lifetime) != nil {
			if !t.sleep(t.lifetime, retryPause) {
				return
			}
		}
		select {
		case <-t.wake:
		case <-t.lifetime.Done():
			return
		}
	}
}

// send announces what is pending. A purge whose reply is lost is sent twice, which does no harm.
func (t *tier) send(ctx context.Context) error {
	return withLock(ctx, t.sending, func() error {
		_, pending := t.purges.state()
		if len(pending) == 0 {
			return nil
		}
		return t.call(ctx, t.blockingTimeout(), func(ctx context.Context) error { return t.sendBatch(ctx, pending) })
	})
}

func (t *tier) sendBatch(ctx context.Context, batch []*notice) error {
	pipe := t.client.Pipeline()
	ids := make([]*redis.StringCmd, len(batch))
	for i, n := range batch {
		ids[i] = pipe.XAdd(ctx, t.xaddArgs(n))
	}
	_, err := pipe.Exec(ctx)
	for i, id := range ids {
		if id.Err() == nil && id.Val() != "" {
			t.purges.announced(batch[i], parsePosition(id.Val()))
			t.sent.Add(1)
		}
	}
	return err
}
