// Package replay runs a request log through real engines and modules, on virtual clocks and with a simulated
// origin, and compares what they made of it.
package replay

import (
	"errors"
	"fmt"
	"io"
	"sync"
	"time"

	"github.com/hearthcache/hearth/cmd/internal/replay/requestlog"
	"github.com/hearthcache/hearth/engine"
)

// batchSize is how many requests go to the runs at a time. Each run has its own goroutine and shares the batches.
const batchSize = 2048

// Server is an engine with a config loaded, which serves no socket.
type Server struct {
	Engine *engine.Engine
	// Sizing returns the limits that the config asks for.
	Sizing func() engine.Sizing
	// Run carries out a line of Lua.
	Run func(source string) error
	// Routes returns the config's HTTP rules, and a function that finds a URL's.
	Routes func() ([]*engine.Route, func(url string) *engine.Route)
	Close  func()
}

// Options describe a replay.
type Options struct {
	// Start loads the config on a clock. Only one of the servers is asked to speak: to log and print.
	Start func(clock engine.Clock, speak bool) (Server, error)
	// Config names the config in the report.
	Config string
	Reader requestlog.Reader
	// Protocol is empty to let the log, or else the config, decide.
	Protocol string
	// TTL is every response's lifetime.
	TTL time.Duration
	// Latency is how long a prefetch takes to land.
	Latency time.Duration
	// Entries, if not 0, bounds the cache instead of its size.
	Entries int
	// Variants are further runs, each with some settings changed.
	Variants []Variant
}

// Replay reads the log once, and runs it through a plain cache, the config, and each variant of the config.
func Replay(log io.Reader, options Options) (*Report, error) {
	s := &session{Options: options}
	s.sizes = newSizeFinder(s.enqueue)
	summary, err := options.Reader.Read(log, s.take)
	s.finish()
	if err != nil {
		return nil, err
	}
	if summary.Requests == 0 {
		return nil, noRequests(summary)
	}
	report := &Report{Protocol: s.Protocol, Log: summary, Plain: s.runs[0].result, Result: s.runs[1].result}
	report.Setup = s.setup(s.runs[1])
	for _, r := range s.runs[2:] {
		report.Sweep = append(report.Sweep, r.result)
	}
	if s.timed {
		report.Start, report.Seconds = s.start, s.latest.Sub(s.start).Seconds()
	}
	report.Notes = append(s.notes(), s.runs[1].notes...)
	return report, nil
}

func noRequests(summary requestlog.Summary) error {
	text := "it holds no request"
	for _, bad := range summary.Examples {
		text += fmt.Sprintf("\n  line %d: %s: %q", bad.Number, bad.Cause, bad.Text)
	}
	return errors.New(text + "\nThe formats are " + requestlog.FormatList)
}

// ConfigError is a failure of the config, or of a variant of it, rather than of the log.
type ConfigError struct{ error }

// session feeds one log to the runs.
type session struct {
	Options
	runs    []*run
	working sync.WaitGroup
	sizes   *sizeFinder
	batch   []requestlog.Request

	start, latest time.Time
	timed         bool
	// early counts the requests that are well out of order.
	early int
}

// disorder is how far times may step back unremarked, as they do where a request is logged when it ends.
const disorder = 5 * time.Minute

func (s *session) take(format requestlog.Format, request requestlog.Request) error {
	if s.runs == nil {
		if err := s.begin(format, request); err != nil {
			return err
		}
	}
	if !request.Time.IsZero() {
		if s.timed = true; request.Time.After(s.latest) {
			s.latest = request.Time
		} else if s.latest.Sub(request.Time) > disorder {
			s.early++
		}
	}
	s.sizes.add(request)
	return nil
}

func (s *session) enqueue(request requestlog.Request) {
	if s.batch = append(s.batch, request); len(s.batch) == batchSize {
		s.flush()
	}
}

func (s *session) begin(format requestlog.Format, first requestlog.Request) error {
	if s.Protocol != "" && format.Protocol != "" && s.Protocol != format.Protocol {
		return fmt.Errorf("its format is %s, which is of %s and not of %s", format.Name, format.Protocol, s.Protocol)
	}
	if s.start = first.Time; s.start.IsZero() {
		s.start = time.Date(2024, time.January, 1, 0, 0, 0, 0, time.UTC)
	}
	s.latest = s.start
	for i, variant := range append([]Variant{nil}, s.Variants...) {
		r, err := s.startConfigured(format, variant, i == 0)
		if err != nil {
			return ConfigError{err}
		}
		s.runs = append(s.runs, r)
	}
	s.runs = append([]*run{s.startPlain(s.runs[0])}, s.runs...)
	for _, r := range s.runs {
		s.working.Go(r.work)
	}
	return nil
}

func (s *session) flush() {
	for _, r := range s.runs {
		r.batches <- s.batch
	}
	s.batch = make([]requestlog.Request, 0, batchSize)
}

func (s *session) finish() {
	s.sizes.release(0)
	s.flush()
	for _, r := range s.runs {
		close(r.batches)
	}
	s.working.Wait()
	for _, r := range s.runs {
		r.close()
	}
}

func (s *session) notes() []string {
	notes := []string{}
	if !s.timed {
		notes = append(notes, "The log has no times, so the clock stood still: nothing expired and nothing was predicted.")
	} else if _, predicts := s.runs[1].modules["predict"]; predicts && s.TTL == engine.Forever && s.Protocol != "resp" {
		notes = append(notes, "Without --ttl nothing expires, so predict has little to do.")
	}
	if s.sizes.guessed > 0 {
		notes = append(notes, fmt.Sprintf("The log has no size for %s of its 304 responses, so each was given the mean size of the other URLs.", grouped(int64(s.sizes.guessed))))
	}
	if s.early > 0 {
		notes = append(notes, fmt.Sprintf("%d requests are over %.0f minutes older than one before them, and ran at the later time. Is the log in order?", s.early, disorder.Minutes()))
	}
	return notes
}
