package resp

import (
	"strings"

	"github.com/hearthcache/hearth/engine"
	"github.com/hearthcache/hearth/protocols/resp/internal/clientlist"
	"github.com/hearthcache/hearth/protocols/resp/internal/command"
	"github.com/hearthcache/hearth/protocols/resp/internal/commandstats"
)

// CommandStats returns a record of counts and times for each command, the most called first.
func (s *Server) CommandStats() []engine.Value { return s.stats.Commands() }

// SlowCommands returns a record for each call in the slow log, the slowest first.
func (s *Server) SlowCommands() []engine.Value { return s.stats.Slowest() }

// ResetCommandStats starts both afresh.
func (s *Server) ResetCommandStats() { s.stats.Reset() }

// statsName bounds the names that are counted, whatever clients send.
func statsName(c *command.Command) string {
	if c == nil {
		return "other"
	}
	return c.Name
}

// countersFor spares a run of one command the search.
func (s *session) countersFor(c *command.Command) *commandstats.Counters {
	if s.counters == nil || s.lastCommand != c {
		s.lastCommand, s.counters = c, s.server.stats.Counters(statsName(c))
	}
	return s.counters
}

// count adds a call that has had its reply to the statistics, unless it is in them.
func (s *Server) count(c *call) {
	counters := c.counters
	switch c.counters = nil; {
	case counters == nil:
		return
	case c.req.Outcome == engine.OutcomeHit:
		counters.Hit(c.lane)
	case c.timed:
		took := s.clock.Now().Sub(c.req.Now())
		if counters.Timed(c.lane, took); int64(took) >= s.slowThreshold.Load() {
			key := c.Name()
			s.stats.AddSlow(commandstats.SlowCall{
				At: s.clock.Wall(), Took: took, Command: statsName(c.command), Key: strings.Clone(key[:min(len(key), commandstats.MaxKey)]),
				User: c.User, DB: c.DB, Client: c.req.Client,
			})
		}
	default:
		counters.Untimed(c.lane)
	}
	if c.failed || c.req.Outcome == engine.OutcomeError || c.req.Outcome == engine.OutcomeDenied {
		counters.Error(c.lane)
	}
}

// publish shows other clients' CLIENT LIST a change of state.
func (s *session) publish() {
	state := &s.state
	s.listing.SetDetails(clientlist.Details{
		ID: s.redisID, Name: state.Name, Library: state.Library, Version: state.Version, User: state.User, DB: state.DB, Protocol: state.Protocol,
		Channels: state.Channels, Patterns: state.Patterns, Shards: state.Shards, InTransaction: state.InTransaction, IsMonitoring: state.Monitoring,
	})
}
