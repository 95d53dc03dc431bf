package moduletest

import (
	"errors"
	"fmt"
	"io"
	"maps"
	"net"
	"net/http"
	"slices"
	"strings"
	"sync"
	"time"

	"github.com/alicebob/miniredis/v2"
	"github.com/alicebob/miniredis/v2/server"
	"github.com/miekg/dns"

	"github.com/hearthcache/hearth/engine"
)

const (
	maxServices = 64
	maxBody     = 64 << 20
)

// origins answer by asking library.lua, which runs the test's own functions.
type origins struct {
	session        *session
	dnsTarget, url string
	redis          *miniredis.Miniredis

	mu      sync.Mutex
	closers []func()
}

func startOrigins(s *session) (*origins, error) {
	o := &origins{session: s, redis: miniredis.NewMiniRedis()}
	var err error
	o.url, err = o.serveHTTP(engine.Text("http"))
	if err = errors.Join(err, o.startDNS(), o.startRedis()); err != nil {
		o.close()
		return nil, fmt.Errorf("starting the origins: %w", err)
	}
	return o, nil
}

func (o *origins) onClose(closer func()) (count int) {
	o.mu.Lock()
	defer o.mu.Unlock()
	o.closers = append(o.closers, closer)
	return len(o.closers)
}

func (o *origins) close() {
	o.mu.Lock()
	defer o.mu.Unlock()
	for _, closer := range o.closers {
		closer()
	}
}

// ask returns what the test's function for that origin gives: nil if it failed or returned false.
func (o *origins) ask(origin, request engine.Value) engine.Value {
	reply, _ := o.session.inward(o.session.ctx, engine.Text("serve"), origin, request) // library.lua reports the function's errors
	return reply
}

// blame fails the case for a reply that cannot be sent.
func (o *origins) blame(origin engine.Value, err error) {
	_, _ = o.session.inward(o.session.ctx, engine.Text("blame"), origin, engine.Text(err.Error())) // it only keeps the text
}

// serveHTTP starts a server, which library.lua knows by name.
func (o *origins) serveHTTP(name engine.Value) (url string, err error) {
	listener, err := net.Listen("tcp", loopback+":0")
	if err != nil {
		return "", err
	}
	web := &http.Server{ReadHeaderTimeout: time.Minute, Handler: http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) { o.answerHTTP(name, w, r) })}
	if o.onClose(func() { _, _ = web.Close(), listener.Close() }) > maxServices {
		return "", fmt.Errorf("a test may have about %d services", maxServices)
	}
	go func() { _ = web.Serve(listener) }()
	return "http://" + listener.Addr().String(), nil
}

func (o *origins) answerHTTP(name engine.Value, w http.ResponseWriter, r *http.Request) {
	body, _ := io.ReadAll(io.LimitReader(r.Body, maxBody)) // a part is what the origin got
	r.Header.Set("Host", r.Host)
	reply := o.ask(name, engine.Record(
		field("method", engine.Text(r.Method)), field("url", engine.Text(r.RequestURI)), field("path", engine.Text(r.URL.EscapedPath())),
		field("query", engine.Text(r.URL.RawQuery)), field("headers", fromHeader(r.Header)), field("body", engine.Text(string(body)))))
	status, err := engine.Option{Min: 200, Max: 599}.Parse(reply.Get("status"))
	if err != nil && reply.Kind() != engine.NilValue {
		o.blame(name, fmt.Errorf("the status %w", err))
	}
	if err != nil {
		panic(http.ErrAbortHandler)
	}
	w.Header().Set("Date", o.session.clock.Wall().UTC().Format(http.TimeFormat))
	maps.Copy(w.Header(), toHeader(reply.Get("headers")))
	w.WriteHeader(int(status.Number()))
	_, _ = io.WriteString(w, toText(reply.Get("body")))
}

func fromHeader(header http.Header) engine.Value {
	var fields []engine.Field
	for _, name := range slices.Sorted(maps.Keys(header)) {
		value := engine.Text(strings.Join(header[name], ", "))
		if name == "Set-Cookie" {
			value = engine.Texts(header[name]...)
		}
		fields = append(fields, field(strings.ToLower(name), value))
	}
	return engine.Record(fields...)
}

func toHeader(table engine.Value) http.Header {
	header := http.Header{}
	for _, line := range table.Fields() {
		values := line.Value.Items()
		if line.Value.Kind() != engine.ListValue {
			values = []engine.Value{line.Value}
		}
		for _, value := range values {
			header.Add(line.Name, toText(value))
		}
	}
	return header
}

func toText(value engine.Value) string {
	if value.Kind() == engine.NumberValue {
		return value.String()
	}
	return value.Text()
}

func (o *origins) startDNS() error {
	stream, packets, err := listen()
	if err != nil {
		return err
	}
	o.dnsTarget = fmt.Sprintf("%s@%d", loopback, portOf(stream))
	o.onClose(func() { _, _ = stream.Close(), packets.Close() })
	go func() { _ = dns.ActivateAndServe(stream, nil, dns.HandlerFunc(o.answerDNS)) }()
	go func() { _ = dns.ActivateAndServe(nil, packets, dns.HandlerFunc(o.answerDNS)) }()
	return nil
}

func (o *origins) answerDNS(w dns.ResponseWriter, query *dns.Msg) {
	name, question := engine.Text("dns"), query.Question[0]
	script := o.ask(name, engine.Record(field("name", engine.Text(dns.CanonicalName(question.Name))), field("type", engine.Text(dns.Type(question.Qtype).String()))))
	reply := new(dns.Msg).SetReply(query)
	reply.RecursionAvailable, reply.Rcode = true, dns.RcodeServerFailure
	if script.Kind() != engine.NilValue {
		if err := fillReply(reply, script); err != nil {
			o.blame(name, err)
		}
	}
	if opt := query.IsEdns0(); opt != nil {
		if reply.SetEdns0(opt.UDPSize(), false); w.LocalAddr().Network() == "udp" {
			reply.Truncate(int(opt.UDPSize()))
		}
	}
	_ = w.WriteMsg(reply)
}

func fillReply(reply *dns.Msg, script engine.Value) error {
	rcode, known := dns.StringToRcode[strings.ToUpper(script.Get("rcode").Text())]
	if !known {
		return fmt.Errorf("%s is not a response code", script.Get("rcode"))
	}
	for _, line := range script.Get("records").Items() {
		rr, err := dns.NewRR(line.Text())
		if err != nil {
			return fmt.Errorf("%s is not a record: %w", line, err)
		}
		reply.Answer = append(reply.Answer, rr)
	}
	if reply.Rcode = rcode; len(reply.Answer) == 0 {
		ttl := uint32(script.Get("ttl").Number())
		header := dns.RR_Header{Name: ".", Rrtype: dns.TypeSOA, Class: dns.ClassINET, Ttl: ttl}
		reply.Ns = []dns.RR{&dns.SOA{Hdr: header, Ns: "ns.test.", Mbox: "hostmaster.test.", Serial: 1, Minttl: ttl}}
	}
	return nil
}

func (o *origins) startRedis() error {
	if err := o.redis.StartAddr(loopback + ":0"); err != nil {
		return err
	}
	o.onClose(o.redis.Close)
	o.redis.Server().SetPreHook(o.answerRedis)
	return nil
}

// answerRedis reports false to leave the command to the in-memory Redis.
func (o *origins) answerRedis(peer *server.Peer, command string, args ...string) bool {
	switch command {
	case "AUTH": // every user exists, with any password
		peer.WriteOK()
		return true
	case "HELLO", "CLIENT", "COMMAND", "INFO", "PING", "ROLE", "CONFIG", "CLUSTER", "ACL", "SELECT", "SUBSCRIBE": // Hearth sends these itself
		return false
	case directMark:
		peer.WriteOK()
		peer.ClientName = directMark
		return true
	}
	if peer.ClientName == directMark {
		return false
	}
	reply := o.ask(engine.Text("redis"), engine.Texts(append([]string{command}, args...)...))
	if reply.Get("scripted").Bool() {
		writeRedis(peer, reply.Get("value"))
	}
	return reply.Get("scripted").Bool()
}

func writeRedis(peer *server.Peer, value engine.Value) {
	switch {
	case value.Kind() == engine.TextValue:
		peer.WriteBulk(value.Text())
	case value.Kind() == engine.NumberValue:
		peer.WriteInt(int(value.Number()))
	case value.Kind() == engine.ListValue:
		peer.WriteLen(len(value.Items()))
		for _, item := range value.Items() {
			writeRedis(peer, item)
		}
	case value.Get("err").Text() != "":
		peer.WriteError(value.Get("err").Text())
	case value.Get("ok").Text() != "":
		peer.WriteInline(value.Get("ok").Text())
	default:
		peer.WriteNull()
	}
}
