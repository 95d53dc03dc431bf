package disk

import (
	"bufio"
	"bytes"
	"fmt"
	"io"
	"net"
	"net/http"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/hearthcache/hearth/tests/internal/harness"
)

// damages change the only segment of a running server, at a place within a body.
func damages() map[string]func(segment string, at int64) error {
	return map[string]func(string, int64) error{
		"flipped": func(segment string, at int64) error {
			file, err := os.OpenFile(segment, os.O_RDWR, 0)
			if err != nil {
				return err
			}
			defer file.Close()
			var b [1]byte
			if _, err = file.ReadAt(b[:], at); err == nil {
				_, err = file.WriteAt([]byte{^b[0]}, at)
			}
			return err
		},
		"cut": os.Truncate,
	}
}

// storeOnDisk leaves a page on the disk alone, and returns it with its segment and the place of its middle there.
func (s *site) storeOnDisk(size int) (page, segment string, middle int64) {
	page = s.publish("page", size)
	s.expect("/page", page, "stored")
	s.Restart()
	files, _ := filepath.Glob(filepath.Join(s.path, "*.seg"))
	data, err := os.ReadFile(files[0])
	if err != nil {
		s.t.Fatal(err)
	}
	return page, files[0], int64(bytes.Index(data, []byte(page)) + size/2)
}

func TestDamageAfterAGoodReadIsAMiss(t *testing.T) {
	t.Parallel()
	for name, damage := range damages() {
		t.Run(name, func(t *testing.T) {
			s := start(t, withDisk)
			page, segment, middle := s.storeOnDisk(100_000)
			s.expect("/page", page, "detail=disk")
			if err := damage(segment, middle); err != nil {
				t.Fatal(err)
			}
			s.expect("/page", page, "fwd=uri-miss")
			if asked := s.origin.Count("/page"); asked != 2 || s.Stat("disk_cache.damaged") != 1 {
				t.Errorf("the origin was asked %d times, and the log has:\n%s", asked, s.Log())
			}
		})
	}
}

// A body that was sent straight from the file would change in the socket's buffer.
func TestASlowClientGetsTheBytesThatWereChecked(t *testing.T) {
	t.Parallel()
	for name, damage := range damages() {
		t.Run(name, func(t *testing.T) {
			s := start(t, withDisk+" modules.load('stats')")
			other := s.publish("other", 200_000)
			s.expect("/other", other, "stored")
			page, segment, middle := s.storeOnDisk(200_000)
			conn, err := net.Dial("tcp", harness.Addr(s.port))
			if err != nil {
				t.Fatal(err)
			}
			defer conn.Close()
			_ = conn.SetDeadline(time.Now().Add(harness.Patience))
			fmt.Fprintf(conn, "GET /page HTTP/1.1\r\nHost: %s\r\n\r\n", harness.Addr(s.port))
			response, err := http.ReadResponse(bufio.NewReader(conn), nil)
			if err != nil {
				t.Fatal(err)
			}
			defer response.Body.Close()
			s.expect("/other", other, "detail=disk") // which needs a buffer of the same size
			if err := damage(segment, middle); err != nil {
				t.Fatal(err)
			}
			s.Do("cache.clear()")
			body, err := io.ReadAll(response.Body)
			if status := response.Header.Get("Cache-Status"); err != nil || string(body) != page || !strings.Contains(status, "detail=disk") {
				t.Errorf("%d bytes (right: %t), Cache-Status %q, error %v", len(body), string(body) == page, status, err)
			}
		})
	}
}

func TestALargerResponseMovesUpOnItsThirdRead(t *testing.T) {
	s := start(t, withDisk)
	page, _, _ := s.storeOnDisk(100_000)
	for range 5 {
		s.expect("/page", page, "hit")
	}
	if hits := s.Stat("disk_cache.hits"); hits != 3 {
		t.Errorf("it was read from the disk %d times", hits)
	}
}
