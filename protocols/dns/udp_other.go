//go:build !linux

package dns

import "github.com/hearthcache/hearth/protocols/dns/internal/mmsg"

func (l *udpListener) read(socket *mmsg.Socket) { l.readEach(socket) }
