package engine

import (
	"testing"
	"unsafe"
)

// A field more would push every entry into a larger size class, past what it is charged for.
func TestEntryFitsItsSizeClass(t *testing.T) {
	if size := unsafe.Sizeof(Entry{}); size > 128 {
		t.Fatalf("an Entry has %d bytes", size)
	}
}
