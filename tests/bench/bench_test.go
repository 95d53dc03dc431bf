//go:build linux

package main

import (
	"slices"
	"strings"
	"testing"
	"time"
)

func TestChoosing(t *testing.T) {
	chosen, err := choose(options{workloads: []string{"*-miss", "http-hit"}, servers: []string{"nginx", "baseline"}, baseline: "old"})
	var got []string
	for _, w := range chosen {
		got = append(got, w.name+":"+strings.Join(serverNames(w), "+"))
	}
	if want := []string{"dns-miss:baseline", "resp-miss:baseline", "http-hit:nginx+baseline", "http-miss:nginx+baseline"}; err != nil || !slices.Equal(got, want) {
		t.Errorf("got %v, %v", got, err)
	}
	for want, o := range map[string]options{
		`"dns" matches no workload`: {workloads: []string{"dns"}, servers: []string{"*"}},
		`"nginx" matches no server`: {workloads: []string{"dns-hit"}, servers: []string{"hearth", "nginx"}},
	} {
		if _, err := choose(o); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("got %v, want %s", err, want)
		}
	}
}

func TestATurnIsVoidUnlessItsAnswersAreTheRightKind(t *testing.T) {
	for _, c := range []struct {
		requests, failures, share, want float64
		valid                           bool
	}{
		{1e5, 0, 0.001, 0, true}, {1e5, 50, 0.102, 0.1, true},
		{1e5, 0, 0.02, 0, false}, {1e5, 0, 0.9, 1, false}, {1e5, 200, 0, 0, false}, {0, 0, 0, 0, false},
	} {
		if err := (turn{traffic: traffic{requests: c.requests, failures: c.failures}, originShare: c.share}).check(c.want); (err == nil) != c.valid {
			t.Errorf("%+v: %v", c, err)
		}
	}
}

func TestRatiosAreTakenRoundByRound(t *testing.T) {
	row := func(name string, rates ...float64) (r result) {
		r.name = name
		for _, rate := range rates {
			r.turns = append(r.turns, turn{traffic: traffic{requests: rate * 1000, seconds: 2}, cpuSeconds: 1, p50: time.Millisecond})
		}
		return r
	}
	var report strings.Builder
	printResults(&report, workload{rival: "peer", target: 1.3}, []result{row("hearth", 10, 60, 24), row("peer", 10, 30, 20)})
	for _, want := range []string{"24.0 (10.0–60.0)", "1.20 (1.00–2.00)", "12.0 (5.0–30.0)", "50%", "1.30 times peer is missed"} {
		if !strings.Contains(report.String(), want) {
			t.Errorf("%s is missing from:\n%s", want, &report)
		}
	}
}
