package dns

import (
	"unsafe"

	"golang.org/x/sys/unix"

	"github.com/hearthcache/hearth/protocols/dns/internal/mmsg"
)

// maxSegment is a size that fits every path's MTU, since the kernel does not fragment segments.
const maxSegment = 1232

// segmenter sends a batch's replies of one size for one client as one message,
// which the kernel or the network card cuts into datagrams (UDP_SEGMENT). A
// forwarder's replies then take one trip through the network stack, not one each.
type segmenter struct {
	// off is set where the kernel, or the way to some client, cannot do that.
	off      bool
	messages [batchSize]mmsg.Header
	vectors  [batchSize]unix.Iovec
	controls [batchSize]segmentControl
}

// segmentControl is the size of the segments, then the reply's own control message if it has one.
type segmentControl struct {
	header unix.Cmsghdr
	size   uint16
	_      [unsafe.Sizeof(uintptr(0)) - 2]byte
	rest   [controlRoom]byte
}

// probe must come first: a kernel without the option would send the segments as one datagram.
func (g *segmenter) probe(fd uintptr) {
	_, err := unix.GetsockoptInt(int(fd), unix.IPPROTO_UDP, unix.UDP_SEGMENT)
	g.off = err != nil
}

// merge returns messages that carry the same datagrams as replies, valid until the next call.
func (g *segmenter) merge(replies []mmsg.Header) []mmsg.Header {
	if g.off || len(replies) < 2 {
		return replies
	}
	var taken [batchSize]bool
	messages, vectors := g.messages[:0], g.vectors[:0]
	for i := range replies {
		if taken[i] {
			continue
		}
		header, start := replies[i].Msghdr, len(vectors)
		vectors = append(vectors, *header.Iov)
		for j := i + 1; j < len(replies) && header.Iov.Len <= maxSegment; j++ {
			if other := &replies[j].Msghdr; !taken[j] && other.Iov.Len == header.Iov.Len && samePath(&header, other) {
				taken[j], vectors = true, append(vectors, *other.Iov)
			}
		}
		if count := len(vectors) - start; count > 1 {
			g.controls[i].attach(&header)
			header.Iov = &vectors[start]
			header.SetIovlen(count)
		}
		messages = append(messages, mmsg.Header{Msghdr: header})
	}
	return messages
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

// split undoes the merging of a message that the kernel has refused.
func split(merged unix.Msghdr) (messages []mmsg.Header) {
	control := (*segmentControl)(unsafe.Pointer(merged.Control))
	vectors := unsafe.Slice(merged.Iov, merged.Iovlen)
	for i := range vectors {
		header := merged
		header.Iov, header.Iovlen, header.Control = &vectors[i], 1, &control.rest[0]
		header.SetControllen(int(merged.Controllen) - unix.CmsgSpace(2))
		messages = append(messages, mmsg.Header{Msghdr: header})
	}
	return messages
}
