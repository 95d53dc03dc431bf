package dns

import (
	"context"
	"errors"
	"strings"
	"sync"
	"sync/atomic"
	"testing"

	"github.com/miekg/dns"

	"github.com/hearthcache/hearth/engine"
	"github.com/hearthcache/hearth/protocols/dns/internal/dnstest"
	"github.com/hearthcache/hearth/protocols/dns/wire"
)

func TestPausedQueryLeavesTheReaderAndCountsAsPending(t *testing.T) {
	waiting, release := context.WithCancel(context.Background())
	defer release()
	var calls atomic.Int32
	r := newRig(t, dnstest.Address("192.0.2.1", 60), hooked{Request: func(req *engine.Request) {
		if name := req.Detail.Name(); strings.HasPrefix(name, "slow") {
			calls.Add(1)
			req.Wait(func(_ context.Context, req *engine.Request) {
				if <-waiting.Done(); name == "slow-denied." {
					req.Deny("no")
				} else if name == "slow-answered." {
					_, _ = req.Detail.Method("answer")([]engine.Value{engine.Text("192.0.2.9")})
				}
			})
		}
	}}.spec())
	address := r.listen("127.0.0.1")
	r.want("hit", "60 A 192.0.2.1")
	r.change(func(c *Config) { c.MaxPending = 3 })
	var clients sync.WaitGroup
	for name, summary := range map[string]string{"slow": "60 A 192.0.2.1", "slow-denied": "REFUSED", "slow-answered": "5 A 192.0.2.9"} {
		conn := r.dial("udp", address)
		clients.Go(func() { r.wantOn(conn, name, summary) })
	}
	r.awaitStat("dns.pending", 3)
	conn := r.dial("udp", address)
	r.wantOn(conn, "hit", "60 A 192.0.2.1")
	r.wantOn(conn, "slow-shed", "SERVFAIL")
	release()
	clients.Wait()
	r.upstream.WantQueries(t, 2)
	if calls.Load() != 4 {
		t.Errorf("the hook ran %d times for 4 queries", calls.Load())
	}
}

func record(fields ...string) engine.Value {
	var record []engine.Field
	for _, field := range fields {
		name, value, _ := strings.Cut(field, "=")
		record = append(record, engine.Field{Name: name, Value: engine.Text(value)})
	}
	return engine.Record(record...)
}

func authentic(q dnstest.Query) []*dns.Msg {
	replies := dnstest.Address("192.0.2.1", 60)(q)
	if replies[0].AuthenticatedData = true; q.Name() == "failing." {
		return dnstest.Fixed(dns.RcodeServerFailure)(q)
	}
	return replies
}

// rewrite changes a response as the name asked for says.
func rewrite(t *testing.T) func(*engine.Request, engine.Response) {
	return func(req *engine.Request, res engine.Response) {
		var err error
		switch records, _ := res.Field("records"); req.Detail.Name() {
		case "same.":
			err = res.SetField("records", records)
		case "changed.":
			err = res.SetField("records", engine.List(record("data=192.0.2.9")))
		case "gone.":
			err = res.SetField("rcode", engine.Text("nxdomain"))
		case "failing.":
			err = errors.Join(res.SetField("rcode", engine.Number(0)), res.SetField("records", engine.List(record("type=A", "ttl=9", "data=192.0.2.9"))))
		case "denied.":
			req.Deny("no")
		}
		if err != nil {
			t.Error(err)
		}
	}
}

func TestWhatFetchedChangesIsStored(t *testing.T) {
	r := newRig(t, authentic, hooked{Fetched: rewrite(t)}.spec())
	conn := r.dial("udp", r.listen("127.0.0.1"))
	for name, summary := range map[string]string{
		"same": "60 A 192.0.2.1", "changed": "60 A 192.0.2.9", "gone": "NXDOMAIN, 60 SOA localhost.", "failing": "9 A 192.0.2.9", "denied": "REFUSED",
	} {
		r.wantOn(conn, name, summary)
		if reply := r.want(name+" +ad", summary); reply.AuthenticatedData != (name == "same") {
			t.Errorf("%s has AD %t", name, reply.AuthenticatedData)
		}
	}
	r.upstream.WantQueries(t, 6) // only what was denied is asked again
}

func TestWhatResponseChangesIsNeverStored(t *testing.T) {
	r := newRig(t, authentic, hooked{Response: func(req *engine.Request, res engine.Response) {
		if req.Client.IsPrivate() {
			rewrite(t)(req, res)
		}
	}}.spec())
	for name, summary := range map[string]string{"same": "60 A 192.0.2.1", "changed": "60 A 192.0.2.9", "gone": "NXDOMAIN", "denied": "REFUSED"} {
		for range 2 {
			if reply := r.want(name+" +ad from 10.0.0.1", summary); reply.AuthenticatedData != (name == "same") {
				t.Errorf("%s has AD %t", name, reply.AuthenticatedData)
			}
			if !r.want(name+" +ad", "60 A 192.0.2.1").AuthenticatedData {
				t.Errorf("%s has lost AD for everyone", name)
			}
		}
	}
	r.upstream.WantQueries(t, 4)
	r.want("failing from 10.0.0.1", "9 A 192.0.2.9")
}

func TestBadChangeToAResponseIsNamed(t *testing.T) {
	res := &response{reply: pack(t, query("a.example"))}
	for cause, value := range map[string]engine.Value{
		"is a list": engine.Text("x"), "records[1]: a record is a table": engine.Texts("192.0.2.1"), "is not data of type A": engine.List(record("data=x")),
		"is not a record type": engine.List(record("type=AA", "data=x")), "no record has type": engine.List(record("type=OPT", "data=x")),
		"ttl: ": engine.List(record("ttl=-1", "data=192.0.2.1")), "the fields are": engine.List(record("tll=1", "data=192.0.2.1")),
		"line break": engine.List(record("type=TXT", "data=a\nb")),
	} {
		if err := res.SetField("records", value); err == nil || !strings.Contains(err.Error(), cause) {
			t.Errorf("%s: %v", value, err)
		}
	}
	if res.SetField("rcode", engine.Text("BADVERS")) == nil || res.SetField("status", engine.Number(1)) == nil || res.changed {
		t.Error("a bad change was made")
	}
}

func TestQueryOfTheServersOwn(t *testing.T) {
	r := newRig(t, dnstest.Address("192.0.2.1", 60))
	question := wire.Question{Name: wire.Name("\x01a\x00"), Type: dns.TypeA, Class: dns.ClassINET}
	if reply, err := r.server.Query(t.Context(), question); err != nil || wire.AnswerCount(reply) != 1 {
		t.Errorf("got %x, %v", reply, err)
	}
	r.want("a", "60 A 192.0.2.1")
	r.upstream.WantQueries(t, 1)
	ctx, cancel := context.WithCancel(t.Context())
	r.upstream.Play(func(dnstest.Query) []*dns.Msg {
		cancel()
		return nil
	})
	question.Type = dns.TypeMX
	if _, err := r.server.Query(ctx, question); !errors.Is(err, context.Canceled) {
		t.Errorf("got %v", err)
	}
}

func TestCNAMEThatFetchedAddsIsFollowed(t *testing.T) {
	r := newRig(t, func(q dnstest.Query) []*dns.Msg {
		return dnstest.Fixed(0, q.Name()+" 60 CNAME cdn.", "cdn. 60 A 192.0.2.1")(q)
	}, hooked{Fetched: func(req *engine.Request, res engine.Response) {
		if target := map[string]string{"search.": "safe.", "filtered.": "cdn."}[req.Detail.Name()]; target != "" {
			if err := res.SetField("records", engine.List(record("type=CNAME", "data="+target))); err != nil {
				t.Error(err)
			}
		}
	}}.spec())
	conn := r.dial("udp", r.listen("127.0.0.1"))
	for range 2 {
		r.wantOn(conn, "search", "60 CNAME safe., 60 CNAME cdn., 60 A 192.0.2.1")
		r.wantOn(conn, "filtered", "60 CNAME cdn., 60 SOA localhost.") // an address that was taken out stays out
	}
	r.upstream.WantQueries(t, 3)
}
