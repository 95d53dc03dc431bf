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
	// queryStride has a gap, or all queries would compete for the same places in the processor's cache.
	queryStride = maxQueryDatagram + 128
	// After a batch of busyBatch hits or more, the reader lets the next one grow for
	// gatherTime, as a network card holds back its interrupts. That keeps itself up
	// only from some 40,000 queries a second, where small batches would take a whole core.
	busyBatch  = 4
	gatherTime = 50 * time.Microsecond
)

// slot is what the kernel is told of one query and its reply.
type slot struct {
	peer    unix.RawSockaddrInet6 // large enough for IPv4 too
	in, out unix.Iovec
	control [controlRoom]byte
}

// batch moves many datagrams with one system call each way.
type batch struct {
	listener          *udpListener
	socket            *mmsg.Socket
	exchange          *exchange
	received, replies [batchSize]mmsg.Header
	slots             [batchSize]slot
	sender            mmsg.Sender
	queries           *[batchSize][queryStride]byte
	// room has a batch's replies side by side, so that they touch few pages.
	room *[batchSize * replyRoom]byte
	// upstream has the queries that the batch's misses send on.
	upstream mmsg.Writer
}

func (l *udpListener) read(socket *mmsg.Socket) {
	raw, err := socket.SyscallConn()
	if err != nil {
		return
	}
	b := &batch{listener: l, socket: socket, exchange: l.server.newExchange(policy.UDP)}
	b.exchange.batched = true
	b.queries, b.room = new([batchSize][queryStride]byte), new([batchSize * replyRoom]byte)
	for i := range b.slots {
		s := &b.slots[i]
		s.in.Base = &b.queries[i][0]
		s.in.SetLen(maxQueryDatagram)
		b.received[i].Msghdr = unix.Msghdr{Name: (*byte)(unsafe.Pointer(&s.peer)), Iov: &s.in, Iovlen: 1}
		b.rearm(i)
	}
	// Staying inside one Read keeps the poller from forgetting an event, so a batch
	// that is not full needs no further call to learn that the socket is empty.
	_ = raw.Read(func(fd uintptr) (done bool) { // it ends with Shutdown's deadline
		for !l.stopping.Load() {
			count, _ := mmsg.Transfer(unix.SYS_RECVMMSG, fd, b.received[:]) // an error is as good as an empty socket
			replies := b.answer(count)
			b.sender.Send(socket, fd, replies)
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
	if count >= busyBatch {
		b.preload(count)
	}
	x, replies, room := b.exchange, b.replies[:0], b.room[:]
	x.followsReply = false
	for i := range count {
		s, header := &b.slots[i], b.received[i].Msghdr
		b.rearm(i)
		control := s.control[:header.Controllen]
		peer := peerAddress(&s.peer)
		if x.query.Server = b.listener.address; len(control) > 0 {
			x.query.Server = netip.AddrPortFrom(reflectControl(control), b.listener.address.Port())
		}
		reply, waits := b.listener.answer(x, peer, b.query(i), room[:replyRoom:replyRoom])
		if waits {
			b.listener.await(b.socket, x, peer, control, &b.upstream)
		} else if reply != nil {
			s.out.Base = &reply[0]
			s.out.SetLen(len(reply))
			header.Iov, room = &s.out, room[min(len(reply), replyRoom):]
			replies = append(replies, mmsg.Header{Msghdr: header})
		}
	}
	return replies
}

func (b *batch) query(i int) []byte { return b.queries[i][:b.received[i].Length] }

// preload has the cache fetch the batch's entries from memory all at once. It guesses that
// the rules will send each query where they sent the last; a wrong guess only wastes a read.
func (b *batch) preload(count int) {
	var room [batchSize]uint64
	x, hashes := b.exchange, room[:0]
	for i := range count {
		if x.query.Parse(b.query(i)) == 0 {
			hashes = append(hashes, x.server.cache.HashBytes(appendKey(x.key[:0], x.question(), x.lastFingerprint)))
		}
	}
	x.server.cache.Preload(hashes)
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
