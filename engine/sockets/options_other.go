//go:build !unix

package sockets

import "errors"

const spreadsDatagrams = false

func setFreebind(uintptr) error { return errors.New("freebind works only on Linux") }

// setShared has nothing to do: Windows lets a wildcard and a single address share a port.
func setShared(uintptr, bool) error { return nil }

func isShared(uintptr) bool { return false }
