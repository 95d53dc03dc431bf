//go:build !linux && !darwin

package cache

import "errors"

func fileSystemSize(string) (int64, error) { return 0, errors.ErrUnsupported }
