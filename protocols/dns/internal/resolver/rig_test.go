package resolver_test

import (
	"bytes"
	"context"
	"fmt"
	"log/slog"
	"os"
	"slices"
	"strings"
	"sync"
	"testing"
	"time"

	mdns "github.com/miekg/dns"
	"go.uber.org/goleak"

	"github.com/hearthcache/hearth/engine"
	"github.com/hearthcache/hearth/protocols/dns"
	"github.com/hearthcache/hearth/protocols/dns/internal/authority"
	"github.com/hearthcache/hearth/protocols/dns/internal/dnssec"
	"github.com/hearthcache/hearth/protocols/dns/internal/packet"
	"github.com/hearthcache/hearth/protocols/dns/internal/simnet"
	"github.com/hearthcache/hearth/protocols/dns/upstream"
	"github.com/hearthcache/hearth/protocols/dns/wire"
)

func TestMain(m *testing.M) { goleak.VerifyTestMain(m) }

const rootServer, orgServer, exampleServer, otherServer, spareServer = "192.0.2.1", "192.0.2.2", "192.0.2.3", "192.0.2.4", "192.0.2.5"

const exampleRecords = `
www A 198.51.100.1
www TXT "text"
mail MX 10 WWW.Example.Org.
alias CNAME www
dangling CNAME nothing
away CNAME www.other.org.
a.b.c A 198.51.100.2
*.wild A 198.51.100.3
own.wild A 198.51.100.4
*.aliases CNAME www
moved DNAME other.org.
`

// rig is a whole server, on a virtual clock, that iterates through zones in memory.
type rig struct {
	t      testing.TB
	clock  *engine.VirtualClock
	engine *engine.Engine
	server *dns.Server
	config dns.Config

	network simnet.Network
	zones   []*simnet.Zone

	mu      sync.Mutex
	queries []simnet.Query
	log     bytes.Buffer
	// script may change a reply, or return an error in its place.
	script func(q simnet.Query, reply *packet.Message) error
	// raw, if set, makes the bytes of a reply.
	raw func(q simnet.Query, reply *packet.Message) ([]byte, error)
}

func signed(name, server, records string) *simnet.Zone {
	return &simnet.Zone{Name: name, Servers: strings.Fields(server), Records: records, Signer: &authority.Signer{}}
}

func unsigned(name, server, records string) *simnet.Zone {
	return &simnet.Zone{Name: name, Servers: strings.Fields(server), Records: records}
}

// newRig has a signed root, org, example.org and other.org, unless zones of those names are given.
func newRig(t testing.TB, zones ...*simnet.Zone) *rig {
	r := &rig{t: t, clock: engine.NewVirtualClock(time.Unix(1_800_000_000, 0)), config: dns.DefaultConfig(), zones: zones}
	for _, usual := range []*simnet.Zone{
		signed(".", rootServer, ""), signed("org.", orgServer, ""),
		signed("example.org.", exampleServer, exampleRecords), signed("other.org.", otherServer, "www A 198.51.100.9"),
	} {
		if r.zone(usual.Name) == nil {
			r.zones = append(r.zones, usual)
		}
	}
	r.network.Intercept = r.intercept
	r.publish()
	root, settings := upstream.Root(), &r.config.Resolver
	r.config.Groups, r.config.Policy.Fallback, r.config.RotateAddresses = []*upstream.Group{root}, root, false
	settings.Validate, settings.Priming, settings.SignalKeys, settings.DetectSkew, settings.Timeout = true, false, false, false, time.Minute
	r.must(r.network.Configure(settings, r.zone(".")))
	r.start()
	t.Cleanup(r.stop)
	return r
}

// start gives the rig a new server with an empty cache.
func (r *rig) start() {
	if r.server != nil {
		r.stop()
	}
	r.engine = engine.New(engine.Config{Protocols: []string{"dns"}, Clock: r.clock, Log: slog.New(slog.NewTextHandler(r, nil))})
	r.server = dns.NewServer(r.engine)
	r.server.Configure(r.config)
}

// forget is cache.clear(), which costs far less than a new server.
func (r *rig) forget() {
	_, err := r.engine.Cache("dns").Invalidate(engine.Purge{Kind: engine.PurgeAll})
	r.must(err)
	r.server.ForgetFailures()
}

func (r *rig) stop() {
	r.engine.Close()
	r.server.Close()
}

func (r *rig) Write(line []byte) (int, error) {
	r.mu.Lock()
	defer r.mu.Unlock()
	return r.log.Write(line)
}

func (r *rig) wantLog(text string) {
	r.t.Helper()
	r.mu.Lock()
	defer r.mu.Unlock()
	if !strings.Contains(r.log.String(), text) {
		r.t.Errorf("the log lacks %q:\n%s", text, &r.log)
	}
}

func (r *rig) must(err error) {
	r.t.Helper()
	if err != nil {
		r.t.Fatal(err)
	}
}

func (r *rig) zone(name string) *simnet.Zone {
	if i := slices.IndexFunc(r.zones, func(z *simnet.Zone) bool { return z.Name == name }); i >= 0 {
		return r.zones[i]
	}
	return nil
}

func (r *rig) publish() {
	r.t.Helper()
	r.must(r.network.Build(r.zones, r.clock.Wall()))
}

func (r *rig) change(edit func(*dns.ResolverSettings)) {
	edit(&r.config.Resolver)
	r.server.Configure(r.config)
}

func (r *rig) intercept(q simnet.Query, reply *packet.Message) ([]byte, error) {
	r.mu.Lock()
	r.queries = append(r.queries, q)
	script, raw := r.script, r.raw
	r.mu.Unlock()
	if script != nil {
		if err := script(q, reply); err != nil {
			return nil, err
		}
	}
	if raw != nil {
		return raw(q, reply)
	}
	return simnet.Pack(q, reply)
}

// on scripts the queries whose "server name type" contains the text.
func (r *rig) on(text string, edit func(reply *packet.Message)) {
	before := r.script
	r.script = func(q simnet.Query, reply *packet.Message) error {
		if strings.Contains(q.String()+" ", text) {
			edit(reply)
		}
		if before != nil {
			return before(q, reply)
		}
		return nil
	}
}

func (r *rig) silence(server string) {
	r.script = func(q simnet.Query, _ *packet.Message) error {
		if q.Server.Addr().String() == server {
			return os.ErrDeadlineExceeded
		}
		return nil
	}
}

// asked returns the queries since it was last called.
func (r *rig) asked() (queries []string) {
	r.mu.Lock()
	defer r.mu.Unlock()
	for _, q := range r.queries {
		queries = append(queries, q.String())
	}
	r.queries = nil
	return queries
}

func (r *rig) wantAsked(wanted ...string) {
	r.t.Helper()
	if got := r.asked(); !slices.Equal(got, wanted) {
		r.t.Errorf("the servers were asked\n  %s\nwant\n  %s", strings.Join(got, "\n  "), strings.Join(wanted, "\n  "))
	}
}

func name(text string) wire.Name {
	parsed, err := wire.ParseName(text)
	if err != nil {
		panic(err)
	}
	return parsed
}

func records(text string) []packet.Record {
	parsed, err := authority.Parse(text, ".")
	if err != nil {
		panic(err)
	}
	return parsed
}

// ask takes a name, and perhaps a type, +do and +cd.
func (r *rig) ask(text string) *packet.Message {
	r.t.Helper()
	words := strings.Fields(text)
	question := wire.Question{Name: name(words[0]), Type: mdns.TypeA, Class: mdns.ClassINET, DO: slices.Contains(words, "+do"), CD: slices.Contains(words, "+cd")}
	if len(words) > 1 && words[1][0] != '+' {
		question.Type = mdns.StringToType[words[1]]
	}
	packed, err := r.server.Query(context.Background(), question)
	r.must(err)
	reply, err := packet.Unpack(packed)
	r.must(err)
	return reply
}

// summary is the response code, "ad", the extended error and the data of the answer.
func summary(reply *packet.Message) string {
	words := []string{mdns.RcodeToString[reply.Rcode]}
	if reply.Flags&wire.AD != 0 {
		words = append(words, "ad")
	}
	if reply.Extended != 0 {
		words = append(words, fmt.Sprint("ede", reply.Extended-1))
	}
	for _, r := range reply.Answer {
		if r.Type != mdns.TypeRRSIG {
			words = append(words, r.Text())
		}
	}
	return strings.Join(words, " ")
}

func (r *rig) want(question, wanted string) *packet.Message {
	r.t.Helper()
	reply := r.ask(question)
	if got := summary(reply); got != wanted {
		r.t.Errorf("%s: got %q, want %q; a trace gives\n%s", question, got, wanted, r.trace(question))
	}
	return reply
}

func (r *rig) trace(question string) string {
	words, rtype := strings.Fields(question), mdns.TypeA
	if len(words) > 1 && words[1][0] != '+' {
		rtype = mdns.StringToType[words[1]]
	}
	text, err := r.server.Trace(context.Background(), name(words[0]), rtype)
	r.must(err)
	return text
}

func (r *rig) stat(name string) int {
	value, _ := r.engine.Metrics().Get("dns.resolver." + name)
	return int(value)
}

// drop removes the records of the types, and their signatures.
func drop(types ...uint16) func(*packet.Message) {
	return dropIf(func(r packet.Record) bool {
		return slices.Contains(types, r.Type) || slices.Contains(types, r.Covered())
	})
}

func dropIf(unwanted func(packet.Record) bool) func(*packet.Message) {
	return func(reply *packet.Message) {
		reply.Answer, reply.Authority = slices.DeleteFunc(reply.Answer, unwanted), slices.DeleteFunc(reply.Authority, unwanted)
	}
}

func rcode(code int) func(*packet.Message) {
	return func(reply *packet.Message) {
		*reply = packet.Message{Flags: wire.QR, Rcode: code, Question: reply.Question}
	}
}

// all returns every record of a zone as it is signed, without its delegations.
func (r *rig) all(zone string) []packet.Record {
	all, err := r.zone(zone).Sign("", r.clock.Wall())
	r.must(err)
	return all
}

// genuine returns a set of a zone with its signature.
func (r *rig) genuine(zone, owner string, rtype uint16) []packet.Record {
	set := dnssec.Find(r.all(zone), name(owner), rtype)
	if set.Empty() {
		r.t.Fatalf("%s has no %s %d", zone, owner, rtype)
	}
	return set.AppendTo(nil, set.TTL())
}

// signedBy returns one set with a signature by a zone's key.
func (r *rig) signedBy(zone, text string) []packet.Record {
	set := records(text)
	signatures, err := r.zone(zone).Signer.SignSet(set)
	r.must(err)
	return append(set, signatures...)
}

// deny replaces a reply with a denial by a zone that holds its SOA and the proofs.
func (r *rig) deny(zone string, code int, proofs ...[]packet.Record) func(*packet.Message) {
	authority := append(r.genuine(zone, zone, mdns.TypeSOA), slices.Concat(proofs...)...)
	return func(reply *packet.Message) {
		reply.Flags, reply.Rcode, reply.Answer, reply.Authority, reply.Additional = wire.QR|wire.AA, code, nil, slices.Clone(authority), nil
	}
}

func answer(set []packet.Record) func(*packet.Message) {
	return func(reply *packet.Message) {
		reply.Flags, reply.Rcode, reply.Answer, reply.Authority = wire.QR|wire.AA, mdns.RcodeSuccess, slices.Clone(set), nil
	}
}

func (r *rig) newKey(zone string, algorithm uint8) authority.Key {
	key, err := authority.NewKey(name(zone), algorithm)
	r.must(err)
	return key
}
