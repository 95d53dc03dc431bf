//go:build !linux

package lua

// physicalMemory is a cautious guess.
func physicalMemory() int64 { return 2 << 30 }
