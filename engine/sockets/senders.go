package sockets

import (
	"net/netip"
	"slices"
	"sync/atomic"
)

// Senders says whose PROXY protocol headers a listener believes. It can be changed
// while the listener serves. A nil one believes nobody.
type Senders struct{ lists atomic.Pointer[senderLists] }

type senderLists struct{ must, may []netip.Prefix }

// Set names the peers that must start with a header, and those that may.
func (s *Senders) Set(must, may []netip.Prefix) {
	if len(must)+len(may) == 0 {
		s.lists.Store(nil)
	} else {
		s.lists.Store(&senderLists{must, may})
	}
}

// Any reports whether some peer may send a header.
func (s *Senders) Any() bool { return s != nil && s.lists.Load() != nil }

// Expect reports whether a peer may send a header, and whether it must.
func (s *Senders) Expect(peer netip.Addr) (may, must bool) {
	if s == nil {
		return false, false
	}
	lists := s.lists.Load()
	if lists == nil {
		return false, false
	}
	peer = peer.Unmap().WithZone("")
	holds := func(subnet netip.Prefix) bool { return subnet.Contains(peer) }
	must = slices.ContainsFunc(lists.must, holds)
	return must || slices.ContainsFunc(lists.may, holds), must
}
