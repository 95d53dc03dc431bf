//go:build linux

package main

import (
	"errors"
	"fmt"
	"math"
	"net"
	"os"
	"os/exec"
	"path/filepath"
	"strconv"
	"time"

	"golang.org/x/sync/errgroup"
)

const (
	// A turn is void if more of its requests than this fail, or if the origin's share is further than this from the workload's.
	mostFailures   = 0.001
	shareTolerance = 0.01

	warmUp = time.Second
	// generatorTimeout is there for redis-benchmark, which waits for ever on a server that hangs.
	generatorTimeout = "10m"
)

// traffic is what a load generator reports.
type traffic struct {
	requests, failures, seconds, replyBytes float64
	// latency may send more traffic.
	latency func() (p50, p99 time.Duration, err error)
}

func known(p50, p99 float64, unit time.Duration) func() (time.Duration, time.Duration, error) {
	return func() (time.Duration, time.Duration, error) {
		return time.Duration(p50 * float64(unit)), time.Duration(p99 * float64(unit)), nil
	}
}

// A turn is one server's part of a round.
type turn struct {
	traffic
	cpuSeconds, memory, originShare float64
	p50, p99, startUp               time.Duration
}

// A result is one row of the report.
type result struct {
	contender
	turns       []turn
	emptyMemory float64
	err         error
}

func measureAll(o options, binary string, chosen []workload) error {
	l, err := newLab(o, binary)
	if err != nil {
		return err
	}
	printPreamble(os.Stdout, l, chosen)
	void := 0
	for _, w := range chosen {
		failed, err := l.report(w)
		if err != nil {
			return fmt.Errorf("%s: %w", w.name, err)
		}
		void += failed
	}
	if void > 0 {
		return fmt.Errorf("%d rows are void", void)
	}
	return nil
}

// report prints a workload's table, and returns how many of its rows are void.
func (l *lab) report(w workload) (void int, err error) {
	if w.onDisk {
		remove, err := l.useDisk()
		defer remove()
		if err != nil {
			return 0, err
		}
	}
	if w.protocol.prepare != nil {
		undo, err := w.protocol.prepare()
		defer undo()
		if err != nil {
			return 0, err
		}
	}
	if w.once != nil {
		return l.measureOnce(os.Stdout, w)
	}
	results, err := l.measure(w)
	if err != nil {
		return 0, err
	}
	printResults(os.Stdout, w, results)
	for _, r := range results {
		if r.err != nil {
			void++
		}
	}
	return void, nil
}

// measure fails only if the origin does. A contender's failure voids its row.
func (l *lab) measure(w workload) ([]result, error) {
	origin, err := l.start(w.protocol.origin, w.protocol, l.otherCPU, 0)
	if err != nil {
		return nil, err
	}
	defer origin.stop()
	if w.protocol.stock != nil {
		if err := w.protocol.stock(origin); err != nil {
			return nil, err
		}
	}
	results, servers := make([]result, len(w.contenders)), make([]*server, len(w.contenders))
	for i, c := range w.contenders {
		results[i].contender = c
		if w.startUp {
			continue
		}
		fmt.Fprintf(os.Stderr, "%s: warming %s\n", w.name, c.name)
		if servers[i], results[i].err = l.start(c, w.protocol, l.serverCPU, origin.port); servers[i] != nil {
			defer servers[i].stop()
			results[i].emptyMemory = servers[i].memory()
			results[i].err = l.warm(w, servers[i])
		}
	}
	for round := range l.rounds {
		fmt.Fprintf(os.Stderr, "%s: round %d of %d\n", w.name, round+1, l.rounds)
		for place := range results {
			// Each round starts with another server, so that a drift in the machine favours none.
			i := (place + round) % len(results)
			if r := &results[i]; r.err == nil {
				var t turn
				if w.startUp {
					t, r.err = l.timeStart(r.contender, w.protocol, origin)
				} else if t, r.err = l.takeTurn(w, servers[i], origin); r.err != nil {
					r.err = servers[i].explain(r.err)
				}
				r.turns = append(r.turns, t)
			}
		}
	}
	for i, s := range servers {
		if s != nil && results[i].err == nil && l.profiles(s.contender) {
			results[i].err = l.profile(w, s, origin)
		}
	}
	return results, nil
}

func (l *lab) warm(w workload, s *server) error {
	s.repin()
	if w.protocol.warm != nil {
		if err := w.protocol.warm(l, s); err != nil {
			return s.explain(err)
		}
	}
	// A generator that takes a count learns the server's rate here.
	for spent := 0.0; spent < warmUp.Seconds()*0.9; {
		t, err := w.load(l, s, warmUp)
		if err != nil {
			return s.explain(err)
		}
		spent += t.seconds
	}
	return nil
}

// reheat loads Hearth until the key is hot again, for it cools while the other servers take their turns.
func (l *lab) reheat(w workload, s, origin *server) error {
	const most, each = 20, 200 * time.Millisecond
	for i := 0; w.hotKey && s.lua != "" && i < most; i++ {
		if t, err := l.loadCounted(w, s, origin, each); err != nil || t.check(0) == nil {
			return err
		}
	}
	return nil // the turn's own check reports a key that stays cold
}

func (l *lab) timeStart(c contender, p protocol, origin *server) (turn, error) {
	s, err := l.start(c, p, l.serverCPU, origin.port)
	if err != nil {
		return turn{}, err
	}
	defer s.stop()
	return turn{startUp: s.startUp, memory: s.memory()}, nil
}

func (l *lab) loadCounted(w workload, s, origin *server, d time.Duration) (t turn, err error) {
	asked, err := w.protocol.originRequests(origin)
	if err != nil {
		return t, err
	}
	if t.traffic, err = w.load(l, s, d); err != nil {
		return t, err
	}
	t.cpuSeconds, t.memory = s.lastCPUSeconds, s.memory()
	askedSince, err := w.protocol.originRequests(origin)
	t.originShare = (askedSince - asked) / t.requests
	return t, err
}

func (l *lab) takeTurn(w workload, s, origin *server) (t turn, err error) {
	s.repin()
	if err := l.reheat(w, s, origin); err != nil {
		return t, err
	}
	if t, err = l.loadCounted(w, s, origin, l.duration); err != nil {
		return t, err
	}
	want := w.missShare
	if s.relays {
		want = 1
	}
	if w.iterates {
		want = max(want, t.originShare)
	}
	if err := errors.Join(t.check(want), w.protocol.ask(s.port)); err != nil {
		return t, err
	}
	t.p50, t.p99, err = t.latency()
	return t, err
}

func (t turn) check(wantShare float64) error {
	switch {
	case t.requests == 0 || t.failures > t.requests*mostFailures:
		return fmt.Errorf("%.0f requests failed and %.0f were answered", t.failures, t.requests)
	// The origin has also counted the requests that were under way when the generator stopped.
	case math.Abs(t.originShare-wantShare) > shareTolerance+wantShare*clients/t.requests:
		return fmt.Errorf("%.1f%% of the requests reached the origin, not %.0f%%", 100*t.originShare, 100*wantShare)
	}
	return nil
}

// generate runs a load generator, and notes the CPU time that the server spent meanwhile.
// Its output goes to a file, so that no reader takes time from either core.
func (l *lab) generate(s *server, command []string) (string, error) {
	out, err := os.Create(filepath.Join(s.dir, "load.log"))
	if err != nil {
		return "", err
	}
	defer out.Close()
	cmd := pinned(l.otherCPU, s.dir, append([]string{"timeout", generatorTimeout}, command...)...)
	cmd.Stdout, cmd.Stderr = out, out
	before := s.cpuSeconds()
	runErr := cmd.Run()
	s.lastCPUSeconds = s.cpuSeconds() - before
	text, err := os.ReadFile(out.Name())
	if runErr != nil {
		return "", fmt.Errorf("%s: %w\n%s", command[0], runErr, tail(string(text)))
	}
	return string(text), err
}

// profile takes a turn of its own, so that the figures do not pay for it.
func (l *lab) profile(w workload, s, origin *server) error {
	if err := l.reheat(w, s, origin); err != nil {
		return err
	}
	save := func(kind, path string) error {
		profile, err := fetch(s.port+portsEach-1, "/debug/pprof/"+path, l.duration+startTimeout)
		file := filepath.Join(l.profileDir, fmt.Sprintf("%s.%s.%s.prof", w.name, s.name, kind))
		if err == nil {
			fmt.Fprintln(os.Stderr, "go tool pprof -top", file)
			err = errors.Join(os.MkdirAll(l.profileDir, 0o750), os.WriteFile(file, []byte(profile), 0o600))
		}
		return err
	}
	var profiling errgroup.Group
	profiling.Go(func() error { return save("cpu", fmt.Sprintf("profile?seconds=%.0f", l.duration.Seconds())) })
	_, err := w.load(l, s, l.duration)
	return errors.Join(err, profiling.Wait(), save("heap", "heap?gc=1"))
}

// count runs a program and returns the number that a pattern finds in its output.
func count(cmd *exec.Cmd, pattern string) (float64, error) {
	text, err := output(cmd)
	if err != nil {
		return 0, err
	}
	n, err := numbers(text, pattern)
	if err != nil {
		return 0, err
	}
	return n[0], nil
}

func address(port int) string { return net.JoinHostPort("127.0.0.1", strconv.Itoa(port)) }
