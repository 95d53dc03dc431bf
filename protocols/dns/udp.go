package dns

import (
	"context"
	"errors"
	"net"
	"net/netip"
	"sync"
	"sync/atomic"
	"time"

	"golang.org/x/net/ipv4"
	"golang.org/x/net/ipv6"

	"github.com/hearthcache/hearth/engine"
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
	controlRoom = 64
	// socketBuffer rides out bursts, as far as the system allows it.
	socketBuffer    = 4 << 20
	maxSpareWaiters = 256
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
	l := &udpListener{server: s, address: endpoint.Address, wildcard: endpoint.Address.Addr().IsUnspecified(), tasks: make(chan func())}
	count, share := socketSharing()
	if s.portableUDP {
		count, share = 1, nil
	}
	// A shared socket would bind beside another program's without complaint.
	if ours := s.udpPorts.add(endpoint.Address.Port(), 1) > 1; share != nil && !ours {
		trial, err := bindUDP(endpoint, nil)
		if err != nil {
			l.close()
			return nil, err
		}
		_ = trial.Close()
	}
	for range count {
		socket, err := bindUDP(endpoint, share)
		if err != nil {
			l.close()
			return nil, err
		}
		l.sockets = append(l.sockets, mmsg.NewSocket(socket, func(error) { s.stats.unsent.Add(1) }))
	}
	l.dismissals = time.NewTicker(dismissalInterval)
	l.waiting, l.abort = context.WithCancel(s.lifetime)
	return l, nil
}

func bindUDP(endpoint engine.Endpoint, prepare func(fd uintptr) error) (*net.UDPConn, error) {
	conn, err := listen.Config(endpoint, prepare).ListenPacket(context.Background(), listen.Network("udp", endpoint), endpoint.String())
	if err != nil {
		return nil, err
	}
	socket := conn.(*net.UDPConn)
	_, _ = socket.SetReadBuffer(socketBuffer), socket.SetWriteBuffer(socketBuffer) // the defaults work too
	// Where the system cannot tell the address, as on Windows, it chooses one.
	if address := endpoint.Address.Addr(); address.IsUnspecified() && address.Is4() {
		_ = ipv4.NewPacketConn(socket).SetControlMessage(ipv4.FlagDst, true)
	} else if address.IsUnspecified() {
		_ = ipv6.NewPacketConn(socket).SetControlMessage(ipv6.FlagDst, true)
	}
	return socket, nil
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
	l.server.udpPorts.add(l.address.Port(), -1)
}

// readEach is the portable reader: one system call for each datagram.
func (l *udpListener) readEach(socket *mmsg.Socket) {
	x := l.server.newExchange(policy.UDP)
	x.query.Server = l.address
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
		if l.wildcard {
			x.query.Server, control = l.answerFrom(received[:controlLength])
		}
		x.query.Client = netip.AddrPortFrom(client.Addr().Unmap(), client.Port())
		if reply, waits := x.answer(message[:n], buffer); waits {
			l.await(socket, x, control, &upstream)
			upstream.Flush()
		} else if reply != nil {
			socket.Send(reply, control, client)
		}
	}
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

// portCounts knows how many of our UDP listeners hold each port.
type portCounts struct {
	mu     sync.Mutex
	counts map[uint16]int
}

func (p *portCounts) add(port uint16, change int) int {
	p.mu.Lock()
	defer p.mu.Unlock()
	if p.counts == nil {
		p.counts = map[uint16]int{}
	}
	p.counts[port] += change
	return p.counts[port]
}
