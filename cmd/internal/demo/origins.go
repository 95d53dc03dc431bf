package demo

import (
	"fmt"
	"hash/crc32"
	"math/rand/v2"
	"net"
	"net/http"
	"strings"
	"time"

	"github.com/alicebob/miniredis/v2"
	"github.com/alicebob/miniredis/v2/server"
	"github.com/miekg/dns"
)

const (
	zone       = "demo.test."
	jobsZone   = "jobs." + zone
	sitesZone  = "sites." + zone
	siteTTL    = 2
	recordTTL  = 12
	jobTTL     = 6 // far shorter than a period, so only prediction can make a job's lookup a hit
	coldKeys   = 500
	pageMaxAge = 120
)

type origins struct {
	dnsPort     int
	httpAddress string
	redis       *miniredis.Miniredis
	closers     []func() error
}

func startOrigins() (*origins, error) {
	o := &origins{}
	for _, start := range []func() error{o.startDNS, o.startRedis, o.startHTTP} {
		if err := start(); err != nil {
			o.close()
			return nil, err
		}
	}
	return o, nil
}

func (o *origins) close() {
	for _, closer := range o.closers {
		_ = closer()
	}
}

// distance makes an origin as slow as one across a network, so that a hit looks different from a miss.
func distance(typical time.Duration) { time.Sleep(typical/2 + rand.N(typical)) }

func (o *origins) startDNS() error {
	stream, packets, err := listenNear(0)
	if err != nil {
		return err
	}
	o.dnsPort = portOf(stream)
	o.closers = append(o.closers, stream.Close, packets.Close)
	go func() { _ = dns.ActivateAndServe(stream, nil, dns.HandlerFunc(answerDNS)) }()
	go func() { _ = dns.ActivateAndServe(nil, packets, dns.HandlerFunc(answerDNS)) }()
	return nil
}

// answerDNS gives every name in the zone an address, and denies all others.
func answerDNS(w dns.ResponseWriter, query *dns.Msg) {
	distance(20 * time.Millisecond)
	question := query.Question[0]
	name := dns.CanonicalName(question.Name)
	reply := new(dns.Msg).SetReply(query)
	reply.RecursionAvailable = true
	if opt := query.IsEdns0(); opt != nil {
		reply.SetEdns0(opt.UDPSize(), false)
	}
	switch {
	case !dns.IsSubDomain(zone, name):
		reply.Rcode, reply.Ns = dns.RcodeNameError, authority(".")
	case question.Qtype != dns.TypeA:
		reply.Ns = authority(zone)
	default:
		header := dns.RR_Header{Name: question.Name, Rrtype: dns.TypeA, Class: dns.ClassINET, Ttl: recordTTL}
		if dns.IsSubDomain(jobsZone, name) {
			header.Ttl = jobTTL
		} else if dns.IsSubDomain(sitesZone, name) {
			header.Ttl = siteTTL
		}
		host := byte(1 + crc32.ChecksumIEEE([]byte(name))%254)
		reply.Answer = []dns.RR{&dns.A{Hdr: header, A: net.IPv4(192, 0, 2, host)}}
	}
	_ = w.WriteMsg(reply)
}

func authority(apex string) []dns.RR {
	header := dns.RR_Header{Name: apex, Rrtype: dns.TypeSOA, Class: dns.ClassINET, Ttl: recordTTL}
	return []dns.RR{&dns.SOA{Hdr: header, Ns: "ns." + zone, Mbox: "hostmaster." + zone, Serial: 1, Minttl: recordTTL}}
}

func (o *origins) startRedis() error {
	o.redis = miniredis.NewMiniRedis()
	if err := o.redis.StartAddr(address(0)); err != nil {
		return err
	}
	o.closers = append(o.closers, func() error {
		o.redis.Close()
		return nil
	})
	o.redis.Server().SetPreHook(func(*server.Peer, string, ...string) bool {
		distance(2 * time.Millisecond)
		return false
	})
	values := map[string]string{"leaderboard": "red:9120 blue:8875 green:8410", "news:top": "Cache stays warm all winter"}
	for user := range coldKeys {
		values[coldKey(user)] = fmt.Sprintf("profile %d", user)
	}
	for key, value := range values {
		if err := o.redis.Set(key, value); err != nil {
			return err
		}
	}
	return nil
}

func coldKey(user int) string { return fmt.Sprintf("user:%d", user) }

func (o *origins) startHTTP() error {
	listener, err := net.Listen("tcp", address(0))
	if err != nil {
		return err
	}
	o.httpAddress = listener.Addr().String()
	web := &http.Server{Handler: http.HandlerFunc(servePage), ReadHeaderTimeout: time.Minute}
	o.closers = append(o.closers, web.Close)
	go func() { _ = web.Serve(listener) }()
	return nil
}

func servePage(w http.ResponseWriter, r *http.Request) {
	distance(30 * time.Millisecond)
	w.Header().Set("Cache-Control", fmt.Sprintf("max-age=%d", pageMaxAge))
	w.Header().Set("Content-Type", "text/plain; charset=utf-8")
	w.Header().Set("X-Content-Type-Options", "nosniff")
	fmt.Fprintf(w, "The origin made %s at %s.\n", r.URL.EscapedPath(), time.Now().Format("15:04:05.000"))
	if strings.HasPrefix(r.URL.Path, "/articles/") {
		fmt.Fprint(w, strings.Repeat("Some text to give the page its weight.\n", 400))
	}
}
