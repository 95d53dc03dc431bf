package replay

import (
	"fmt"
	"slices"
	"strings"

	"github.com/hearthcache/hearth/cmd/internal/replay/requestlog"
	"github.com/hearthcache/hearth/engine"
)

// unbounded is the size of a cache that only its count of entries limits.
const unbounded = 1 << 56

func (s *session) startConfigured(format requestlog.Format, variant Variant, speak bool) (*run, error) {
	clock := newLogClock(s.start)
	server, err := s.Start(clock, speak)
	if err != nil {
		return nil, fmt.Errorf("error while loading config: %w", err)
	}
	options := s.Options
	if err := variant.apply(server, &options); err != nil {
		server.Close()
		return nil, err
	}
	slots := server.Engine.Modules().Slots()
	if s.Protocol == "" {
		s.Protocol = chooseProtocol(format, slots)
	}
	r := newRun(server.Engine, clock, s.Protocol, options.TTL, options.Latency)
	r.close, r.result.Settings, r.isTrace = server.Close, variant, format.Protocol == ""
	for _, slot := range slots {
		if slot.ActsOn(s.Protocol) {
			r.modules[slot.Spec.Name] = slot.Settings
			r.described = append(r.described, describeModule(slot))
		} else if slot.Module != nil {
			r.notes = append(r.notes, fmt.Sprintf("%s does not act on %s. To try it, give it protocols = { '%[2]s' }.", slot.Spec.Name, s.Protocol))
		}
	}
	r.resize(server.Sizing(), options.Entries)
	if s.Protocol == "http" {
		var routes []*engine.Route
		routes, r.routeFor = server.Routes()
		r.cache.SetRoutes(routes)
	}
	// A server caches no Redis reply by itself. A trace is not really of Redis, and may be there to try the eviction alone.
	if settings, caches := r.modules["query_cache"]; s.Protocol == "resp" && (caches || !r.isTrace) {
		r.cache.Attach(r.origin, engine.AdmitInvited)
		r.origin.ttl = 0 // a reply has no lifetime until a module gives it one
		r.seesWrites = caches && settings.Text("invalidate") != "none"
		if !caches {
			r.notes = append(r.notes, "query_cache is not loaded, so only what a Lua module admits is cached.")
		}
	}
	return r, nil
}

// describeModule writes the module and the options that the config gave it, as Lua.
func describeModule(slot engine.Slot) string {
	var given []string
	for _, option := range slot.Options {
		if !option.Secret && slot.Settings.Given(option.Name) {
			given = append(given, option.Name+" = "+slot.Settings.Value(option.Name).String())
		}
	}
	if given == nil {
		return slot.Spec.Name
	}
	return slot.Spec.Name + " = { " + strings.Join(given, ", ") + " }"
}

func (s *session) setup(configured *run) Setup {
	setup := Setup{Config: s.Config, Modules: append([]string{}, configured.described...), Latency: float64(s.Latency.Microseconds()) / 1000, Entries: s.Entries}
	if seconds := s.TTL.Seconds(); s.TTL != engine.Forever {
		setup.TTL = &seconds
	}
	if s.Entries == 0 {
		setup.Bytes = configured.size
	}
	return setup
}

// chooseProtocol takes a trace for the one protocol that all the config's modules act on, DNS if it can.
func chooseProtocol(format requestlog.Format, slots []engine.Slot) string {
	if format.Protocol != "" {
		return format.Protocol
	}
	for _, protocol := range Protocols() {
		if !slices.ContainsFunc(slots, func(s engine.Slot) bool { return !s.ActsOn(protocol) }) {
			return protocol
		}
	}
	return "dns"
}

// Protocols lists what a log can be replayed as.
func Protocols() []string { return strings.Fields("dns resp http") }

// startPlain starts a cache as large as the config's, with no module and the default eviction. It sees every write.
func (s *session) startPlain(configured *run) *run {
	clock := newLogClock(s.start)
	eng := engine.New(engine.Config{Protocols: []string{s.Protocol}, Clock: clock})
	r := newRun(eng, clock, s.Protocol, s.TTL, 0)
	r.close = eng.Close
	r.resize(engine.Sizing{Limits: engine.Limits{Bytes: configured.size}}, s.Entries)
	return r
}

// resize gives the protocol its share or, if the config does not listen for it, the whole cache.
func (r *run) resize(sizing engine.Sizing, entries int) {
	if share, listens := sizing.Shares[r.cache.Name()]; listens && sizing.Bytes > 0 {
		var total float64
		for _, weight := range sizing.Shares {
			total += weight
		}
		sizing.Bytes = int64(float64(sizing.Bytes) * share / total)
	}
	sizing.Shares = map[string]float64{r.cache.Name(): 1}
	if sizing.Entries = entries; entries > 0 {
		sizing.Bytes = unbounded
	}
	r.size = sizing.Bytes
	r.engine.Resize(sizing)
}
