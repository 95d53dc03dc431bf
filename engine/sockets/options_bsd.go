//go:build unix && !linux

package sockets

import (
	"errors"

	"golang.org/x/sys/unix"
)

const spreadsDatagrams = false

func setFreebind(uintptr) error { return errors.New("freebind works only on Linux") }

// setShared lets the socket bind beside a wildcard, or as one beside a single address.
func setShared(fd uintptr, on bool) error {
	if !on {
		return nil
	}
	return unix.SetsockoptInt(int(fd), unix.SOL_SOCKET, unix.SO_REUSEADDR, 1)
}

func isShared(uintptr) bool { return false }
