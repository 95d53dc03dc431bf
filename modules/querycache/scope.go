package querycache

import (
	"math"
	"slices"
	"sync/atomic"

	"github.com/hearthcache/hearth/engine"
	"github.com/hearthcache/hearth/modules/querycache/internal/hotkeys"
)

const (
	reasonExcluded  engine.Reason = "the key is outside include or inside exclude"
	reasonRate      engine.Reason = "over qps_limit"
	reasonBandwidth engine.Reason = "over bandwidth_limit"

	// heldTag marks the module's entries in a cache that has others too.
	heldTag = "hearth query_cache"
)

// invalidator is an origin that can end entries when their keys are written.
type invalidator interface {
	SetInvalidation(onWrites, tracking bool, prefixes []string)
}

// commandFilter is an origin that caches some commands only if it is told to.
type commandFilter interface{ SetCommands(names []string) }

// keyed is the Detail of a request whose tags are the keys that it reads.
type keyed interface{ Database() int }

// rewritable is a keyed Detail whose keys hooks can change.
type rewritable interface {
	keyed
	// TakeKeyChange reports whether a hook has changed the keys since the last call.
	TakeKeyChange() bool
}

// scope is the module's work on one cache.
type scope struct {
	engine *engine.Engine
	cache  *engine.Cache
	meter  *meter
	// rules is nil while the module is disabled.
	rules atomic.Pointer[rules]
}

// rules is a policy in force, with what it has learnt.
type rules struct {
	*policy
	*scope
	hot             *hotkeys.Detector
	rate, bandwidth throttle
}

func newScope(e *engine.Engine, cache *engine.Cache) *scope {
	s := &scope{engine: e, cache: cache}
	s.meter = newMeter(e, cache.Name(), func() int { return len(s.hotKeys()) })
	return s
}

// ownsCache reports whether nothing is cached on the protocol unless a module asks for it.
func (s *scope) ownsCache() bool { return s.cache.Admission() == engine.AdmitInvited }

func (s *scope) apply(p *policy) engine.Hooks {
	r := s.rules.Load()
	if r == nil || r.policy != p {
		r = s.replaceRules(r, p)
	}
	if r == nil {
		return engine.Hooks{}
	}
	hooks := engine.Hooks{Request: r.request, Hit: r.hit, Store: r.store}
	if s.ownsCache() {
		hooks.Admit, hooks.Limits = r.admit, r.limits
	}
	return hooks
}

func (s *scope) replaceRules(old *rules, p *policy) (next *rules) {
	if p.enabled {
		next = &rules{policy: p, scope: s}
		if old != nil && old.hotQPS == p.hotQPS {
			next.hot = old.hot
		} else {
			next.hot = hotkeys.New(p.hotQPS)
		}
	}
	s.rules.Store(next)
	if old != nil && !p.keeps(old.policy) {
		purge := engine.Purge{Kind: engine.PurgeTag, Text: heldTag}
		if s.ownsCache() {
			purge.Kind = engine.PurgeAll
		}
		_, _ = s.cache.Invalidate(purge) // only a pattern can fail
	}
	if origin, can := s.cache.Origin().(invalidator); can {
		origin.SetInvalidation(p.enabled && p.invalidate != "none", p.enabled && p.invalidate == "tracking", p.include)
	}
	if origin, can := s.cache.Origin().(commandFilter); can {
		origin.SetCommands(p.commands)
	}
	return next
}

func (s *scope) close() {
	s.replaceRules(s.rules.Load(), &policy{})
	s.meter.close()
}

func (s *scope) hotKeys() []hotkeys.Key {
	if r := s.rules.Load(); r != nil {
		return r.hot.Hot(s.engine.Clock().Now())
	}
	return nil
}

// wholeKeys is the space of requests that are counted by their cache key.
const wholeKeys = -1

func (s *scope) hotRows() (rows []engine.Value) {
	for _, key := range s.hotKeys() {
		fields := []engine.Field{{Name: "key", Value: engine.Text(key.Name)}, {Name: "protocol", Value: engine.Text(s.cache.Name())}}
		if origin := s.cache.Origin(); key.Space != wholeKeys {
			fields = append(fields, engine.Field{Name: "db", Value: engine.Number(key.Space)})
		} else if origin != nil && len(key.Name) < hotkeys.MaxName {
			recipe := engine.Recipe{Key: key.Name}
			if entries := s.cache.Peek(key.Name); len(entries) > 0 {
				recipe = entries[0].Recipe() // it knows the name that the client used
			}
			name, kind := origin.Describe(recipe)
			if fields[0].Value = engine.Text(name); kind != "" {
				fields = append(fields, engine.Field{Name: "type", Value: engine.Text(kind)})
			}
		}
		rows = append(rows, engine.Record(append(fields, engine.Field{Name: "qps", Value: engine.Number(math.Round(key.Rate))})...))
	}
	return rows
}

func (r *rules) request(req *engine.Request) {
	if req.IsInternal() {
		return
	}
	switch detail := req.Detail.(type) {
	case rewritable:
		detail.TakeKeyChange() // any change so far is in the tags
		r.observe(req, detail.Database())
	case keyed:
		r.observe(req, detail.Database())
	default:
		if req.Access <= engine.ReadOnly {
			r.hot.Observe(wholeKeys, req.Key, req.Now())
		}
	}
	if req.Access <= engine.ReadOnly {
		r.meter.gets.Count(req)
	}
}

func (r *rules) observe(req *engine.Request, database int) {
	for _, key := range req.Tags {
		r.hot.Observe(database, key, req.Now())
	}
}

// observeChange counts the keys that a later module's request hook has put in place of the client's.
func (r *rules) observeChange(req *engine.Request) {
	if detail, can := req.Detail.(rewritable); can && detail.TakeKeyChange() {
		r.observe(req, detail.Database())
	}
}

// isHot requires it of every key, so that a cold one is never served stale.
func (r *rules) isHot(req *engine.Request) bool {
	detail, isKeyed := req.Detail.(keyed)
	if !isKeyed {
		return r.hot.IsHot(wholeKeys, req.Key, req.Now())
	}
	for _, key := range req.Tags {
		if !r.hot.IsHot(detail.Database(), key, req.Now()) {
			return false
		}
	}
	return true
}

func (r *rules) coversRequest(req *engine.Request) bool {
	if len(r.include)+len(r.exclude) == 0 {
		return true
	}
	if _, isKeyed := req.Detail.(keyed); !isKeyed {
		return req.Detail != nil && r.covers(req.Detail.Name())
	}
	return !slices.ContainsFunc(req.Tags, func(key []byte) bool { return !r.covers(string(key)) })
}

// wants also takes a prefetch of a cold key, where only a module's wish can have led to one.
func (r *rules) wants(req *engine.Request) bool {
	return r.everyKey || req.Job != nil && r.ownsCache() || r.isHot(req)
}

// admit abstains on a cold key, which another module may still want.
func (r *rules) admit(req *engine.Request) engine.Vote {
	switch r.observeChange(req); {
	case req.Renewal():
	case !r.coversRequest(req):
		return engine.Reject(reasonExcluded)
	case r.wants(req):
		return engine.Accept()
	}
	return engine.Abstain()
}

func (r *rules) store(req *engine.Request, draft *engine.Draft) {
	// A lifetime that another module chose stands; one that the protocol guessed may grow.
	settled := !draft.Unstated || draft.Lifetime >= draft.Age+r.expire || draft.Lifetime > 0 && r.ownsCache()
	if settled || r.rules.Load() != r || !r.wants(req) || !r.coversRequest(req) {
		return
	}
	if draft.Lifetime = draft.Age + r.expire; !r.ownsCache() {
		draft.Tags = append(draft.Tags, heldTag)
	}
	r.meter.puts.Count(req)
}

func (r *rules) hit(req *engine.Request, entry *engine.Entry) {
	if req.IsInternal() || !r.ownsCache() && !slices.Contains(entry.Tags(), heldTag) {
		return
	}
	r.observeChange(req)
	r.meter.hits.Count(req)
	switch {
	case r.qpsLimit == 0 && r.bandwidthLimit == 0 || req.Joined(): // one that joined a fetch has been answered
	case !r.rate.allows(1, r.qpsLimit, req.Now()):
		r.meter.overRate.Count(req)
		req.Deny(reasonRate)
	case !r.bandwidth.allows(entry.Size(), r.bandwidthLimit, req.Now()):
		r.meter.overBandwidth.Count(req)
		req.Deny(reasonBandwidth)
	}
}

func (r *rules) limits(limits *engine.Limits) {
	if limits.Bytes = min(limits.Bytes, r.maxSize); r.everyKey {
		limits.Eviction = engine.LRU
	}
}
