//go:build !linux

package folder

import (
	"os"
	"sync"
)

// pageCache has nothing on a system that cannot read without waiting.
type pageCache struct{}

func newPageCache(*os.File, *sync.Pool) pageCache { return pageCache{} }

func (pageCache) read([]byte, int64) bool { return false }

func (pageCache) has(_, _ int64) (whole, known bool) { return false, true }
