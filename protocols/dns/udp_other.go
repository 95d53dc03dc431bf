//go:build !linux

package dns

import "net"

// socketSharing: only Linux spreads datagrams over the sockets of one port.
func socketSharing() (sockets int, share func(fd uintptr) error) { return 1, nil }

func (l *udpListener) read(socket *net.UDPConn) { l.readEach(socket) }
