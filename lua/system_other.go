//go:build !linux && !darwin

package lua

import "errors"

func setAccount(int, int) error { return errors.ErrUnsupported }

func fileSystemSize(string) (int64, error) { return 0, errors.ErrUnsupported }
