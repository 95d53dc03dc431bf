package site

import (
	"errors"
	"net"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/hearthcache/hearth/tests/internal/harness"
)

// Fault is how a relay mistreats what passes through it.
type Fault int32

// The faults.
const (
	Healthy  Fault = iota
	Dead           // the port is closed
	Hanging        // replies are held back
	Reset          // a connection is reset in place of a reply
	CutShort       // half a reply arrives
	Garbage        // a reply is replaced by bytes of no protocol
	FaultCount
)

const garbage = "\x00\xff\x01 this is no reply \xfe\r\n\r\n"

// Relay stands in front of a loopback port, on TCP and UDP.
type Relay struct {
	Port   int
	t      testing.TB
	target string
	fault  atomic.Int32

	mu sync.Mutex
	// open holds the sockets to close when the relay dies; it is nil while dead.
	open map[interface{ Close() error }]bool
}

// StartRelay returns a healthy relay.
func StartRelay(t testing.TB, target int) *Relay { return StartRelayAt(t, harness.Port(t), target) }

// StartRelayAt also chooses the relay's own port.
func StartRelayAt(t testing.TB, port, target int) *Relay {
	r := &Relay{t: t, Port: port, target: harness.Addr(target)}
	r.Set(Healthy)
	t.Cleanup(func() { r.Set(Dead) })
	return r
}

// Set changes the fault, for open connections too.
func (r *Relay) Set(fault Fault) {
	r.mu.Lock()
	defer r.mu.Unlock()
	r.fault.Store(int32(fault))
	switch {
	case fault == Dead:
		for socket := range r.open {
			_ = socket.Close()
		}
		r.open = nil
	case r.open == nil:
		var stream net.Listener
		var packets net.PacketConn
		// A child that is being forked may hold the closed sockets for a moment.
		harness.Eventually(r.t, "the relay's port is free", func() bool {
			if stream == nil {
				stream, _ = net.Listen("tcp", harness.Addr(r.Port))
			}
			if packets == nil {
				packets, _ = net.ListenPacket("udp", harness.Addr(r.Port))
			}
			return stream != nil && packets != nil
		})
		r.open = map[interface{ Close() error }]bool{stream: true, packets: true}
		go r.accept(stream)
		go r.receive(packets)
	}
}

// track returns the function that closes the connection.
func (r *Relay) track(conn net.Conn) func() {
	r.mu.Lock()
	defer r.mu.Unlock()
	if r.open == nil {
		_ = conn.Close()
	} else {
		r.open[conn] = true
	}
	return func() {
		r.mu.Lock()
		defer r.mu.Unlock()
		delete(r.open, conn)
		_ = conn.Close()
	}
}

// mistreat returns what to send for a reply, and whether that is all of it.
func (r *Relay) mistreat(reply []byte, first bool) ([]byte, bool) {
	for Fault(r.fault.Load()) == Hanging {
		time.Sleep(10 * time.Millisecond)
	}
	switch fault := Fault(r.fault.Load()); {
	case fault == Healthy:
		return reply, true
	case fault == Garbage && first: // further in, no cache could tell it from a body
		return []byte(garbage), false
	case fault == CutShort:
		return reply[:len(reply)/2], false
	}
	return nil, false
}

func (r *Relay) accept(listener net.Listener) {
	for {
		client, err := listener.Accept()
		if errors.Is(err, net.ErrClosed) {
			return
		} else if err == nil {
			go r.pipe(client.(*net.TCPConn))
		}
	}
}

func (r *Relay) pipe(client *net.TCPConn) {
	defer r.track(client)()
	origin, err := net.Dial("tcp", r.target)
	if err != nil {
		return
	}
	defer r.track(origin)()
	var asked atomic.Bool
	go func() {
		defer origin.Close()
		for buffer := make([]byte, 16<<10); ; {
			n, err := client.Read(buffer)
			asked.Store(true)
			if _, failure := origin.Write(buffer[:n]); err != nil || failure != nil {
				return
			}
		}
	}()
	for buffer := make([]byte, 64<<10); ; {
		n, err := origin.Read(buffer)
		if err != nil {
			return
		}
		reply, whole := r.mistreat(buffer[:n], asked.Swap(false))
		if reply == nil {
			_ = client.SetLinger(0)
		}
		if _, err := client.Write(reply); err != nil || !whole {
			return
		}
	}
}

func (r *Relay) receive(packets net.PacketConn) {
	for {
		buffer := make([]byte, 2048)
		n, client, err := packets.ReadFrom(buffer)
		if err != nil {
			return
		}
		go func() {
			origin, err := net.Dial("udp", r.target)
			if err != nil {
				return
			}
			_ = origin.SetDeadline(time.Now().Add(harness.Patience))
			_, _ = origin.Write(buffer[:n])
			size, err := origin.Read(buffer)
			_ = origin.Close()
			if reply, _ := r.mistreat(buffer[:size], true); err == nil && reply != nil {
				_, _ = packets.WriteTo(reply, client)
			}
		}()
	}
}
