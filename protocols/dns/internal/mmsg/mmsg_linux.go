package mmsg

import (
	"encoding/binary"
	"os"
	"sync"
	"unsafe"

	"golang.org/x/sys/unix"
)

// Header is the kernel's struct mmsghdr.
type Header struct {
	unix.Msghdr
	Length uint32
}

// Transfer calls recvmmsg or sendmmsg. It never blocks, so the scheduler need not hear of it.
func Transfer(call, fd uintptr, messages []Header) (int, unix.Errno) {
	for {
		n, _, errno := unix.RawSyscall6(call, fd, uintptr(unsafe.Pointer(&messages[0])), uintptr(len(messages)), unix.MSG_DONTWAIT, 0, 0)
		if errno == 0 {
			return int(n), 0
		}
		if errno != unix.EINTR {
			return 0, errno
		}
	}
}

type systemWriter struct {
	headers [BatchSize]Header
	vectors [BatchSize]unix.Iovec
	peers   [BatchSize]unix.RawSockaddrInet6 // large enough for IPv4 too
	sender  Sender
}

// send makes one call for each socket. It takes the socket out of each datagram that it has dealt with.
func (w *systemWriter) send(datagrams []datagram) {
	for first := range datagrams {
		socket, count := datagrams[first].socket, 0
		for i := first; socket != nil && i < len(datagrams) && count < BatchSize; i++ {
			switch d := &datagrams[i]; {
			case d.socket != socket:
			case d.to.Addr().Zone() != "": // the library knows the numbers of interfaces
				d.socket = nil
				socket.Send(d.payload, d.control, d.to)
			default:
				w.prepare(count, d)
				d.socket, count = nil, count+1
			}
		}
		if count > 0 {
			w.transfer(socket, count)
		}
	}
}

func (w *systemWriter) prepare(i int, d *datagram) {
	w.vectors[i].Base = unsafe.SliceData(d.payload)
	w.vectors[i].SetLen(len(d.payload))
	header, peer := &w.headers[i], &w.peers[i]
	header.Msghdr = unix.Msghdr{Iov: &w.vectors[i], Iovlen: 1}
	if len(d.control) > 0 {
		header.Control = &d.control[0]
		header.SetControllen(len(d.control))
	}
	if !d.to.IsValid() {
		return
	}
	if address := d.to.Addr(); address.Is4() { // Linux takes this form on a dual-stack socket too
		*(*unix.RawSockaddrInet4)(unsafe.Pointer(peer)) = unix.RawSockaddrInet4{Family: unix.AF_INET, Addr: address.As4()}
	} else {
		*peer = unix.RawSockaddrInet6{Family: unix.AF_INET6, Addr: address.As16()}
	}
	binary.BigEndian.PutUint16((*[2]byte)(unsafe.Pointer(&peer.Port))[:], d.to.Port())
	header.Name, header.Namelen = (*byte)(unsafe.Pointer(peer)), unix.SizeofSockaddrInet6
}

func (w *systemWriter) transfer(socket *Socket, count int) {
	if err := socket.raw.Control(func(fd uintptr) { w.sender.Send(socket, fd, w.headers[:count]) }); err != nil {
		for range count {
			socket.refused(err)
		}
	}
}

// reader is the memory of one call of recvmmsg.
type reader struct {
	headers   [BatchSize]Header
	vectors   [BatchSize]unix.Iovec
	datagrams [BatchSize][]byte
	// The gap keeps the buffers from competing for the same places in the processor's cache.
	buffers [BatchSize][MaxDatagram + 192]byte
}

// readers are held only while datagrams are read, so that a socket that waits costs little.
var readers = sync.Pool{New: func() any {
	r := &reader{}
	for i := range r.headers {
		r.vectors[i].Base = &r.buffers[i][0]
		r.vectors[i].SetLen(MaxDatagram)
		r.headers[i].Msghdr = unix.Msghdr{Iov: &r.vectors[i], Iovlen: 1}
	}
	return r
}}

// Receive gives the datagrams of a connected socket to visit, in batches, until
// visit returns false or reading fails. They are valid only during the call,
// which must not close the socket.
func (s *Socket) Receive(visit func(datagrams [][]byte) bool) (failure error) {
	// Staying inside one Read keeps the poller from forgetting an event, so a batch
	// that is not full needs no further call to learn that the socket is empty.
	// After a full one, a new Read tries at once and also notices the deadline.
	more := true
	read := func(fd uintptr) (done bool) {
		r := readers.Get().(*reader)
		defer readers.Put(r)
		count, errno := Transfer(unix.SYS_RECVMMSG, fd, r.headers[:])
		for i := range count {
			r.datagrams[i] = r.buffers[i][:r.headers[i].Length]
		}
		if errno != 0 && errno != unix.EAGAIN {
			more, failure = false, os.NewSyscallError("recvmmsg", errno)
		} else if count > 0 {
			more = visit(r.datagrams[:count])
		}
		return !more || count == BatchSize
	}
	for more {
		if err := s.raw.Read(read); err != nil {
			return err
		}
	}
	return failure
}
