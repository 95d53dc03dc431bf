//go:build !linux

package dns

import "github.com/hearthcache/hearth/protocols/dns/internal/mmsg"

// socketSharing: only Linux spreads datagrams over the sockets of one port.
func socketSharing() (sockets int, share func(fd uintptr) error) { return 1, nil }

func (l *udpListener) read(socket *mmsg.Socket) { l.readEach(socket) }
