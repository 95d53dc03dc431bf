package replay

import (
	"hash/maphash"
	"net/http"

	"github.com/hearthcache/hearth/cmd/internal/replay/requestlog"
)

const (
	// maxLookAhead is how many requests are held back while a 304 waits to learn its size.
	maxLookAhead = 100_000
	// maxSizes bounds the URLs whose size is remembered. At that many, all are forgotten.
	maxSizes = 1 << 20
)

// sizeFinder gives each 304 the size of the 200 that a cache would have fetched in its place. That is the size last
// logged for its URL, or else the next, or else the mean of all URLs. Requests leave it in the order in which they came.
type sizeFinder struct {
	emit  func(requestlog.Request)
	seed  maphash.Seed
	sizes map[uint64]int64 // by the hash of the URL
	held  []requestlog.Request

	// total and count give the mean. guessed counts the requests that had to take it.
	total, count int64
	guessed      int
}

func newSizeFinder(emit func(requestlog.Request)) *sizeFinder {
	return &sizeFinder{emit: emit, seed: maphash.MakeSeed(), sizes: map[uint64]int64{}}
}

func lacksSize(request *requestlog.Request) bool {
	return request.Status == http.StatusNotModified && request.Use == requestlog.Cacheable && request.WholeSize == requestlog.UnknownSize
}

func (f *sizeFinder) add(request requestlog.Request) {
	request.WholeSize = request.Size
	if request.Use == requestlog.Cacheable {
		switch {
		case request.Status == http.StatusNotModified:
			f.lookUp(&request)
		case request.Status == http.StatusOK && request.Size > 0:
			f.remember(request.Key, request.Size)
		}
	}
	if len(f.held) == 0 && !lacksSize(&request) {
		f.emit(request)
		return
	}
	f.held = append(f.held, request)
	f.release(maxLookAhead)
}

func (f *sizeFinder) lookUp(request *requestlog.Request) {
	request.WholeSize = requestlog.UnknownSize
	if size, known := f.sizes[maphash.String(f.seed, request.Key)]; known {
		request.WholeSize = size
	}
}

func (f *sizeFinder) remember(key string, size int64) {
	if len(f.sizes) == maxSizes {
		clear(f.sizes)
		f.total, f.count = 0, 0
	}
	hash := maphash.String(f.seed, key)
	if _, known := f.sizes[hash]; !known {
		f.total, f.count = f.total+size, f.count+1
	}
	f.sizes[hash] = size
}

// release emits requests up to the first whose size is still unknown, and beyond it while more than keep are held.
func (f *sizeFinder) release(keep int) {
	for len(f.held) > 0 {
		first := &f.held[0]
		if lacksSize(first) {
			f.lookUp(first)
		}
		if lacksSize(first) {
			if len(f.held) <= keep {
				return
			}
			if f.guessed++; f.count > 0 {
				first.WholeSize = f.total / f.count
			}
		}
		f.emit(*first)
		f.held = f.held[1:]
	}
}
