package mmsg

import (
	"os"
	"slices"
	"unsafe"

	"golang.org/x/sys/unix"
)

const (
	// maxSegment is a size that fits every path's MTU, since the kernel does not fragment segments.
	maxSegment = 1232
	// maxSegments of that size fit in the largest datagram.
	maxSegments = 48
	// pathSlots is the size of the table that finds a batch's datagrams for one peer.
	pathSlots = 256
)

// What is known of a socket's UDP_SEGMENT.
const (
	segmentsUntried = iota
	segmentsWork
	segmentsFail
)

// Sender sends a batch with one system call. Datagrams for one peer go as one message, which
// the kernel or the network card cuts up (UDP_SEGMENT), so that they share a trip through the
// network stack. Those in a message must have one size, but the last may be shorter.
// A Sender belongs to one goroutine, and its zero value is ready.
type Sender struct {
	messages [BatchSize]Header
	vectors  [BatchSize]unix.Iovec
	controls [BatchSize]segmentControl
}

// segmentControl is the size of the segments, then the datagrams' own control message if they have one.
type segmentControl struct {
	header unix.Cmsghdr
	size   uint16
	_      [unsafe.Sizeof(uintptr(0)) - 2]byte
	rest   [ControlRoom]byte
}

// Send sends up to BatchSize datagrams of one vector each, in any order. fd is the socket's.
func (s *Sender) Send(socket *Socket, fd uintptr, datagrams []Header) {
	if len(datagrams) > 1 && socket.takesSegments(fd) {
		datagrams = s.merge(datagrams)
	}
	socket.transmit(fd, datagrams)
}

// takesSegments must be asked: a kernel without the option would send the segments as one datagram.
func (s *Socket) takesSegments(fd uintptr) bool {
	if s.segments.Load() == segmentsUntried {
		found := uint32(segmentsWork)
		if _, err := unix.GetsockoptInt(int(fd), unix.IPPROTO_UDP, unix.UDP_SEGMENT); err != nil {
			found = segmentsFail
		}
		s.segments.CompareAndSwap(segmentsUntried, found)
	}
	return s.segments.Load() == segmentsWork
}

func (s *Socket) transmit(fd uintptr, messages []Header) {
	for len(messages) > 0 {
		sent, errno := Transfer(unix.SYS_SENDMMSG, fd, messages)
		if errno != 0 { // the first one is at fault
			s.retry(fd, messages[0].Msghdr, errno)
			sent = 1
		}
		messages = messages[sent:]
	}
}

// retry sends one by one what the kernel would not take as segments. Any other error is
// reported, since the bounce of an earlier datagram comes only once.
func (s *Socket) retry(fd uintptr, message unix.Msghdr, errno unix.Errno) {
	if message.Iovlen == 1 || errno != unix.EIO && errno != unix.EINVAL && errno != unix.EMSGSIZE {
		for range message.Iovlen {
			s.refused(os.NewSyscallError("sendmmsg", errno))
		}
		return
	}
	if errno == unix.EIO { // the device cannot checksum segments
		s.segments.Store(segmentsFail)
	}
	s.transmit(fd, split(message))
}

// merge returns messages that carry the same datagrams, valid until the next call.
func (s *Sender) merge(datagrams []Header) []Header {
	// Datagrams whose ports share a slot are chained. Both tables hold an index plus one.
	var first [pathSlots]uint8
	var next [BatchSize]uint8
	for i := range datagrams {
		slot := &first[pathSlot(&datagrams[i].Msghdr)]
		next[i], *slot = *slot, uint8(i+1)
	}
	var taken [BatchSize]bool
	var room [BatchSize]unix.Iovec
	messages, vectors := s.messages[:0], s.vectors[:0]
	for i := range datagrams {
		if taken[i] {
			continue
		}
		header, path := &datagrams[i].Msghdr, room[:0]
		for link := first[pathSlot(header)]; link != 0; link = next[link-1] {
			if other := &datagrams[link-1].Msghdr; other == header || !taken[link-1] && samePath(header, other) {
				taken[link-1], path = true, append(path, *other.Iov)
			}
		}
		if len(path) == 1 {
			messages = append(messages, datagrams[i])
			continue
		}
		slices.SortFunc(path, func(a, b unix.Iovec) int { return int(b.Len) - int(a.Len) })
		vectors = append(vectors, path...)
		messages = s.appendMessages(messages, *header, vectors[len(vectors)-len(path):])
	}
	return messages
}

// appendMessages appends the messages for one peer's datagrams, which come longest first.
func (s *Sender) appendMessages(messages []Header, path unix.Msghdr, vectors []unix.Iovec) []Header {
	for len(vectors) > 0 {
		size, count := vectors[0].Len, 1
		for size <= maxSegment && count < min(len(vectors), maxSegments) && vectors[count-1].Len == size && vectors[count].Len > 0 {
			count++
		}
		header := path
		header.Iov, vectors = &vectors[0], vectors[count:]
		if header.SetIovlen(count); count > 1 {
			s.controls[len(messages)].attach(&header)
		}
		messages = append(messages, Header{Msghdr: header})
	}
	return messages
}

// pathSlot hashes the port, which has the same place in the addresses of both families.
func pathSlot(header *unix.Msghdr) uint8 {
	if header.Name == nil {
		return 0
	}
	port := (*unix.RawSockaddrInet4)(unsafe.Pointer(header.Name)).Port
	return uint8(port>>8 ^ port)
}

func samePath(a, b *unix.Msghdr) bool {
	return string(unsafe.Slice(a.Name, a.Namelen)) == string(unsafe.Slice(b.Name, b.Namelen)) &&
		string(unsafe.Slice(a.Control, a.Controllen)) == string(unsafe.Slice(b.Control, b.Controllen))
}

func (c *segmentControl) attach(header *unix.Msghdr) {
	c.header.Level, c.header.Type, c.size = unix.IPPROTO_UDP, unix.UDP_SEGMENT, uint16(header.Iov.Len)
	c.header.SetLen(unix.CmsgLen(2))
	length := unix.CmsgSpace(2) + copy(c.rest[:], unsafe.Slice(header.Control, header.Controllen))
	header.Control = (*byte)(unsafe.Pointer(c))
	header.SetControllen(length)
}

// split undoes the merging of a message.
func split(merged unix.Msghdr) (messages []Header) {
	control := (*segmentControl)(unsafe.Pointer(merged.Control))
	vectors := unsafe.Slice(merged.Iov, merged.Iovlen)
	for i := range vectors {
		header := merged
		header.Iov, header.Iovlen, header.Control = &vectors[i], 1, &control.rest[0]
		header.SetControllen(int(merged.Controllen) - unix.CmsgSpace(2))
		messages = append(messages, Header{Msghdr: header})
	}
	return messages
}
