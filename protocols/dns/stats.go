package dns

import (
	"fmt"
	"sync/atomic"
	"time"

	"github.com/miekg/dns"

	"github.com/hearthcache/hearth/engine"
	"github.com/hearthcache/hearth/protocols/dns/policy"
	"github.com/hearthcache/hearth/protocols/dns/wire"
)

// A reply is counted once in each of two tables, under the bits of all that is
// true of it, and metrics are sums over those. That is two writes, not a dozen.
const (
	// Bits of the flags table. The header's own flags are squeezed into the low six.
	flagCD, flagAD, flagRA, flagRD, flagTC, flagAA, flagEDNS, flagDO = 1, 2, 4, 8, 16, 32, 64, 128

	// The kinds table has the transport, then the result, then whether it was cached.
	transportMask, resultShift, resultMask, kindCached = 7, 3, 7, 64

	statStripes = 16
)

const (
	resultOther = iota
	resultNoError
	resultNoData
	resultNXDomain
	resultServFail
	resultRefused
)

type table [256]atomic.Uint64

// stats are Knot Resolver's counters, under its names, and a few of our own.
type stats struct {
	flags, kinds [statStripes]table
	// slower counts the replies that took over a millisecond, by latencyBounds.
	slower [len(latencyBounds{})]atomic.Uint64
	bounds latencyBounds

	ignored, shed, refusedConnections, failuresRecalled, unsent      *engine.Counter
	rateTruncated, rateDropped, linesDropped, framesDropped, blocked *engine.Counter
}

// latencyBounds are in milliseconds.
type latencyBounds [8]int

func (s *stats) count(x *exchange, reply wire.Reply, cached bool) {
	q, header := &x.query, wire.FlagsOf(reply)
	flags := int(header>>4&(flagCD|flagAD) | header>>5&(flagRA|flagRD|flagTC|flagAA))
	if q.EDNS {
		flags |= flagEDNS
	}
	if q.DO {
		flags |= flagDO
	}
	kind := int(q.Transport) | resultOf(reply)<<resultShift
	if cached {
		kind |= kindCached
	}
	stripe := x.req.Stripe() % statStripes
	s.flags[stripe][flags].Add(1)
	s.kinds[stripe][kind].Add(1)
	if x.waitingSince != 0 {
		took := x.server.clock.Now().Sub(x.waitingSince)
		for i := len(s.bounds) - 1; i >= 0; i-- {
			if took > time.Duration(s.bounds[i])*time.Millisecond {
				s.slower[i].Add(1)
				break
			}
		}
	}
}

func resultOf(reply wire.Reply) int {
	switch wire.FlagsOf(reply).Rcode() {
	case dns.RcodeSuccess:
		if wire.AnswerCount(reply) == 0 {
			return resultNoData
		}
		return resultNoError
	case dns.RcodeNameError:
		return resultNXDomain
	case dns.RcodeServerFailure:
		return resultServFail
	case dns.RcodeRefused:
		return resultRefused
	}
	return resultOther
}

// sum returns a reader of the cells whose bits under mask are as wanted.
func sum(tables *[statStripes]table, mask, wanted int) func() float64 {
	return func() float64 {
		var total uint64
		for stripe := range tables {
			for cell := range tables[stripe] {
				if cell&mask == wanted {
					total += tables[stripe][cell].Load()
				}
			}
		}
		return float64(total)
	}
}

func newStats(metrics *engine.Metrics, server *Server) *stats {
	counter := func(name, help string) *engine.Counter {
		return metrics.Counter(engine.Metric{Name: "dns." + name, Help: help})
	}
	s := &stats{
		bounds:             latencyBounds{1, 10, 50, 100, 250, 500, 1000, 1500},
		ignored:            counter("ignored", "Messages that got no reply because they were responses or shorter than a header."),
		shed:               counter("shed", "Queries not forwarded because too many were waiting."),
		refusedConnections: counter("connections_refused", "Connections closed at once because too many were open."),
		failuresRecalled:   counter("failures_cached", "Fetches not made because the same question had just failed."),
		unsent:             counter("unsent", "UDP replies that the system would not take."),
		blocked:            counter("blocked", "Queries that a list, a DENY, or a rule that refuses some names has blocked."),
		rateTruncated:      counter("rate_truncated", "UDP queries past the rate limit that were told to use TCP."),
		rateDropped:        counter("rate_dropped", "UDP queries past the rate limit that got no reply."),
		linesDropped:       counter("log_dropped", "Lines of the query log that could not be written in time."),
		framesDropped:      counter("dnstap_dropped", "Messages that the dnstap collector did not take in time."),
	}
	gauge := func(name, help string, g *semaphore) {
		metrics.Func(engine.Metric{Name: "dns." + name, Help: help}, engine.GaugeMetric, func() float64 { return float64(g.used.Load()) })
	}
	gauge("pending", "Queries waiting for an upstream.", &server.pending)
	gauge("connections", "Open TCP, TLS and HTTPS connections.", &server.connections)
	metrics.Func(engine.Metric{Name: "dns.listed_names", Help: "Names in blocklists and policy zones."}, engine.GaugeMetric, func() float64 {
		names, _ := server.Policy().Lists()
		return float64(names)
	})
	metrics.Func(engine.Metric{Name: "dns.lists_failing", Help: "Blocklists and policy zones whose last update failed."}, engine.GaugeMetric, func() float64 {
		_, failing := server.Policy().Lists()
		return float64(failing)
	})
	s.registerKnotNames(metrics)
	return s
}

func (s *stats) registerKnotNames(metrics *engine.Metrics) {
	add := func(name, help string, read func() float64) {
		metrics.Func(engine.Metric{Name: name, Help: help}, engine.CounterMetric, read)
	}
	total := sum(&s.kinds, 0, 0)
	add("request.total", "DNS queries.", total)
	for transport := range policy.DoQ + 1 {
		add("request."+transport.String(), "DNS queries by way of "+transport.String()+".", sum(&s.kinds, transportMask, int(transport)))
	}
	add("request.xdp", "Always 0: there is no XDP.", func() float64 { return 0 })
	add("query.edns", "DNS queries with EDNS.", sum(&s.flags, flagEDNS, flagEDNS))
	add("query.dnssec", "DNS queries with the DO flag.", sum(&s.flags, flagDO, flagDO))

	add("answer.total", "DNS replies.", total)
	add("answer.cached", "DNS replies from the cache.", sum(&s.kinds, kindCached, kindCached))
	for name, result := range map[string]int{
		"noerror": resultNoError, "nodata": resultNoData, "nxdomain": resultNXDomain, "servfail": resultServFail, "refused": resultRefused,
	} {
		add("answer."+name, "DNS replies with the result "+name+".", sum(&s.kinds, resultMask<<resultShift, result<<resultShift))
	}
	for name, flag := range map[string]int{
		"aa": flagAA, "tc": flagTC, "rd": flagRD, "ra": flagRA, "ad": flagAD, "cd": flagCD, "do": flagDO, "edns0": flagEDNS,
	} {
		add("answer."+name, "DNS replies with "+name+" set.", sum(&s.flags, flag, flag))
	}
	for i, bound := range s.bounds {
		name := "answer.slow"
		if i+1 < len(s.bounds) {
			name = fmt.Sprintf("answer.%dms", s.bounds[i+1])
		}
		add(name, fmt.Sprintf("DNS replies that took over %d ms and fit no later bucket.", bound), func() float64 { return float64(s.slower[i].Load()) })
	}
	var highest atomic.Uint64 // a reply is in the total a moment before it is in its bucket
	add("answer.1ms", "DNS replies that took at most 1 ms.", func() float64 {
		quick := total()
		for i := range s.slower {
			quick -= float64(s.slower[i].Load())
		}
		highest.Store(max(highest.Load(), uint64(max(quick, 0))))
		return float64(highest.Load())
	})
}
