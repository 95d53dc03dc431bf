//go:build !linux && !darwin

package std

import "errors"

func setAccount(int, int) error { return errors.ErrUnsupported }
