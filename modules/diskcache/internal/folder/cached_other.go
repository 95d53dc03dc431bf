//go:build !linux

package folder

import "os"

func readCached(*os.File, []byte, int64) bool { return false }
