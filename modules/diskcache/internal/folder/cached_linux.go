package folder

import (
	"os"
	"sync"
	"syscall"

	"golang.org/x/sys/unix"
)

// pageCache reads what the system has of a file in memory.
type pageCache struct {
	raw syscall.RawConn
	// calls has the *cachedRead that are not in use. The files of a folder share it.
	calls *sync.Pool
}

func newPageCache(file *os.File, calls *sync.Pool) pageCache {
	raw, _ := file.SyscallConn() // fails only for a nil file
	// A read that notes its time can wait for the file system's journal. Only the file's owner may turn that off.
	_ = raw.Control(func(fd uintptr) { _, _ = unix.FcntlInt(fd, unix.F_SETFL, unix.O_NOATIME) })
	return pageCache{raw, calls}
}

// cachedRead has the arguments and the result of a call, so that a read allocates nothing.
type cachedRead struct {
	data   [1][]byte
	offset int64
	whole  bool
	call   func(fd uintptr)
}

func (r *cachedRead) run(fd uintptr) {
	n, err := unix.Preadv2(int(fd), r.data[:], r.offset, unix.RWF_NOWAIT)
	r.whole = err == nil && n == len(r.data[0])
}

// read reports false, too, on a file system that does not know RWF_NOWAIT.
func (c pageCache) read(data []byte, offset int64) bool {
	r, _ := c.calls.Get().(*cachedRead)
	if r == nil {
		r = &cachedRead{}
		r.call = r.run
	}
	defer c.calls.Put(r)
	r.data[0], r.offset = data, offset
	err := c.raw.Control(r.call)
	r.data[0] = nil
	return err == nil && r.whole
}

// has knows the answer from Linux 6.5 on.
func (c pageCache) has(offset, size int64) (whole, known bool) {
	var stat unix.Cachestat_t
	_ = c.raw.Control(func(fd uintptr) { // it leaves a closed file unknown
		known = unix.Cachestat(uint(fd), &unix.CachestatRange{Off: uint64(offset), Len: uint64(size)}, &stat, 0) == nil
	})
	page := int64(os.Getpagesize())
	return known && int64(stat.Cache) > (offset+size-1)/page-offset/page, known
}
