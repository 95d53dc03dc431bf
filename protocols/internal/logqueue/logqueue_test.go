package logqueue

import (
	"log/slog"
	"os"
	"path/filepath"
	"testing"
	"testing/synctest"

	"github.com/hearthcache/hearth/engine"
)

// stuck takes nothing until it is read from.
type stuck chan int

func (s stuck) Write(records []byte) error {
	s <- len(records)
	return nil
}

func (stuck) Close() {}

func TestFullQueueDropsAndCounts(t *testing.T) {
	e := engine.New(engine.Config{})
	defer e.Close()
	dropped := e.Metrics().Counter(engine.Metric{Name: "dropped"})
	synctest.Test(t, func(t *testing.T) {
		to := make(stuck)
		q := New("a log", to, dropped, slog.New(slog.DiscardHandler))
		for range 10 {
			q.Add(make([]byte, MaxBytes/4))
		}
		if written := <-to; written != MaxBytes {
			t.Errorf("%d bytes were written", written)
		}
		q.Add([]byte("last"))
		go q.Close()
		if written := <-to; written != len("last") {
			t.Errorf("%d bytes were written on closing", written)
		}
	})
	if count, _ := e.Metrics().Get("dropped"); count != 6 {
		t.Errorf("%v were dropped", count)
	}
}

func TestFileIsRotatedAndFollowsARename(t *testing.T) {
	path := filepath.Join(t.TempDir(), "log")
	f, err := OpenFile(path, 4)
	if err != nil {
		t.Fatal(err)
	}
	defer f.Close()
	for _, text := range []string{"ab", "cd", "ef", "", "gh"} {
		if text == "" && err == nil {
			err = os.Rename(path, path+".moved")
		} else if err == nil {
			err = f.Write([]byte(text))
		}
	}
	for suffix, wanted := range map[string]string{".1": "abcd", ".moved": "ef", "": "gh"} {
		if got, _ := os.ReadFile(path + suffix); string(got) != wanted {
			t.Errorf("log%s has %q, want %q: %v", suffix, got, wanted, err)
		}
	}
}
