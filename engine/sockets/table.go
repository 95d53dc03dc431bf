// Package sockets binds and accepts for every front end. It lets a wildcard and
// single addresses share a port, and uses the sockets that a service manager passed.
package sockets

import (
	"context"
	"errors"
	"io/fs"
	"net"
	"net/netip"
	"os"
	"slices"
	"sync"
	"syscall"
	"time"
)

// Table knows the sockets of one server. The zero value is ready for use.
type Table struct {
	mu        sync.Mutex
	bound     []bound
	inherited []*inherited
}

// bound is a socket that the table has handed out. It may have been closed since.
type bound struct {
	transport string
	address   netip.AddrPort
	raw       syscall.RawConn
}

// TCP listens on an address. With freebind, the machine need not have it yet.
func (t *Table) TCP(address netip.AddrPort, freebind bool) (net.Listener, error) {
	t.mu.Lock()
	defer t.mu.Unlock()
	if passed := t.claim("tcp", address, ""); len(passed) > 0 {
		return passed[0].listen()
	}
	neighbours, restore := t.makeRoom("tcp", address)
	defer restore()
	listener, err := config(freebind, neighbours).Listen(context.Background(), network("tcp", address), address.String())
	if err != nil {
		return nil, t.explain(err, "tcp", address)
	}
	t.add("tcp", address, listener.(*net.TCPListener), false)
	return listener, nil
}

// UDP binds up to most sockets to an address, over which the system spreads clients.
// It returns one where that cannot be done, and all those passed if there are any.
func (t *Table) UDP(address netip.AddrPort, freebind bool, most int) (sockets []*net.UDPConn, err error) {
	t.mu.Lock()
	defer t.mu.Unlock()
	defer func() {
		if err != nil {
			for _, socket := range sockets {
				_ = socket.Close()
			}
			sockets = nil
		}
	}()
	if passed := t.claim("udp", address, ""); len(passed) > 0 {
		for _, p := range passed {
			socket, err := net.FilePacketConn(p.file)
			if err != nil {
				return sockets, err
			}
			sockets = append(sockets, socket.(*net.UDPConn))
		}
		return sockets, nil
	}
	neighbours, restore := t.makeRoom("udp", address)
	defer restore()
	if !spreadsDatagrams {
		most = 1
	}
	bind := func(shared bool) (net.PacketConn, error) {
		return config(freebind, shared).ListenPacket(context.Background(), network("udp", address), address.String())
	}
	// A shared socket would bind beside another program's without complaint.
	if most > 1 && !neighbours {
		trial, err := bind(false)
		if err != nil {
			return nil, t.explain(err, "udp", address)
		}
		address = netip.AddrPortFrom(address.Addr(), trial.LocalAddr().(*net.UDPAddr).AddrPort().Port())
		_ = trial.Close()
	}
	for range most {
		socket, err := bind(most > 1 || neighbours)
		if err != nil {
			return sockets, t.explain(err, "udp", address)
		}
		sockets = append(sockets, socket.(*net.UDPConn))
		t.add("udp", address, socket.(*net.UDPConn), most > 1)
	}
	return sockets, nil
}

// Unix listens on a path. It replaces a socket that a killed process left behind.
func (t *Table) Unix(path string) (net.Listener, error) {
	t.mu.Lock()
	defer t.mu.Unlock()
	if passed := t.claim("unix", netip.AddrPort{}, path); len(passed) > 0 {
		return passed[0].listen()
	}
	if info, err := os.Lstat(path); err == nil && info.Mode().Type() == fs.ModeSocket {
		dialer := net.Dialer{Timeout: time.Second}
		if conn, err := dialer.DialContext(context.Background(), "unix", path); err == nil {
			_ = conn.Close()
		} else if errors.Is(err, syscall.ECONNREFUSED) {
			_ = os.Remove(path) // if this fails, so does the bind, with a clearer error
		}
	}
	return new(net.ListenConfig).Listen(context.Background(), "unix", path)
}

// network names the family, so that the IPv4 and IPv6 wildcards can be bound side by side.
func network(transport string, address netip.AddrPort) string {
	if address.Addr().Is4() {
		return transport + "4"
	}
	return transport + "6"
}

func config(freebind, shared bool) *net.ListenConfig {
	return &net.ListenConfig{Control: func(_, _ string, raw syscall.RawConn) error {
		var failure error
		err := raw.Control(func(fd uintptr) {
			if freebind {
				failure = setFreebind(fd)
			}
			if failure == nil && shared {
				failure = setShared(fd, true)
			}
		})
		return errors.Join(err, failure)
	}}
}

// add notes a socket. Unless it is one of several, other programs are kept from joining it.
func (t *Table) add(transport string, address netip.AddrPort, socket syscall.Conn, oneOfSeveral bool) {
	raw, err := socket.SyscallConn()
	if err != nil {
		return
	}
	if !oneOfSeveral {
		_ = raw.Control(unshare)
	}
	t.bound = append(t.bound, bound{transport, address, raw})
}

func unshare(fd uintptr) { _ = setShared(fd, false) } // the socket works either way

// makeRoom shares, until restore, the port of our own sockets that overlap address: a wildcard,
// or the single addresses under one. The system then gives each client to the closest match.
// A socket on the very address is left alone, so that binding it twice still fails.
func (t *Table) makeRoom(transport string, address netip.AddrPort) (found bool, restore func()) {
	t.bound = slices.DeleteFunc(t.bound, func(b bound) bool { return b.raw.Control(func(uintptr) {}) != nil })
	var opened []syscall.RawConn
	var taken bool
	for _, b := range t.bound {
		ours, wanted := b.address.Addr(), address.Addr()
		switch {
		case b.transport != transport || b.address.Port() != address.Port() || ours.Is4() != wanted.Is4() || address.Port() == 0:
		case ours == wanted:
			taken = true
		case ours.IsUnspecified() || wanted.IsUnspecified():
			found = true
			_ = b.raw.Control(func(fd uintptr) {
				if !isShared(fd) && setShared(fd, true) == nil {
					opened = append(opened, b.raw)
				}
			})
		}
	}
	return found && !taken, func() {
		for _, raw := range opened {
			_ = raw.Control(unshare)
		}
	}
}
