package resp

import (
	"github.com/hearthcache/hearth/protocols/resp/internal/cachekey"
	"github.com/hearthcache/hearth/protocols/resp/internal/wire"
)

// maxPreview bounds the input that is looked at ahead of its turn.
const maxPreview = 16 << 10

// preview appends the hashes of the cache keys that the input will probably look up,
// for engine.Cache.Preload. A wrong guess costs only time.
func (s *session) preview(hashes []uint64, input []byte) []uint64 {
	if !s.mu.TryLock() {
		return hashes
	}
	defer s.mu.Unlock()
	if s.lastCommand == nil || !s.lastCommand.Cacheable {
		return hashes
	}
	var room [256]byte
	scope := s.state.AppendPrefix(room[:0])
	for input = input[:min(len(input), maxPreview)]; ; {
		size, name := wire.Measure(input)
		if size == 0 {
			return hashes
		}
		if len(scope)+size <= len(room) {
			hashes = append(hashes, s.server.cache.HashBytes(cachekey.AppendRequest(scope, input[:size], name)))
		}
		input = input[size:]
	}
}
