//go:build !linux

package listen

import "errors"

func setFreebind(uintptr) error { return errors.New("freebind works only on Linux") }
