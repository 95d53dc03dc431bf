package resolver

import (
	"cmp"
	"errors"
	"fmt"
	"slices"
	"sync"

	"github.com/miekg/dns"

	"github.com/hearthcache/hearth/engine"
	"github.com/hearthcache/hearth/protocols/dns/internal/dnssec"
	"github.com/hearthcache/hearth/protocols/dns/internal/packet"
	"github.com/hearthcache/hearth/protocols/dns/wire"
)

type counters struct {
	queries, overTCP, timeouts, synthesised, overBudget *engine.Counter
	secure, insecure, bogus                             *engine.Counter
}

func newCounters(metrics *engine.Metrics) counters {
	counter := func(name, help string) *engine.Counter {
		return metrics.Counter(engine.Metric{Name: "dns.resolver." + name, Help: help})
	}
	return counters{
		queries:     counter("queries", "Queries sent to authoritative servers."),
		overTCP:     counter("tcp_queries", "Those of them that went over TCP."),
		timeouts:    counter("timeouts", "Those of them that got no reply in time."),
		synthesised: counter("synthesised", "Answers made from the NSEC and NSEC3 records of earlier ones."),
		overBudget:  counter("over_budget", "Requests that failed on a limit of work."),
		secure:      counter("secure", "Misses whose answer was validated as secure."),
		insecure:    counter("insecure", "Misses whose answer no chain of trust reaches."),
		bogus:       counter("bogus", "Misses that failed validation."),
	}
}

func (v *View) account(question wire.Question, reply *packet.Message, err error, checked bool) {
	switch {
	case err == nil && reply.Flags&wire.AD != 0:
		v.counters.secure.Add(1)
	case err == nil && checked:
		v.counters.insecure.Add(1)
	case err == nil, errors.Is(err, errSentinel):
	case is[*dnssec.Error](err):
		v.counters.bogus.Add(1)
		if v.settings.LogBogus && v.bogus.add(question, v.host.Clock.Now()) {
			v.host.Log.Warn(fmt.Sprintf("DNSSEC validation failure: %s %s: %v", question.Name, dns.Type(question.Type), err))
		}
	case is[limitError](err), errors.Is(err, dnssec.ErrBudget):
		v.counters.overBudget.Add(1)
	}
}

// Failure counts the times that a question has failed validation.
type Failure struct {
	Name, Type string
	Count      int
}

const maxBogusNames, maxBogusLinesPerSecond = 1000, 20

type bogusTable struct {
	mu     sync.Mutex
	counts map[localKey]int
	second engine.Instant
	lines  int
}

// add reports whether the failure may be logged.
func (b *bogusTable) add(question wire.Question, now engine.Instant) bool {
	b.mu.Lock()
	defer b.mu.Unlock()
	if b.counts == nil {
		b.counts = map[localKey]int{}
	}
	key := localKey{rtype: question.Type, name: string(question.Name)}
	if b.counts[key] == 0 && len(b.counts) == maxBogusNames { // all lose one, so that the frequent stay
		for other := range b.counts {
			if b.counts[other]--; b.counts[other] == 0 {
				delete(b.counts, other)
			}
		}
	} else {
		b.counts[key]++
	}
	if now.Sub(b.second).Seconds() >= 1 {
		b.second, b.lines = now, 0
	}
	b.lines++
	return b.lines <= maxBogusLinesPerSecond
}

// Failures returns the questions that have failed while LogBogus was set, the most frequent first.
func (r *Resolver) Failures() (failures []Failure) {
	r.bogus.mu.Lock()
	defer r.bogus.mu.Unlock()
	for key, count := range r.bogus.counts {
		failures = append(failures, Failure{wire.Name(key.name).String(), dns.Type(key.rtype).String(), count})
	}
	slices.SortFunc(failures, func(a, b Failure) int {
		return cmp.Or(b.Count-a.Count, cmp.Compare(a.Name, b.Name), cmp.Compare(a.Type, b.Type))
	})
	return failures
}
