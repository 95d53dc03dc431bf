//go:build linux

package soak_test

import (
	"fmt"
	"math/rand/v2"
	"net/http"
	"os"
	"path/filepath"
	"slices"
	"sync/atomic"
	"testing"
	"time"

	"github.com/hearthcache/hearth/tests/internal/assert"
	"github.com/hearthcache/hearth/tests/internal/harness"
	"github.com/hearthcache/hearth/tests/internal/site"
)

const (
	// The files add up to more than the disk, so it keeps evicting.
	fileCount, diskMB = 60, 24
	// A file's time counts its versions from here, and nginx puts that in Last-Modified and the ETag.
	firstVersion = 1_000_000_000
)

// files are what the origin has for the disk tier. Each version of each is another part of one random text.
type files struct {
	t     *testing.T
	nginx *harness.Nginx
	noise string
	disk  string
	// purged is the oldest version that may still be served.
	purged [fileCount]atomic.Int64
}

// filePath has every third file expire at once, so that it is revalidated.
func filePath(n int) string {
	if n%3 == 1 {
		return fmt.Sprint("/files/brief/", n)
	}
	return fmt.Sprint("/files/", n)
}

// fileSize has every tenth file kept in slices.
func fileSize(n int) int {
	if n%10 == 2 {
		return 3<<20 + n<<14
	}
	return 5000 + n*7919%50*10_000
}

func writeFiles(t *testing.T, nginx *harness.Nginx) *files {
	noise := make([]byte, 6<<20)
	_, _ = rand.NewChaCha8([32]byte{}).Read(noise)
	f := &files{t: t, nginx: nginx, noise: string(noise), disk: harness.TempDir(t)}
	assert.NoError(t, os.MkdirAll(filepath.Join(nginx.Root, "files/brief"), 0o750))
	for n := range fileCount {
		f.write(n, 0)
	}
	return f
}

func (f *files) content(n int, version int64) string {
	start := (int(version)*fileCount + n) % (1 << 20)
	return f.noise[start : start+fileSize(n)]
}

func (f *files) write(n int, version int64) {
	f.nginx.WriteFile("next", f.content(n, version))
	next, modified := filepath.Join(f.nginx.Root, "next"), time.Unix(firstVersion+version, 0)
	assert.NoError(f.t, os.Chtimes(next, modified, modified))
	assert.NoError(f.t, os.Rename(next, f.nginx.Root+filePath(n)))
}

// replace publishes a new version, and purges the old by its tag or by its URLs.
func (f *files) replace(h *harness.Hearth, n int) {
	version := f.purged[n].Load() + 1
	f.write(n, version)
	if version%2 == 0 {
		h.Do(fmt.Sprintf("cache.clear{ tag = %q }", filePath(n)))
	} else {
		h.Do(fmt.Sprintf("cache.clear('http://%s%s') cache.clear('https://%[1]s%[2]s')", site.Host, filePath(n)))
	}
	f.purged[n].Store(version)
}

func (f *files) whole(client *site.Client, n int) error {
	return f.check(client, n, http.StatusOK, 0, fileSize(n))
}

func (f *files) part(client *site.Client, n int) error {
	from := rand.IntN(fileSize(n))
	to := min(from+1+rand.IntN(1<<rand.IntN(21)), fileSize(n))
	return f.check(client, n, http.StatusPartialContent, from, to, fmt.Sprintf("Range: bytes=%d-%d", from, to-1))
}

// check wants all the bytes from the version that the head names, and that version not purged before the request.
func (f *files) check(client *site.Client, n, status, from, to int, header ...string) error {
	oldest := f.purged[n].Load()
	response, body, err := client.Fetch(http.MethodGet, filePath(n), header...)
	if response == nil || response.StatusCode >= http.StatusInternalServerError {
		return err
	}
	modified, _ := http.ParseTime(response.Header.Get("Last-Modified"))
	version := modified.Unix() - firstVersion
	if response.StatusCode == status && version >= oldest {
		// What arrived of a body that was cut off must be right too.
		if want := f.content(n, version)[from:to]; body == want || err != nil && len(body) < len(want) && body == want[:len(body)] {
			return err
		}
	}
	return fmt.Errorf("%w to %s %v over %s: %s with %d bytes of version %d, and the oldest allowed is %d: %v",
		site.ErrWrong, filePath(n), header, response.Proto, response.Status, len(body), version, oldest, response.Header)
}

// diskBytes looks at the newest segment first. The other way round, it could count both the oldest and what replaced it.
func (f *files) diskBytes() (total int64) {
	entries, err := os.ReadDir(f.disk)
	assert.NoError(f.t, err)
	for _, entry := range slices.Backward(entries) {
		if info, err := entry.Info(); err == nil {
			total += info.Size()
		}
	}
	return total
}

func (f *files) segments() []string {
	paths, err := filepath.Glob(filepath.Join(f.disk, "*.seg"))
	assert.NoError(f.t, err)
	return paths
}

// openSegments counts each once, and none that is deleted, so that a descriptor which has leaked is not excused.
func (f *files) openSegments(pid int) int {
	links, _ := filepath.Glob(fmt.Sprintf("/proc/%d/fd/*", pid))
	var open []string
	for _, link := range links {
		path, _ := os.Readlink(link)
		open = append(open, path)
	}
	return len(slices.DeleteFunc(f.segments(), func(path string) bool { return !slices.Contains(open, path) }))
}

// set overwrites a few bytes of a segment under the running server, whatever the fault.
func (f *files) set(fault site.Fault) {
	paths := f.segments()
	if fault == site.Healthy || len(paths) == 0 {
		return
	}
	file, err := os.OpenFile(paths[rand.IntN(len(paths))], os.O_WRONLY, 0)
	if err != nil {
		return // it has just been evicted
	}
	defer file.Close()
	if info, err := file.Stat(); err == nil && info.Size() > 100 {
		_, err = file.WriteAt([]byte("damage"), rand.Int64N(info.Size()-10))
		assert.NoError(f.t, err)
	}
}

// damageDisk removes, cuts short or changes three segments in eight.
func (f *files) damageDisk() {
	for i, path := range f.segments() {
		content, err := os.ReadFile(path)
		assert.NoError(f.t, err)
		switch middle := len(content) / 2; {
		case i%8 == 1:
			assert.NoError(f.t, os.Remove(path))
		case i%8 == 3:
			assert.NoError(f.t, os.Truncate(path, int64(middle)))
		case i%8 == 5 && middle > 0:
			content[middle] ^= 1
			assert.NoError(f.t, os.WriteFile(path, content, 0o600))
		}
	}
}
