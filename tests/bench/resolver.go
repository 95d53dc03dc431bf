//go:build linux

package main

import (
	"errors"
	"fmt"
	"math/rand/v2"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"sync"
	"time"

	"github.com/miekg/dns"

	"github.com/hearthcache/hearth/tests/internal/hierarchy"
)

const (
	// hierarchyDir is in the lab's folder. The configs name it too.
	hierarchyDir = "/dev/shm/hierarchy"
	leafServer   = "192.0.2.3"
	leafZones    = 100
	// Names live for a second, so one that comes round again is a miss again.
	namesForMisses = 60_000

	// The time of a miss is scaled down from hours: a zone is asked about five times in the life of its delegation and keys.
	serverDelay, missesASecond, shortTTL = 20 * time.Millisecond, 50, 10
	learningTime, timedTime              = 30 * time.Second, 30 * time.Second
)

func resolverWorkloads() []workload {
	var (
		unbound = peer("unbound", "unbound", "unbound", "-c", "unbound-resolve.conf")
		kresd   = peer("kresd", "knot-resolver", "kresd", "-n", "-c", "@DIR@/kresd-resolve.conf", "@DIR@")
		plain   = hearth("hearth", "resolve", "")
	)
	const predict = "modules = { 'predict' }\n"
	forwarding := contender{name: "hearth-forward", lua: predict + "net.listen('127.0.0.1', @PORT@) policy.add(policy.all(policy.FORWARD('" + leafServer + "')))\n"}
	return []workload{
		{
			name: "dns-resolve", about: "DNS misses resolved and validated in 100 zones signed with ECDSA P-256", load: askExpiredNames(), missShare: 1, iterates: true,
			protocol: resolverProtocol(zoneSet{names: namesForMisses, nameTTL: 1}), contenders: []contender{plain, unbound, kresd},
			rival: "unbound", target: 1,
		},
		{
			name: "dns-resolve-unsigned", about: "the same in unsigned zones under signed parents", load: askExpiredNames(), missShare: 1, iterates: true,
			protocol: resolverProtocol(zoneSet{names: 4 * namesForMisses, nameTTL: 1, unsigned: true}), contenders: []contender{plain, unbound, kresd},
			rival: "unbound", target: 1,
		},
		{
			name: "dns-resolve-hit", about: "DNS hits among 10,000 validated names, and among forwarded ones", load: askCachedNames,
			protocol:   resolverProtocol(zoneSet{names: someNames, nameTTL: 3600}),
			contenders: []contender{hearth("hearth", "resolve", predict), forwarding, unbound, kresd},
			rival:      "hearth-forward", target: 0.95,
		},
		{
			name: "dns-resolve-time", about: "the time of a validated miss, with 20 ms to each server and delegations that last 10 s", once: timeMisses,
			protocol:   resolverProtocol(zoneSet{names: 4000, nameTTL: 1, zoneTTL: shortTTL, delay: serverDelay}),
			contenders: []contender{hearth("hearth", "resolve", predict), hearth("hearth-plain", "resolve", ""), unbound, kresd},
		},
	}
}

// zoneSet is a root, two top-level zones and the leaves, each level on a server of its own.
type zoneSet struct {
	names, nameTTL, zoneTTL int
	unsigned                bool
	delay                   time.Duration
}

func leafName(n int) string {
	return fmt.Sprintf("site%d.%s.", n%leafZones, []string{"org", "net"}[n%2])
}

func hostName(n int) string {
	return fmt.Sprintf("%s%d.%s", strings.ReplaceAll(namePrefix(n), ".", "-"), n, leafName(n))
}

func resolverProtocol(zones zoneSet) protocol {
	origin := peer("nsd", "nsd", "sh", hierarchyDir+"/start", "@PORT@")
	origin.debian = "nsd nsd\nldns-signzone ldnsutils"
	return protocol{
		origin: origin, generator: "dnsperf dnsperf", prepare: zones.prepare, ask: askResolver, originRequests: countHierarchy,
		stock: func(origin *server) error {
			_, err := countHierarchy(origin) // the servers above the leaves are up too
			return err
		},
		warm: func(l *lab, s *server) error {
			s.names = zones.names
			if zones.nameTTL == 1 {
				return nil
			}
			err := writeHostNames(s, rand.Perm(s.names))
			for range 2 {
				if err == nil {
					_, err = dnsperf(l, s, "-n", "1")
				}
			}
			return err
		},
	}
}

func (z zoneSet) describe() []hierarchy.Zone {
	zones := []hierarchy.Zone{
		{Name: ".", Servers: []string{"192.0.2.1"}, Keygen: "-a RSASHA256 -b 2048", TTL: 10 * z.zoneTTL},
		{Name: "org.", Servers: []string{"192.0.2.2"}, Signzone: "-n -t 0 -p", TTL: 10 * z.zoneTTL},
		{Name: "net.", Servers: []string{"192.0.2.2"}, Signzone: "-n -t 0 -p", TTL: 10 * z.zoneTTL},
		{Name: "probe.org.", Servers: []string{leafServer}, Records: "www A 192.0.2.1"},
	}
	for leaf := range leafZones {
		var records strings.Builder
		for n := leaf; n < z.names; n += leafZones {
			fmt.Fprintf(&records, "%s %d A 192.0.2.1\n", hostName(n), z.nameTTL)
		}
		zones = append(zones, hierarchy.Zone{Name: leafName(leaf), Servers: []string{leafServer}, Records: records.String(), TTL: z.zoneTTL, Unsigned: z.unsigned})
	}
	return zones
}

// prepare signs the zones, and writes the script that starts their servers. The leaves' server also takes the origin's port.
func (z zoneSet) prepare() (undo func(), err error) {
	var relays []*hierarchy.Relay
	undo = func() {
		for _, relay := range relays {
			relay.Stop()
		}
		_ = os.RemoveAll(hierarchyDir)
	}
	if err := os.Mkdir(hierarchyDir, 0o700); err != nil {
		return undo, err
	}
	h, err := hierarchy.Write(hierarchyDir, z.describe())
	if err != nil {
		return undo, err
	}
	script, err := "", h.AddAddresses()
	for _, address := range h.Addresses {
		listen := address + "@53"
		if z.delay > 0 {
			relay := &hierarchy.Relay{Delay: z.delay}
			listen, relays, err = address+"@54", append(relays, relay), errors.Join(err, relay.Start(address, address+":54"))
		}
		config, configErr := h.NSD(address, listen)
		if err = errors.Join(err, configErr); address == leafServer {
			script += fmt.Sprintf("sleep 0.5; nsd -d -c %s -a 127.0.0.1@$1\n", config)
		} else {
			script += "nsd -d -c " + config + " &\n"
		}
	}
	return undo, errors.Join(err, os.WriteFile(hierarchyDir+"/start", []byte(script), 0o600))
}

func countHierarchy(*server) (total float64, err error) {
	files, err := filepath.Glob(hierarchyDir + "/nsd*.conf")
	for _, file := range files {
		n, countErr := count(exec.Command("nsd-control", "-c", file, "stats_noreset"), `num\.queries=(\d+)`)
		total, err = total+n, errors.Join(err, countErr)
	}
	return total, err
}

func askValidated(port int, name string) (*dns.Msg, time.Duration, error) {
	query := new(dns.Msg).SetQuestion(name, dns.TypeA)
	query.AuthenticatedData = true
	reply, took, err := (&dns.Client{Timeout: 2 * time.Second}).Exchange(query, address(port))
	if err == nil && (len(reply.Answer) != 1 || !strings.HasSuffix(reply.Answer[0].String(), "\t192.0.2.1")) {
		err = fmt.Errorf("the answer is %v", reply)
	}
	return reply, took, err
}

// askResolver also serves for the origin and for a forwarder, which have no anchor. One that has must use it.
func askResolver(port int) error {
	reply, _, err := askValidated(port, "www.probe.org.")
	if err != nil || reply.AuthenticatedData || reply.Authoritative {
		return err
	}
	if root, err := dns.Exchange(new(dns.Msg).SetQuestion(".", dns.TypeSOA), address(port)); err != nil || len(root.Answer) > 0 {
		return errors.Join(err, errors.New("it resolves from the root without validating"))
	}
	return nil
}

func writeHostNames(s *server, order []int) error {
	var text strings.Builder
	for _, n := range order {
		text.WriteString(hostName(n) + " A\n")
	}
	return os.WriteFile(filepath.Join(s.dir, "names"), []byte(text.String()), 0o600)
}

func askCachedNames(l *lab, s *server, d time.Duration) (traffic, error) {
	return askNames(l, s, d, func(time.Duration) error { return writeHostNames(s, rand.Perm(s.names)) })
}

// askExpiredNames has each run go on where the server's last one stopped, so that no name comes round before it has expired.
func askExpiredNames() func(*lab, *server, time.Duration) (traffic, error) {
	orders := map[*server][]int{}
	return func(l *lab, s *server, d time.Duration) (traffic, error) {
		return askNames(l, s, d, func(time.Duration) error {
			if orders[s] == nil {
				orders[s] = rand.Perm(s.names)
			}
			last, _ := os.ReadFile(filepath.Join(s.dir, "load.log")) // there is none before the first run
			if sent, err := numbers(string(last), `Queries sent: +(\d+)`); err == nil {
				orders[s] = slices.Concat(orders[s][int(sent[0]):], orders[s][:int(sent[0])])
			}
			return writeHostNames(s, orders[s])
		}, "-n", "1")
	}
}

// timeMisses asks for a new name in a random zone at a steady rate.
func timeMisses(_ *lab, p protocol, s, origin *server) ([]figure, error) {
	var (
		mu      sync.Mutex
		times   []time.Duration
		failure error
		order   = rand.New(rand.NewPCG(1, 1)).Perm(int((learningTime + timedTime).Seconds()) * missesASecond)
	)
	run := func(names []int) error {
		var asking sync.WaitGroup
		ticker := time.NewTicker(time.Second / missesASecond)
		defer ticker.Stop()
		for _, n := range names {
			<-ticker.C
			asking.Go(func() {
				_, took, err := askValidated(s.port, hostName(n))
				mu.Lock()
				defer mu.Unlock()
				if times = append(times, took); failure == nil {
					failure = err
				}
			})
		}
		asking.Wait()
		return failure
	}
	learning := int(learningTime.Seconds()) * missesASecond
	if err := run(order[:learning]); err != nil {
		return nil, err
	}
	times = nil
	asked, err := askedDuring(p, origin, func() error { return run(order[learning:]) })
	if err != nil {
		return nil, err
	}
	var total time.Duration
	for _, took := range times {
		total += took
	}
	slices.Sort(times)
	quick, _ := slices.BinarySearch(times, 2*serverDelay)
	milliseconds := func(d time.Duration) string { return fmt.Sprintf("%.1f", d.Seconds()*1000) }
	return []figure{
		{"mean ms", milliseconds(total / time.Duration(len(times)))},
		{"p50 ms", milliseconds(times[len(times)/2])},
		{"p95 ms", milliseconds(times[len(times)*95/100])},
		{"in one round trip", fmt.Sprintf("%.1f%%", 100*float64(quick)/float64(len(times)))},
		{"queries upstream for each", fmt.Sprintf("%.2f", asked/float64(len(times)))},
	}, nil
}
