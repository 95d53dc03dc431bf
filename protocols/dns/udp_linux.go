package dns

import (
	"encoding/binary"
	"net/netip"
	"strconv"
	"time"
	"unsafe"

	"golang.org/x/sys/unix"

	"github.com/hearthcache/hearth/protocols/dns/internal/mmsg"
	"github.com/hearthcache/hearth/protocols/dns/policy"
)

const (
	batchSize = mmsg.BatchSize
	// After a batch of busyBatch hits or more, the reader lets the next one grow for
	// gatherTime, as a network card holds back its interrupts. That keeps itself up
	// only from some 40,000 queries a second, where small batches would take a whole core.
	busyBatch  = 4
	gatherTime = 50 * time.Microsecond
)

// slot is the memory of one query and its reply.
type slot struct {
	peer    unix.RawSockaddrInet6 // large enough for IPv4 too
	in, out unix.Iovec
	control [controlRoom]byte
	query   [maxQueryDatagram]byte
	reply   [replyRoom]byte
}

// batch moves many datagrams with one system call each way.
type batch struct {
	listener          *udpListener
	socket            *mmsg.Socket
	exchange          *exchange
	received, replies [batchSize]mmsg.Header
	slots             [batchSize]slot
	segments          segmenter
	// upstream has the queries that the batch's misses send on.
	upstream mmsg.Writer
}

func (l *udpListener) read(socket *mmsg.Socket) {
	raw, err := socket.SyscallConn()
	if err != nil {
		return
	}
	b := &batch{listener: l, socket: socket, exchange: l.server.newExchange(policy.UDP)}
	for i := range b.slots {
		s := &b.slots[i]
		s.in.Base = &s.query[0]
		s.in.SetLen(len(s.query))
		b.received[i].Msghdr = unix.Msghdr{Name: (*byte)(unsafe.Pointer(&s.peer)), Iov: &s.in, Iovlen: 1}
		b.rearm(i)
	}
	_ = raw.Control(b.segments.probe) // if the socket is closed, Read ends at once
	// Staying inside one Read keeps the poller from forgetting an event, so a batch
	// that is not full needs no further call to learn that the socket is empty.
	_ = raw.Read(func(fd uintptr) (done bool) { // it ends with Shutdown's deadline
		for !l.stopping.Load() {
			count, _ := mmsg.Transfer(unix.SYS_RECVMMSG, fd, b.received[:]) // an error is as good as an empty socket
			replies := b.answer(count)
			b.send(fd, b.segments.merge(replies))
			if b.upstream.Flush(); count == batchSize {
				continue
			}
			if count >= busyBatch && len(replies) == count { // no query is left waiting for this core
				gather()
			}
			return false
		}
		return true
	})
}

// gather sleeps past the scheduler, whose timers take a millisecond. The system adds up to 50 µs.
func gather() {
	pause := unix.NsecToTimespec(int64(gatherTime))
	_, _, _ = unix.RawSyscall(unix.SYS_NANOSLEEP, uintptr(unsafe.Pointer(&pause)), 0, 0) // a signal only shortens it
}

// rearm restores the lengths that the kernel overwrites.
func (b *batch) rearm(i int) {
	header := &b.received[i].Msghdr
	header.Namelen = unix.SizeofSockaddrInet6
	if b.listener.wildcard {
		header.Control = &b.slots[i].control[0]
		header.SetControllen(controlRoom)
	}
}

// answer returns the replies that are ready at once.
func (b *batch) answer(count int) []mmsg.Header {
	x, replies := b.exchange, b.replies[:0]
	for i := range count {
		s, header := &b.slots[i], b.received[i].Msghdr
		b.rearm(i)
		control := s.control[:header.Controllen]
		peer := peerAddress(&s.peer)
		if x.query.Server = b.listener.address; len(control) > 0 {
			x.query.Server = netip.AddrPortFrom(reflectControl(control), b.listener.address.Port())
		}
		reply, waits := b.listener.answer(x, peer, s.query[:b.received[i].Length], s.reply[:])
		if waits {
			b.listener.await(b.socket, x, peer, control, &b.upstream)
		} else if reply != nil {
			s.out.Base = &reply[0]
			s.out.SetLen(len(reply))
			header.Iov = &s.out
			replies = append(replies, mmsg.Header{Msghdr: header})
		}
	}
	return replies
}

func (b *batch) send(fd uintptr, replies []mmsg.Header) {
	for len(replies) > 0 {
		sent, errno := mmsg.Transfer(unix.SYS_SENDMMSG, fd, replies)
		if errno != 0 { // the first one is at fault
			b.refused(fd, replies[0].Msghdr, errno)
			sent = 1
		}
		replies = replies[sent:]
	}
}

func (b *batch) refused(fd uintptr, message unix.Msghdr, errno unix.Errno) {
	if message.Iovlen == 1 {
		b.listener.server.stats.unsent.Add(1)
		return
	}
	b.segments.off = b.segments.off || errno == unix.EIO // the device cannot checksum segments
	b.send(fd, split(message))
}

func peerAddress(peer *unix.RawSockaddrInet6) netip.AddrPort {
	port := binary.BigEndian.Uint16((*[2]byte)(unsafe.Pointer(&peer.Port))[:])
	if peer.Family == unix.AF_INET {
		return netip.AddrPortFrom(netip.AddrFrom4((*unix.RawSockaddrInet4)(unsafe.Pointer(peer)).Addr), port)
	}
	address := netip.AddrFrom16(peer.Addr).Unmap() // a socket from systemd may take both families
	if peer.Scope_id != 0 {
		address = address.WithZone(strconv.FormatUint(uint64(peer.Scope_id), 10))
	}
	return netip.AddrPortFrom(address, port)
}

// reflectControl returns the address that was asked, and turns the control
// message that says so into one that answers from there by any interface.
func reflectControl(control []byte) netip.Addr {
	data := unsafe.Pointer(&control[unix.CmsgLen(0)])
	if (*unix.Cmsghdr)(unsafe.Pointer(&control[0])).Level == unix.IPPROTO_IP {
		info := (*unix.Inet4Pktinfo)(data)
		info.Ifindex = 0
		if info.Spec_dst == [4]byte{} { // it waited on a socket from systemd before we asked for this message
			info.Spec_dst = info.Addr
		}
		return netip.AddrFrom4(info.Addr)
	}
	info := (*unix.Inet6Pktinfo)(data)
	address := netip.AddrFrom16(info.Addr).Unmap()
	if !address.IsLinkLocalUnicast() {
		info.Ifindex = 0
	}
	return address
}
