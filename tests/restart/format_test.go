package restart_test

import (
	"encoding/binary"
	"hash/crc32"
	"os"
	"path/filepath"
	"testing"
	"time"

	"github.com/hearthcache/hearth/tests/internal/harness"
	"github.com/hearthcache/hearth/tests/internal/site"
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

// TestVersion1StillOpens holds Hearth to files that an earlier release wrote. They must never be made anew:
// a later format gets a folder and a test of its own. Without the folder, the test writes it and fails.
func TestVersion1StillOpens(t *testing.T) {
	t.Parallel()
	if !harness.InNamespace(t) { // keys depend on the upstreams' ports, which are free in there
		return
	}
	const fixture = "testdata/version1"
	front, fixed := site.Ports{DNS: 5300, RESP: 6380, HTTP: 8080}, site.Ports{DNS: 5301, RESP: 6379, HTTP: 8000}
	config := site.Config(front, fixed) + "modules = { 'predict', shared_cache = { address = '127.0.0.1:1' } }"
	h, client := harness.Start(t, config), site.NewClient(t, front, harness.Patience)
	if _, err := os.Stat(fixture); err != nil {
		origins := site.Start(t)
		site.StartRelayAt(t, fixed.DNS, origins.NSD.Port)
		site.StartRelayAt(t, fixed.HTTP, origins.Nginx.Port)
		client.Must(t, 2, 4)
		_, _, _ = client.Fetch("GET", "/varied/", "Accept-Language: en")
		h.WaitStat("predict.tracked", 2)
		h.Do("cache.clear('gone.test') cache.save()")
		site.Purge(h, 4)
		h.Kill()
		copyFiles(t, h.RunDir, fixture)
		t.Fatal("wrote " + fixture)
	}
	h.Stop()
	if err := os.RemoveAll(h.RunDir); err != nil {
		t.Fatal(err)
	}
	copyFiles(t, fixture, h.RunDir)
	setSaveTime(t, filepath.Join(h.RunDir, "snapshot"), func(time.Time) time.Time { return time.Now() })
	h.Start()

	client.Must(t, 2) // no origin is running
	if _, body, err := client.Fetch("GET", "/varied/", "Accept-Language: en"); body != "in en" {
		t.Errorf("the variant: %q, %v", body, err)
	}
	for metric, want := range map[string]int{"snapshot.restored_entries": 3, "predict.tracked": 2, "shared_cache.purges_pending": 1} {
		if got := h.Stat(metric); got != want {
			t.Errorf("%s is %d, want %d", metric, got, want)
		}
	}
}

func copyFiles(t *testing.T, from, to string) {
	t.Helper()
	for _, name := range []string{"snapshot", "journal.1"} {
		data, err := os.ReadFile(filepath.Join(from, name))
		if err != nil {
			t.Fatal(err)
		}
		harness.WriteFiles(t, to, map[string]string{name: string(data)})
	}
}
