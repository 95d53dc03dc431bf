package sockets

import "golang.org/x/sys/unix"

// spreadsDatagrams is whether the system spreads clients over the UDP sockets of one address.
const spreadsDatagrams = true

// setFreebind uses the IPv4 option, which Linux applies to both families.
func setFreebind(fd uintptr) error {
	return unix.SetsockoptInt(int(fd), unix.IPPROTO_IP, unix.IP_FREEBIND, 1)
}

// setShared lets other sockets of this user bind the port, if they ask for that too.
func setShared(fd uintptr, on bool) error {
	value := 0
	if on {
		value = 1
	}
	return unix.SetsockoptInt(int(fd), unix.SOL_SOCKET, unix.SO_REUSEPORT, value)
}

// isShared reports what setShared last set.
func isShared(fd uintptr) bool {
	value, _ := unix.GetsockoptInt(int(fd), unix.SOL_SOCKET, unix.SO_REUSEPORT) // a closed socket shares nothing
	return value != 0
}
