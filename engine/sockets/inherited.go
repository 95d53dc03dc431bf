package sockets

import (
	"errors"
	"fmt"
	"net"
	"net/netip"
	"os"
	"syscall"
	"time"
)

// inherited is a socket from the service manager. Listeners get copies of the file, so
// that it outlasts them, and clients queue on it while nobody accepts.
type inherited struct {
	file      *os.File
	transport string
	address   netip.AddrPort
	path      string
	claimed   bool
}

func (p *inherited) String() string {
	if p.path != "" {
		return p.path
	}
	return fmt.Sprintf("%s (%s)", p.address, p.transport)
}

// firstRequestTime is for a client that was accepted just before a restart to be heard.
const firstRequestTime = 100 * time.Millisecond

// passedListener holds up the first Close. Front ends go on to hang up on their idle
// connections, and would take the newest for idle, whereas a moment later it would have queued.
type passedListener struct{ net.Listener }

func (l passedListener) Close() error {
	err := l.Listener.Close()
	if err == nil {
		time.Sleep(firstRequestTime)
	}
	return err
}

func (p *inherited) listen() (net.Listener, error) {
	listener, err := net.FileListener(p.file)
	if err != nil {
		return nil, err
	}
	return passedListener{listener}, nil
}

// Inherit takes over a bound socket, which is then used instead of binding its address.
func (t *Table) Inherit(file *os.File) error {
	local, err := localAddress(file)
	if err != nil {
		return fmt.Errorf("the passed socket %s cannot be used: %w", file.Name(), err)
	}
	p := &inherited{file: file, transport: local.Network()}
	switch local := local.(type) {
	case *net.TCPAddr:
		p.address = local.AddrPort()
	case *net.UDPAddr:
		p.address = local.AddrPort()
	default:
		p.path = local.String()
	}
	p.address = netip.AddrPortFrom(p.address.Addr().Unmap(), p.address.Port())
	t.mu.Lock()
	defer t.mu.Unlock()
	t.inherited = append(t.inherited, p)
	if p.path == "" {
		t.add(p.transport, p.address, file, true)
	}
	return nil
}

func localAddress(file *os.File) (net.Addr, error) {
	if listener, err := net.FileListener(file); err == nil {
		defer listener.Close()
		return listener.Addr(), nil
	}
	socket, err := net.FilePacketConn(file)
	if err != nil {
		return nil, err
	}
	defer socket.Close()
	return socket.LocalAddr(), nil
}

// Unclaimed names the inherited sockets that no listener has asked for.
func (t *Table) Unclaimed() (names []string) {
	t.mu.Lock()
	defer t.mu.Unlock()
	for _, p := range t.inherited {
		if !p.claimed {
			names = append(names, p.String())
		}
	}
	return names
}

func (t *Table) claim(transport string, address netip.AddrPort, path string) (found []*inherited) {
	for _, p := range t.inherited {
		if p.transport == transport && p.address == address && p.path == path {
			p.claimed, found = true, append(found, p)
		}
	}
	return found
}

// explain names a cause that is hard to guess: "ListenStream=53" is one socket for both families.
func (t *Table) explain(err error, transport string, address netip.AddrPort) error {
	both := netip.AddrPortFrom(netip.IPv6Unspecified(), address.Port())
	for _, p := range t.inherited {
		if p.transport == transport && p.address == both && address.Addr().Is4() && errors.Is(err, syscall.EADDRINUSE) {
			return fmt.Errorf("the service manager passed %s, which takes IPv4 too: listen on '::' alone, or set BindIPv6Only=ipv6-only", p)
		}
	}
	return err
}
