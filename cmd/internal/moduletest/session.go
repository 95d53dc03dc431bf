package moduletest

import (
	"context"
	_ "embed"
	"errors"
	"fmt"
	"net"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"sync"
	"time"

	"github.com/hearthcache/hearth/engine"
	"github.com/hearthcache/hearth/lua"
)

const (
	loopback = "127.0.0.1"
	// maxOutput bounds what is kept of the log and of what a test prints.
	maxOutput = 1 << 20
	// stopPatience is how long a finished case's requests may take to end.
	stopPatience = 2 * time.Second
)

//go:embed library.lua
var library string

// session is one server with its origins, for one case.
type session struct {
	ctx     context.Context
	clock   *engine.VirtualClock
	output  output
	origins *origins
	clients clients
	// bridge is set before bridged is closed. The origins listen before then.
	bridge  lua.BridgeFunc
	bridged chan struct{}
}

// inward calls library.lua.
func (s *session) inward(ctx context.Context, args ...engine.Value) (engine.Value, error) {
	select {
	case <-s.bridged:
		return s.bridge(ctx, args...)
	case <-ctx.Done():
		return engine.Value{}, context.Cause(ctx)
	}
}

// runCase runs the file with the nth of its cases.
func (r *runner) runCase(path string, n int) (outcome result, err error) {
	if path, err = filepath.Abs(path); err != nil {
		return outcome, err
	}
	runDir, err := os.MkdirTemp("", "hearth-test-")
	if err != nil {
		return outcome, err
	}
	defer os.RemoveAll(runDir)
	ctx, cancel := context.WithTimeoutCause(context.Background(), r.Timeout, fmt.Errorf("stopped after %v: --timeout allows more", r.Timeout))
	defer cancel()
	s := &session{ctx: ctx, bridged: make(chan struct{}), clock: engine.NewVirtualClock(time.Now().Truncate(time.Second))}
	if s.origins, err = startOrigins(s); err != nil {
		return outcome, err
	}
	defer s.origins.close()
	host, stop := r.NewServer(s.clock, runDir, &s.output)
	defer func() {
		s.clients.close()
		cancel()
		patience, cancel := context.WithTimeout(context.Background(), stopPatience)
		defer cancel()
		stop(patience)
	}()
	if err := s.load(host, filepath.Dir(path)); err != nil {
		return outcome, err
	}
	workDir, _ := os.Getwd() // without one, modules are found beside the test
	report, err := s.inward(ctx, engine.Text("run"), engine.Record(
		field("path", engine.Text(path)), field("case", engine.Number(n)), field("only", engine.Text(r.Only)), field("workdir", engine.Text(workDir)),
		field("dns", engine.Text(s.origins.dnsTarget)), field("redis", engine.Text(s.origins.redis.Addr())), field("url", engine.Text(s.origins.url))))
	return result{
		name: report.Get("name").Text(), cases: int(report.Get("cases").Number()), declared: int(report.Get("declared").Number()),
		checked: report.Get("checked").Bool(), failure: report.Get("failure").Text(), output: s.output.String(),
	}, err
}

// load tries other ports if another process takes one between its choice and its use.
func (s *session) load(host *lua.Host, dir string) (err error) {
	const tries = 5
	for range tries {
		config := fmt.Sprintf("cache.size = '64 MB' cache.persist = false policy.add(policy.all(policy.STUB(%q)))\n", s.origins.dnsTarget)
		for kind, address := range map[string]*string{"dns": &s.clients.dns, "resp": &s.clients.redis, "http": &s.clients.http} {
			stream, packets, err := listen()
			if err != nil {
				return err
			}
			_, _ = stream.Close(), packets.Close()
			*address = stream.Addr().String()
			config += fmt.Sprintf("net.listen(%q, %d, { kind = %q })\n", loopback, portOf(stream), kind)
		}
		config += fmt.Sprintf("resp.upstream(%q)", s.origins.redis.Addr())
		if err = host.Load(lua.Source{Text: config, Dir: dir}); err == nil {
			s.output.reset()
			if s.bridge, err = host.Bridge("hearth.test", library, s.outward); err == nil {
				close(s.bridged)
			}
			return err
		}
	}
	return err
}

// listen binds one free port for TCP and UDP.
func listen() (stream net.Listener, packets net.PacketConn, err error) {
	const tries = 20
	for range tries {
		if stream, err = net.Listen("tcp", loopback+":0"); err != nil {
			break
		}
		if packets, err = net.ListenPacket("udp", stream.Addr().String()); err == nil {
			break
		}
		_ = stream.Close()
	}
	return stream, packets, err
}

func portOf(listener net.Listener) int { return listener.Addr().(*net.TCPAddr).Port }

// outward does what library.lua asks for: a verb, and one argument.
func (s *session) outward(ctx context.Context, args ...engine.Value) (engine.Value, error) {
	verb, argument := args[0].Text(), engine.Value{}
	if len(args) > 1 {
		argument = args[1]
	}
	switch verb {
	case "http":
		return s.clients.askHTTP(ctx, argument)
	case "dns":
		return s.clients.askDNS(ctx, argument)
	case "redis":
		return s.clients.askRedis(ctx, argument, s.origins.redis.Addr())
	case "service":
		url, err := s.origins.serveHTTP(argument)
		return engine.Text(url), err
	case "advance":
		return engine.Value{}, s.advance(ctx, argument)
	case "log":
		return engine.Texts(slices.Collect(strings.Lines(s.output.String()))...), nil
	}
	return engine.Value{}, errors.New("BUG: unknown verb " + verb)
}

func (s *session) advance(ctx context.Context, span engine.Value) error {
	const year = 366 * 24 * 3600
	option := engine.Option{Type: engine.DurationOption, Unit: time.Second, Max: year}
	span, err := option.Parse(span)
	if err != nil {
		return fmt.Errorf("the time %w", err)
	}
	done := make(chan struct{})
	go func() {
		defer close(done)
		// In steps, so that the origin's keys expire in order with the timers, and a timeout is seen.
		for left := option.Duration(span); ctx.Err() == nil; left -= time.Minute {
			s.origins.redis.FastForward(min(left, time.Minute))
			if s.clock.Advance(min(left, time.Minute)); left <= time.Minute {
				return
			}
		}
	}()
	select {
	case <-done:
	case <-ctx.Done():
	}
	return nil
}

func field(name string, value engine.Value) engine.Field {
	return engine.Field{Name: name, Value: value}
}

// output collects the server's log and what scripts print.
type output struct {
	mu   sync.Mutex
	text []byte
}

func (o *output) Write(p []byte) (int, error) {
	o.mu.Lock()
	defer o.mu.Unlock()
	if len(o.text) < maxOutput {
		o.text = append(o.text, p...)
	}
	return len(p), nil
}

func (o *output) String() string {
	o.mu.Lock()
	defer o.mu.Unlock()
	return string(o.text)
}

func (o *output) reset() {
	o.mu.Lock()
	defer o.mu.Unlock()
	o.text = nil
}
