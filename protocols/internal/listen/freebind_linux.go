package listen

import "golang.org/x/sys/unix"

// setFreebind uses the IPv4 option, which Linux applies to both families.
func setFreebind(fd uintptr) error {
	return unix.SetsockoptInt(int(fd), unix.IPPROTO_IP, unix.IP_FREEBIND, 1) // a descriptor
}
