package hierarchy

import (
	"errors"
	"net"
	"sync/atomic"
	"time"

	"github.com/miekg/dns"
)

// Relay stands at a server's address, in front of its nsd, to count, delay or spoil what passes.
type Relay struct {
	Delay time.Duration
	// Script, if set, is given each reply to change. It returns false to send none.
	Script func(query, reply *dns.Msg, tcp bool) bool

	Queries atomic.Int64
	servers []*dns.Server
}

// Start listens on port 53 of the address.
func (r *Relay) Start(address, origin string) error {
	packets, err := net.ListenPacket("udp", net.JoinHostPort(address, "53"))
	if err != nil {
		return err
	}
	stream, err := net.Listen("tcp", net.JoinHostPort(address, "53"))
	if err != nil {
		return errors.Join(err, packets.Close())
	}
	for _, server := range []*dns.Server{{PacketConn: packets}, {Listener: stream}} {
		started := make(chan struct{})
		server.Handler = dns.HandlerFunc(func(w dns.ResponseWriter, query *dns.Msg) { r.relay(w, query, origin) })
		server.NotifyStartedFunc = func() { close(started) }
		go func() { _ = server.ActivateAndServe() }()
		<-started
		r.servers = append(r.servers, server)
	}
	return nil
}

func (r *Relay) relay(w dns.ResponseWriter, query *dns.Msg, origin string) {
	r.Queries.Add(1)
	time.Sleep(r.Delay)
	network := w.LocalAddr().Network()
	packed, err := exchange(network, origin, query)
	var reply dns.Msg
	if err != nil || reply.Unpack(packed) != nil {
		return
	}
	switch before := reply.String(); {
	case r.Script != nil && !r.Script(query, &reply, network == "tcp"):
	case reply.String() == before: // the library would alter some records
		_, _ = w.Write(packed)
	default:
		reply.Compress = true
		_ = w.WriteMsg(&reply)
	}
}

func exchange(network, origin string, query *dns.Msg) ([]byte, error) {
	const patience = 10 * time.Second
	conn, err := dns.DialTimeout(network, origin, patience)
	if err != nil {
		return nil, err
	}
	defer conn.Close()
	conn.UDPSize = dns.DefaultMsgSize
	if err := errors.Join(conn.SetDeadline(time.Now().Add(patience)), conn.WriteMsg(query)); err != nil {
		return nil, err
	}
	return conn.ReadMsgHeader(nil)
}

// Stop frees the addresses.
func (r *Relay) Stop() {
	for _, server := range r.servers {
		_ = server.Shutdown()
	}
}
