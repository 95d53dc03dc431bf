package restart_test

import (
	"encoding/binary"
	"hash/crc32"
	"os"
	"testing"
	"time"
)

// Where docs/snapshot.md puts the contents of the first frame.
const startOffset, startSize = 12 + 9, 16

// setSaveTime changes when a snapshot says that it was saved.
func setSaveTime(t *testing.T, path string, change func(time.Time) time.Time) {
	t.Helper()
	data, err := os.ReadFile(path)
	if err != nil {
		t.Fatal(err)
	}
	start := data[startOffset : startOffset+startSize]
	binary.BigEndian.PutUint64(start, uint64(change(time.Unix(0, int64(binary.BigEndian.Uint64(start)))).UnixNano()))
	binary.BigEndian.PutUint32(data[startOffset+startSize:], crc32.Checksum(start, crc32.MakeTable(crc32.Castagnoli)))
	if err := os.WriteFile(path, data, 0o600); err != nil {
		t.Fatal(err)
	}
}

// backdate stands in for waiting while the server is down.
func backdate(t *testing.T, path string, by time.Duration) {
	t.Helper()
	setSaveTime(t, path, func(saved time.Time) time.Time { return saved.Add(-by) })
}
