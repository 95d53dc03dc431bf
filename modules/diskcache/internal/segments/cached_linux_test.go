package segments

import (
	"bytes"
	"os"
	"testing"

	"golang.org/x/sys/unix"

	"github.com/hearthcache/hearth/modules/diskcache/internal/folder"
)

// newCachedRig has two objects, and a folder whose calls go straight to the system.
func newCachedRig(t *testing.T) *rig {
	r := newRig(t, 64<<20)
	r.put(1, 1, 100_000)
	r.put(2, 1, 100_000)
	config := r.config
	r.close()
	var err error
	r.dir, err = folder.Open(r.path, nil)
	r.must(err)
	config.Folder = r.dir
	r.Log, err = Open(config)
	r.must(err)
	if _, file, _ := r.locate(1, longestFile); !file.ReadCached(make([]byte, 1), 0) {
		t.Skip("this file system cannot read without waiting")
	}
	return r
}

func (r *rig) readsCached(id uint64) bool {
	got, found := r.ReadCached(id, func(size int) []byte { return make([]byte, size) })
	if found && !bytes.Equal(got.Body, object(id, 1, 100_000).Body) {
		r.t.Fatalf("object %d has wrong bytes", id)
	}
	return found
}

func TestADeviceThatHasNotAnsweredGetsNoRequestFromAReader(t *testing.T) {
	r := newCachedRig(t)
	_, segment, s := r.locate(2, longestFile)
	r.readers <- struct{}{} // as a read that hangs does
	if !r.readsCached(1) || !r.readsCached(2) {
		t.Error("what the system has in memory is not read")
	}
	file, err := os.Open(r.files()[0])
	r.must(err)
	defer file.Close()
	r.must(file.Sync())
	r.must(unix.Fadvise(int(file.Fd()), 0, 0, unix.FADV_DONTNEED))
	if whole, known := segment.IsCached(int64(s.offset), int64(s.size)); whole || !known {
		t.Skip("this system keeps the file in memory, or does not tell")
	}
	found := r.readsCached(2)
	if asked, _ := segment.IsCached(int64(s.offset), int64(s.size)); found || asked {
		t.Error("the device was asked")
	}
	r.expect(2, 1)
}
