package dns

import (
	"context"
	"errors"
	"net"
	"net/netip"
	"runtime"
	"sync"
	"sync/atomic"
	"time"

	"golang.org/x/net/ipv4"
	"golang.org/x/net/ipv6"

	"github.com/hearthcache/hearth/engine"
	"github.com/hearthcache/hearth/engine/sockets"
	"github.com/hearthcache/hearth/protocols/dns/internal/mmsg"
	"github.com/hearthcache/hearth/protocols/dns/policy"
	"github.com/hearthcache/hearth/protocols/internal/listen"
)

const (
	// maxQueryDatagram is far more than any real query needs; a longer one is cut, and so malformed.
	maxQueryDatagram = 2048
	// replyRoom is the size of a reader's buffers. Larger replies are built in new ones.
	replyRoom = 4096
	// controlRoom holds the control message that says which address was asked.
	controlRoom = mmsg.ControlRoom
	// socketBuffer rides out bursts, as far as the system allows it.
	socketBuffer    = 4 << 20
	maxSpareWaiters = 256
	// Each core gets a socket, up to maxSockets.
	maxSockets = 32
	// One spare waiter leaves each dismissalInterval, so none stay once a burst is over.
	dismissalInterval = 20 * time.Millisecond
)

// udpListener serves one address on one or more sockets.
type udpListener struct {
	server  *Server
	address netip.AddrPort
	// wildcard sockets must be told which address to answer from.
	wildcard bool
	sockets  []*mmsg.Socket
	proxies  *sockets.Senders

	stopping atomic.Bool
	readers  sync.WaitGroup
	// work counts the queries that wait, and their goroutines. The spare ones take tasks.
	work       sync.WaitGroup
	tasks      chan func()
	spare      semaphore
	dismissals *time.Ticker
	waiting    context.Context
	abort      context.CancelFunc
}

func (s *Server) listenUDP(endpoint engine.Endpoint) (*udpListener, error) {
	l := &udpListener{server: s, address: endpoint.Address, proxies: endpoint.Proxies, wildcard: endpoint.Address.Addr().IsUnspecified(), tasks: make(chan func())}
	count := min(runtime.GOMAXPROCS(0), maxSockets)
	if s.portableUDP {
		count = 1
	}
	bound, err := listen.Packets(endpoint, count)
	if err != nil {
		return nil, err
	}
	for _, socket := range bound {
		prepareUDP(socket, endpoint.Address.Addr())
		l.sockets = append(l.sockets, mmsg.NewSocket(socket, func(error) { s.stats.unsent.Add(1) }))
	}
	l.dismissals = time.NewTicker(dismissalInterval)
	l.waiting, l.abort = context.WithCancel(s.lifetime)
	return l, nil
}

func prepareUDP(socket *net.UDPConn, address netip.Addr) {
	_, _ = socket.SetReadBuffer(socketBuffer), socket.SetWriteBuffer(socketBuffer) // the defaults work too
	// Where the system cannot tell the address, as on Windows, it chooses one.
	if address.IsUnspecified() && address.Is4() {
		_ = ipv4.NewPacketConn(socket).SetControlMessage(ipv4.FlagDst, true)
	} else if address.IsUnspecified() {
		_ = ipv6.NewPacketConn(socket).SetControlMessage(ipv6.FlagDst, true)
	}
}

// Serve implements engine.Listener.
func (l *udpListener) Serve() {
	for _, socket := range l.sockets {
		l.readers.Go(func() {
			if l.server.portableUDP {
				l.readEach(socket)
			} else {
				l.read(socket)
			}
		})
	}
}

// Shutdown implements engine.Listener. The sockets stay open to send what is still due.
func (l *udpListener) Shutdown(ctx context.Context) {
	l.stopping.Store(true)
	for _, socket := range l.sockets {
		_ = socket.SetReadDeadline(time.Unix(0, 1))
	}
	l.readers.Wait()
	close(l.tasks)
	drain(ctx, &l.work, l.abort)
	l.abort()
	l.dismissals.Stop()
	l.close()
}

func (l *udpListener) close() {
	for _, socket := range l.sockets {
		_ = socket.Close()
	}
}

// readEach is the portable reader: one system call for each datagram.
func (l *udpListener) readEach(socket *mmsg.Socket) {
	x := l.server.newExchange(policy.UDP)
	message, buffer, received := make([]byte, maxQueryDatagram), make([]byte, replyRoom), make([]byte, controlRoom)
	var upstream mmsg.Writer
	for !l.stopping.Load() {
		n, controlLength, _, client, err := socket.ReadMsgUDPAddrPort(message, received)
		if errors.Is(err, net.ErrClosed) {
			return
		}
		if err != nil { // Windows reports here that an earlier reply bounced
			continue
		}
		var control []byte
		if x.query.Server = l.address; l.wildcard {
			x.query.Server, control = l.answerFrom(received[:controlLength])
		}
		if reply, waits := l.answer(x, netip.AddrPortFrom(client.Addr().Unmap(), client.Port()), message[:n], buffer); waits {
			l.await(socket, x, client, control, &upstream)
			upstream.Flush()
		} else if reply != nil {
			socket.Send(reply, control, client)
		}
	}
}

// answer takes a datagram from peer, which is the client or else a proxy that names the client.
func (l *udpListener) answer(x *exchange, peer netip.AddrPort, message, buffer []byte) (reply []byte, waits bool) {
	if x.query.Client = peer; l.proxies.Any() {
		payload, named, ok := listen.Datagram(l.proxies, peer.Addr(), message)
		if !ok {
			l.server.stats.ignored.Add(1)
			return nil, false
		}
		if message = payload; named.Client.IsValid() {
			x.query.Client, x.query.Server = named.Client, named.Server
		}
	}
	return x.answer(message, buffer)
}

// answerFrom returns the address that was asked, and the control message that answers from it.
func (l *udpListener) answerFrom(received []byte) (asked netip.AddrPort, control []byte) {
	var four ipv4.ControlMessage
	var six ipv6.ControlMessage
	var address netip.Addr
	switch {
	case l.address.Addr().Is4() && four.Parse(received) == nil && four.Dst != nil:
		address, _ = netip.AddrFromSlice(four.Dst)
		control = (&ipv4.ControlMessage{Src: four.Dst}).Marshal()
	case l.address.Addr().Is6() && six.Parse(received) == nil && six.Dst != nil:
		address, _ = netip.AddrFromSlice(six.Dst)
		control = (&ipv6.ControlMessage{Src: six.Dst}).Marshal()
	default:
		return l.address, nil
	}
	return netip.AddrPortFrom(address.Unmap(), l.address.Port()), control
}

// run gives a reader's task a goroutine.
func (l *udpListener) run(task func()) {
	select {
	case l.tasks <- task:
	default:
		l.work.Go(func() { l.perform(task) })
	}
}

// perform stays for further tasks, which saves growing a new stack for each.
func (l *udpListener) perform(task func()) {
	for task != nil {
		if task(); !l.spare.acquire(maxSpareWaiters) {
			return
		}
		select {
		case task = <-l.tasks:
		case <-l.dismissals.C:
			task = nil
		}
		l.spare.release()
	}
}
