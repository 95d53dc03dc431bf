//go:build !linux

package cache

// physicalMemory is a cautious guess.
func physicalMemory() int64 { return 2 << 30 }
