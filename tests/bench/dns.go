//go:build linux

package main

import (
	"bufio"
	"errors"
	"fmt"
	"math/rand/v2"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/miekg/dns"
)

// mostMissesASecond sizes a list of new names. A server that gets through it ends its turn early.
const mostMissesASecond = 150_000

// dnsClients is the number of sockets that ask, and of queries in flight.
const dnsClients = "128"

// These configs have a rule for each domain or subnet, as generated ones do. No query matches them.
const (
	manyRules = `
local forward = table.remove(policy.rules)
for i = 1, 20000 do policy.add(policy.suffix(policy.DENY, { 'ads' .. i .. ('.example'):rep(1 + i % 3) })) end
table.insert(policy.rules, forward)
`
	manyViews = `
modules = { 'view' }
for i = 1, 20000 do view:addr(('10.%d.%d.0/%d'):format(math.floor(i / 256), i % 256, 24 + i % 3 * 4), policy.all(policy.REFUSE)) end
`
)

func dnsProtocol() protocol {
	return protocol{
		origin: peer("nsd", "nsd", "nsd", "-d", "-c", "@DIR@/nsd.conf"), generator: "dnsperf dnsperf",
		ask: askDNS, warm: fillNames,
		originRequests: func(origin *server) (float64, error) {
			return count(exec.Command("nsd-control", "-c", origin.dir+"/nsd.conf", "stats_noreset"), `num\.queries=(\d+)`)
		},
	}
}

func askDNS(port int) error {
	client := dns.Client{Timeout: time.Second}
	reply, _, err := client.Exchange(new(dns.Msg).SetQuestion("probe.bench.test.", dns.TypeA), address(port))
	if err == nil && (len(reply.Answer) != 1 || !strings.HasSuffix(reply.Answer[0].String(), "\t192.0.2.1")) {
		return fmt.Errorf("the answer is %v", reply)
	}
	return err
}

// namePrefix gives names from about 20 to 60 characters and three to six labels.
// Replies of one size would be sent several to a packet, which real traffic seldom allows.
func namePrefix(n int) string {
	const labels = "static-assets.eu-west.cdn-edge-cache-0."
	return strings.TrimLeft(labels[n*7919%len(labels):], ".-")
}

func writeNames(s *server, file string, set int, order []int) error {
	out, err := os.Create(filepath.Join(s.dir, file))
	if err != nil {
		return err
	}
	buffered := bufio.NewWriter(out)
	for _, n := range order {
		fmt.Fprintf(buffered, "%sn%d-%d.bench.test A\n", namePrefix(n), n, set)
	}
	return errors.Join(buffered.Flush(), out.Close())
}

func fillNames(l *lab, s *server) error {
	if s.names == 0 {
		return nil
	}
	if err := writeNames(s, "names", 0, rand.Perm(s.names)); err != nil {
		return err
	}
	filled, err := dnsperf(l, s, "-n", "1")
	if err == nil && filled.failures > 0 {
		_, err = dnsperf(l, s, "-n", "1")
	}
	return err
}

// askKnownNames takes a new order each time. In the order of filling, memory would be read almost in sequence.
func askKnownNames(l *lab, s *server, d time.Duration) (traffic, error) {
	return askNames(l, s, d, func(time.Duration) error { return writeNames(s, "names", 0, rand.Perm(s.names)) })
}

func askNewNames(l *lab, s *server, d time.Duration) (traffic, error) {
	return askNames(l, s, d, func(d time.Duration) error {
		return writeNames(s, "names", l.unique(), rand.Perm(int(d.Seconds()*mostMissesASecond)))
	}, "-n", "1")
}

// askNames takes latency in a short run of its own, because printing each query's slows dnsperf down.
func askNames(l *lab, s *server, d time.Duration, list func(time.Duration) error, args ...string) (traffic, error) {
	run := func(d time.Duration, more ...string) (traffic, error) {
		if err := list(d); err != nil {
			return traffic{}, err
		}
		return dnsperf(l, s, slices.Concat(args, more, []string{"-l", fmt.Sprint(d.Seconds())})...)
	}
	t, err := run(d)
	if err != nil {
		return t, err
	}
	t.latency = func() (p50, p99 time.Duration, err error) {
		timed, err := run(d/6, "-v")
		if err != nil {
			return 0, 0, err
		}
		return timed.latency()
	}
	return t, nil
}

func dnsperf(l *lab, s *server, args ...string) (traffic, error) {
	command := []string{"dnsperf", "-s", "127.0.0.1", "-p", strconv.Itoa(s.port), "-d", "names", "-c", dnsClients, "-q", dnsClients, "-t", "1"}
	text, err := l.generate(s, append(command, args...))
	if err != nil {
		return traffic{}, err
	}
	n, err := numbers(text, `(?s)Queries sent: +(\d+).*NOERROR (\d+) \(.*response (\d+).*Run time \(s\): +([\d.]+)`)
	if err != nil {
		return traffic{}, err
	}
	return traffic{
		requests: n[1], failures: n[0] - n[1], replyBytes: n[2], seconds: n[3],
		latency: func() (p50, p99 time.Duration, err error) { return queryLatencies(text) },
	}, nil
}

// queryLatencies reads lines such as "> NOERROR name A 0.000123".
func queryLatencies(text string) (p50, p99 time.Duration, err error) {
	var all []time.Duration
	for line := range strings.Lines(text) {
		if words := strings.Fields(line); len(words) == 5 && words[0] == ">" {
			if latency, err := time.ParseDuration(words[4] + "s"); err == nil {
				all = append(all, latency)
			}
		}
	}
	if len(all) == 0 {
		return 0, 0, errors.New("dnsperf printed no latencies")
	}
	slices.Sort(all)
	return all[len(all)/2], all[len(all)*99/100], nil
}
