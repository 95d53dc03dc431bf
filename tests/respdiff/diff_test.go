// Package respdiff_test runs random pipelines against Hearth and against a twin
// redis-server, and compares the bytes.
//
//	go test ./tests/respdiff -seed 7 -pipelines 5000
package respdiff_test

import (
	"flag"
	"fmt"
	"io"
	"math/rand/v2"
	"slices"
	"strconv"
	"strings"
	"testing"

	"github.com/hearthcache/hearth/tests/internal/harness"
	"github.com/hearthcache/hearth/tests/internal/rediscluster"
	"github.com/hearthcache/hearth/tests/internal/respconn"
)

var (
	seed      = flag.Uint64("seed", 1, "chooses the pipelines")
	pipelines = flag.Int("pipelines", 300, "pipelines for each set-up")
)

const (
	password = "pw"
	library  = "#!lua name=library\nredis.register_function('put', function(k, a) return redis.call('set', k[1], a[1]) end)"
	tracking = "modules = { query_cache = { enabled = 1, mode = 1, expire = 60000, invalidate = 'tracking' } }"
)

// serverArgs shorten Redis's tick, at which blocked commands time out.
func serverArgs(more ...string) []string {
	return append([]string{
		"--hz", "500", "--requirepass", password, "--masterauth", password, "--repl-diskless-sync-delay", "0",
		"--user", "reader", "on", ">secret", "~{a}*", "+@read", "+acl|whoami",
	}, more...)
}

func TestHearthAnswersAsRedisDoes(t *testing.T) {
	t.Parallel()
	for _, topology := range []string{"standalone", "shared", "replicas", "cluster"} {
		for cache, module := range map[string]string{"off": "", "tracking": tracking} {
			t.Run(topology+"/"+cache, func(t *testing.T) {
				t.Parallel()
				compare(t, topology, module)
			})
		}
	}
}

// pair is one client, connected to both sides.
type pair struct {
	generator
	hearth, twin *respconn.Conn
}

func compare(t *testing.T, topology, module string) {
	upstream, origin := startUpstream(t, topology)
	twin, port := harness.StartRedis(t, serverArgs()...), harness.Port(t)
	h := harness.Start(t, fmt.Sprintf("net.listen('127.0.0.1', %d, { kind = 'resp' })\nresp.upstream{ %s, password = %q }\n%s",
		port, upstream, password, module))
	random, streamID := rand.New(rand.NewPCG(*seed, 0)), 0
	connect := func(address string, protocol int) *pair {
		p := &pair{
			generator{Rand: random, protocol: protocol, cluster: topology == "cluster", streamID: &streamID},
			respconn.Dial(t, address), respconn.Dial(t, twin.Addr),
		}
		p.run(t, p.script("GET $s", fmt.Sprintf("HELLO %d AUTH default %s | hello", protocol, password)))
		return p
	}
	clients := make([]*pair, 4)
	// A replica may lag, so there a client is sure only of its own writes.
	clientsAtOnce := map[string]int{"standalone": 4, "shared": 4, "cluster": 4, "replicas": 1}[topology]
	var direct *pair
	if topology == "standalone" || topology == "shared" {
		direct = connect(origin, 2)
	}
	connect(harness.Addr(port), 2).run(t, []step{{words: []string{"FUNCTION", "LOAD", library}, replies: 1}})
	for i := range *pipelines {
		at := random.IntN(clientsAtOnce)
		if clients[at] == nil || random.IntN(8) == 0 {
			clients[at].close()
			clients[at] = connect(harness.Addr(port), 2+random.IntN(2))
		}
		steps := clients[at].pipeline()
		if topology == "replicas" {
			steps = append(clients[at].script("DEL nothing"), steps...)
		}
		clients[at].run(t, steps)
		if direct != nil && i%4 == 0 {
			direct.writeBehindHearth(t, harness.Addr(port), i)
		}
	}
	if module != "" {
		hits := h.Stat("query_cache.resp.hits")
		if t.Logf("%d hits", hits); hits < *pipelines/5 {
			t.Errorf("only %d replies came from the cache", hits)
		}
	}
}

// startUpstream returns the options of resp.upstream, and the primary's address if there is just one.
func startUpstream(t *testing.T, topology string) (options, primary string) {
	if topology == "cluster" {
		return "cluster = " + rediscluster.Start(t, rediscluster.Options{Password: password, Args: serverArgs()}).Lua(), ""
	}
	origin := harness.StartRedis(t, serverArgs()...)
	t.Cleanup(func() {
		if t.Failed() {
			t.Logf("the origin's log:\n%.4000s", origin.Log())
		}
	})
	options = fmt.Sprintf("address = %q, share = %t", origin.Addr, topology == "shared")
	if topology == "replicas" {
		replica := harness.StartRedis(t, serverArgs("--replicaof", "127.0.0.1", strconv.Itoa(origin.Port))...)
		replica.WaitLog("Finished with success")
		options += fmt.Sprintf(", replicas = { %q }", replica.Addr)
	}
	return options, origin.Addr
}

func (p *pair) close() {
	if p != nil {
		_, _ = p.hearth.Close(), p.twin.Close()
	}
}

// writeBehindHearth writes to the origin directly. Redis announces writes in
// order, so once Hearth shows a later one, it has heard of them all.
func (p *pair) writeBehindHearth(t *testing.T, hearth string, round int) {
	reader := respconn.Dial(t, hearth)
	defer reader.Close()
	reader.Expect("AUTH "+password+"; GET fence", "OK; ...")
	p.run(t, []step{p.from(writes), p.from(writes), p.from(writes)})
	p.run(t, p.script("SET fence "+strconv.Itoa(round)))
	harness.Eventually(t, "a direct write shows", func() bool { return reader.Do("GET fence").Text == strconv.Itoa(round) })
}

// run sends a pipeline to both sides, to Hearth in random pieces.
func (p *pair) run(t *testing.T, steps []step) {
	t.Helper()
	// The last reply shows that nothing is left over.
	steps = append(slices.Clip(steps), p.expand("ECHO end"))
	var requests strings.Builder
	for _, s := range steps {
		requests.WriteString(s.encode())
	}
	var pieces []string
	for rest := requests.String(); rest != ""; {
		size := len(rest)
		if p.IntN(2) == 0 {
			size = 1 + p.IntN(size)
		}
		pieces, rest = append(pieces, rest[:size]), rest[size:]
	}
	_, _ = io.WriteString(p.twin, requests.String())
	go func() {
		for _, piece := range pieces {
			_, _ = io.WriteString(p.hearth, piece) // a failure shows in the replies
		}
	}()
	var transcript strings.Builder
	for _, s := range steps {
		fmt.Fprintf(&transcript, "\n%.60q", s.words)
		for range s.replies {
			want := p.twin.Reply()
			got, err := p.hearth.Next()
			if err != nil || normalise(got, s.loose, s.inner) != normalise(want, s.loose, s.inner) {
				t.Fatalf("seed %d, RESP%d:%s\nHearth: %.400q (%v)\nRedis:  %.400q", *seed, p.protocol, &transcript, got.Raw, err, want.Raw)
			}
			fmt.Fprintf(&transcript, " -> %.60q", want.Raw)
		}
	}
}

// normalise removes what two Redis servers disagree on: the order of a set, a
// time that is running, a client's id, or all but the type of a random pick.
func normalise(v respconn.Value, loose string, inner []string) string {
	var items []string
	for i, item := range v.Items {
		switch {
		case len(inner) == len(v.Items):
			items = append(items, normalise(item, inner[i], nil))
		case loose == "hello" && i > 0 && v.Items[i-1].Text == "id":
			items = append(items, item.Raw[:1])
		default:
			items = append(items, item.Raw)
		}
	}
	header, _, _ := strings.Cut(v.Raw, "\n")
	switch {
	case v.IsError() || v.String() == "nil":
		return v.Raw
	case loose == "shape", loose == "time" && v.Raw[0] == ':' && v.Text[0] != '-':
		return v.Raw[:1]
	case v.Items == nil:
		return v.Raw
	case loose == "unordered":
		slices.Sort(items)
	}
	return header + strings.Join(items, "")
}
