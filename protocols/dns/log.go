package dns

import (
	"sync"

	"github.com/hearthcache/hearth/engine"
	"github.com/hearthcache/hearth/protocols/dns/internal/querylog"
	"github.com/hearthcache/hearth/protocols/dns/policy"
	"github.com/hearthcache/hearth/protocols/dns/wire"
	"github.com/hearthcache/hearth/protocols/internal/logqueue"
)

// QueryLog is a file with a line for each client's query.
type QueryLog struct {
	// Path is empty for no log.
	Path string
	// MaxSize, unless 0, is the size at which the file is renamed to Path.1 and begun again.
	MaxSize int64
}

// Dnstap sends clients' messages to a collector.
type Dnstap struct {
	// Socket is the path of the collector's Unix socket, or empty for none.
	Socket             string
	Identity, Version  string
	Queries, Responses bool
}

// logs are the queues of a config. Each is nil if it is off.
type logs struct{ lines, frames *logqueue.Queue }

// recordBuffers hold one record on its way to a queue.
var recordBuffers = sync.Pool{New: func() any { return new([]byte) }}

// openLogs takes over the old config's queues where their settings are the same, and returns the others, to be closed.
func (s *Server) openLogs(config, old *Config) (unused logs) {
	config.logs, unused = logs{}, old.logs
	if config.QueryLog == old.QueryLog {
		config.logs.lines, unused.lines = old.logs.lines, nil
	} else if config.QueryLog.Path != "" {
		file, err := logqueue.OpenFile(config.QueryLog.Path, config.QueryLog.MaxSize)
		if err != nil {
			s.log.Error("cannot open the DNS query log: " + err.Error())
		}
		config.logs.lines = logqueue.New("the DNS query log", file, s.stats.linesDropped, s.log)
	}
	if config.Dnstap.Socket == old.Dnstap.Socket {
		config.logs.frames, unused.frames = old.logs.frames, nil
	} else if config.Dnstap.Socket != "" {
		config.logs.frames = logqueue.New("to the dnstap collector", &querylog.Collector{Path: config.Dnstap.Socket}, s.stats.framesDropped, s.log)
	}
	return unused
}

func (l logs) close() {
	for _, queue := range []*logqueue.Queue{l.lines, l.frames} {
		if queue != nil {
			queue.Close()
		}
	}
}

// logQuery sends a query to the collector as it came.
func (x *exchange) logQuery(message []byte) {
	if x.config.Dnstap.Queries {
		x.addFrame(x.config, &querylog.Event{Query: &x.query, Arrived: x.server.clock.Wall()}, message)
	}
}

func (x *exchange) addFrame(config *Config, event *querylog.Event, query []byte) {
	buffer := recordBuffers.Get().(*[]byte)
	defer recordBuffers.Put(buffer)
	*buffer = querylog.AppendFrame((*buffer)[:0], querylog.Sender{Identity: config.Dnstap.Identity, Version: config.Dnstap.Version}, event, query)
	config.logs.frames.Add(*buffer)
}

// logReply goes by the config in force, since that which a waiting query began with may have closed its queues.
func (x *exchange) logReply(reply wire.Reply) {
	config, clock, began := x.server.config.Load(), x.server.clock, x.req.Now()
	if x.query.Transport == policy.Internal {
		return
	}
	if x.waitingSince != 0 {
		began = x.waitingSince
	}
	if outcome, module := x.req.Outcome, x.req.Refusal().Module; module != "" && outcome == engine.OutcomeAnswered {
		x.query.Rule = module
	}
	took := clock.Now().Sub(began)
	event := querylog.Event{Query: &x.query, Arrived: clock.Wall().Add(-took), Took: took, Reply: reply, Outcome: x.req.Outcome.String()}
	if config.logs.frames != nil && config.Dnstap.Responses && !x.query.Silent {
		x.addFrame(config, &event, nil)
	}
	if config.logs.lines != nil {
		buffer := recordBuffers.Get().(*[]byte)
		defer recordBuffers.Put(buffer)
		*buffer = querylog.AppendLine((*buffer)[:0], &event)
		config.logs.lines.Add(*buffer)
	}
}
