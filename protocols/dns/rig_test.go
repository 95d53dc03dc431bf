package dns

import (
	"context"
	"net/netip"
	"strings"
	"testing"
	"time"

	"github.com/miekg/dns"
	"go.uber.org/goleak"

	"github.com/hearthcache/hearth/engine"
	"github.com/hearthcache/hearth/protocols/dns/internal/dnstest"
	"github.com/hearthcache/hearth/protocols/dns/policy"
	"github.com/hearthcache/hearth/protocols/dns/upstream"
	"github.com/hearthcache/hearth/protocols/dns/wire"
)

func TestMain(m *testing.M) { goleak.VerifyTestMain(m) }

// rig is a server on a virtual clock that forwards everything to a scripted resolver.
type rig struct {
	t        testing.TB
	clock    *engine.VirtualClock
	engine   *engine.Engine
	server   *Server
	config   Config
	upstream *dnstest.Resolver
}

func newRig(t testing.TB, script dnstest.Script, modules ...*engine.ModuleSpec) *rig {
	r := &rig{t: t, clock: engine.NewVirtualClock(time.Unix(1_800_000_000, 0)), config: DefaultConfig(), upstream: dnstest.Start(t, script)}
	r.engine = engine.New(engine.Config{Protocols: []string{"dns"}, Clock: r.clock})
	r.server = NewServer(r.engine)
	t.Cleanup(func() {
		r.engine.Close()
		r.server.Close()
	})
	r.must(r.engine.EditModules(func(lineup *engine.Lineup) error {
		for _, spec := range modules {
			lineup.Load(spec)
		}
		return nil
	}))
	r.config.Upstream.Timeout = dnstest.Patience
	r.prepend(policy.All(r.forward(r.upstream)))
	return r
}

func (r *rig) must(err error) {
	r.t.Helper()
	if err != nil {
		r.t.Fatal(err)
	}
}

func (r *rig) change(edit func(*Config)) {
	edit(&r.config)
	r.server.Configure(r.config)
}

func (r *rig) forward(resolver *dnstest.Resolver) policy.Action {
	group := upstream.NewGroup(upstream.Target{Address: resolver.Address})
	r.config.Groups = append(r.config.Groups, group)
	return policy.Forward(group)
}

func (r *rig) prepend(rule policy.Rule) {
	r.change(func(c *Config) { c.Policy.Rules = append(policy.List{policy.NewEntry(rule)}, c.Policy.Rules...) })
}

func (r *rig) suffix(action policy.Action, zone string) policy.Rule {
	name, err := wire.ParseName(zone)
	r.must(err)
	names := policy.NewNames()
	names.AddTree(name, names.Register(action))
	return names
}

func (r *rig) view(subnet string, rule policy.Rule) {
	r.change(func(c *Config) {
		c.Policy.Views = append(c.Policy.Views, policy.NewView(netip.MustParsePrefix(subnet), false, rule))
	})
}

// query reads "name [type] [+do] [+edns] [+cd] [+ad]".
func query(text string) *dns.Msg {
	words := strings.Fields(text)
	q := new(dns.Msg).SetQuestion(dns.Fqdn(words[0]), dns.TypeA)
	for _, word := range words[1:] {
		if qtype, known := dns.StringToType[word]; known {
			q.Question[0].Qtype = qtype
		} else if word == "+do" || word == "+edns" {
			q.SetEdns0(1232, word == "+do")
		}
		q.CheckingDisabled, q.AuthenticatedData = q.CheckingDisabled || word == "+cd", q.AuthenticatedData || word == "+ad"
	}
	return q
}

func pack(t testing.TB, message *dns.Msg) []byte {
	packed, err := message.Pack()
	if err != nil {
		t.Error(err)
	}
	return packed
}

// send does what a UDP reader does, without the socket.
func (r *rig) send(client string, message []byte) []byte {
	x := r.server.newExchange(policy.UDP)
	x.query.Client = netip.AddrPortFrom(netip.MustParseAddr(client), 1)
	reply, waiting := x.begin(message, nil)
	if waiting != nil {
		return waiting.end(context.Background())
	}
	return reply
}

func (r *rig) exchange(client string, q *dns.Msg) *dns.Msg {
	r.t.Helper()
	reply := new(dns.Msg)
	if err := reply.Unpack(r.send(client, pack(r.t, q))); err != nil || reply.Id != q.Id || reply.Question[0] != q.Question[0] {
		r.t.Errorf("the reply to %s is %v: %v", q.Question[0].Name, reply, err)
	}
	return reply
}

// want asks from loopback, unless the text ends in "from ADDRESS".
func (r *rig) want(text, summary string) *dns.Msg {
	r.t.Helper()
	_, client, given := strings.Cut(text, " from ")
	if !given {
		client = "127.0.0.1"
	}
	reply := r.exchange(client, query(text))
	if got := dnstest.Summary(reply); got != summary {
		r.t.Errorf("%s: got %q, want %q", text, got, summary)
	}
	return reply
}

func (r *rig) stat(name string) int {
	value, _ := r.engine.Metrics().Get(name)
	return int(value)
}

func (r *rig) awaitStat(name string, wanted int) {
	r.t.Helper()
	dnstest.Eventually(r.t, name, func() bool { return r.stat(name) == wanted })
}

// hooked is a module of the given hooks.
type hooked engine.Hooks

func (h hooked) spec() *engine.ModuleSpec {
	return &engine.ModuleSpec{Name: "hooked", New: func(*engine.Engine) engine.Module { return h }}
}
func (h hooked) Hooks(*engine.Cache) engine.Hooks { return engine.Hooks(h) }
func (hooked) Configure(engine.Settings)          {}
func (hooked) Close()                             {}

// held answers once release has been called.
func held(t testing.TB, script dnstest.Script) (_ dnstest.Script, release func()) {
	waiting, release := context.WithCancel(context.Background())
	t.Cleanup(release)
	return func(q dnstest.Query) []*dns.Msg {
		<-waiting.Done()
		return script(q)
	}, release
}

func (r *rig) reader() *exchange {
	x := r.server.newExchange(policy.UDP)
	x.query.Client = netip.MustParseAddrPort("127.0.0.1:1")
	return x
}
