//go:build linux

package main

import (
	"errors"
	"fmt"
	"io"
	"math/rand/v2"
	"net/http"
	"os"
	"path/filepath"
	"strconv"
	"strings"
	"sync"
	"sync/atomic"
	"time"

	"golang.org/x/sync/errgroup"
)

const (
	objectSize = 100_000
	// diskMemory is the cache.size of hearth-disk.lua. The objects are ten times as much.
	diskMemory  = 32 * megabyte
	diskObjects = 10 * diskMemory / objectSize
	manyObjects = 1_000_000

	videoSize = 2 << 30
	// Each player seeks this often, and plays for this many bytes.
	seeks, playedBytes = 40, 2 * megabyte
)

func diskWorkloads() []workload {
	files := httpsProtocol()
	certify := files.stock
	files.origin, files.stock = nginx("nginx-files.conf"), func(origin *server) error { return errors.Join(certify(origin), stockFiles(origin)) }
	hits := files
	hits.warm = func(_ *lab, s *server) error { return getAll(s, diskObjects+1, numbered("/page/")) }
	both := func() []contender { return []contender{hearth("hearth", "disk", ""), nginx("nginx-disk.conf")} }
	churning := both()
	churning[0].lua += "disk_cache.size = 256 * MB\n"
	return []workload{
		{
			name: "disk-hit", about: "hits on 100 kB objects, ten times as many as memory holds, in the page cache", protocol: hits, load: getAmong(diskObjects, "http", 0),
			contenders: both(), rival: "nginx", target: 1, onDisk: true,
		},
		{
			name: "disk-tls", about: "the same over TLS 1.3, where nginx cannot use sendfile", protocol: hits, load: getAmong(diskObjects, "https", 0),
			contenders: []contender{hearth("hearth", "disk", overTLS), nginx("nginx-disk.conf")}, onDisk: true,
		},
		{
			name: "disk-write", about: "1 GB of 100 kB objects, each read twice, through Hearth's disk of 256 MB", protocol: files,
			contenders: churning, onDisk: true, once: measureWrites,
		},
		{
			name: "disk-restart", about: "a million small objects, then kill -9 and a start", protocol: files,
			contenders: both(), onDisk: true, once: measureRestart,
		},
		{
			name: "disk-video", about: "50 players seeking at random in a 2 GB video", protocol: files,
			contenders: both(), onDisk: true, once: measureVideo,
		},
	}
}

func stockFiles(origin *server) error {
	video := filepath.Join(origin.dir, "video")
	return errors.Join(
		os.WriteFile(filepath.Join(origin.dir, "object"), []byte(strings.Repeat("x", objectSize)), 0o600),
		os.WriteFile(video, nil, 0o600), os.Truncate(video, videoSize))
}

// useDisk gives the servers an empty folder, ../data, on the file system of the checkout.
func (l *lab) useDisk() (remove func(), err error) {
	data, link := filepath.Join(filepath.Dir(l.binary), "data"), filepath.Join(l.dir, "data")
	remove = func() { _, _ = os.RemoveAll(data), os.Remove(link) }
	remove()
	return remove, errors.Join(os.Mkdir(data, 0o700), os.Symlink(data, link))
}

// A get is a path, and a Range or none.
type get struct{ path, span string }

func numbered(prefix string) func(int) get {
	return func(i int) get { return get{path: prefix + strconv.Itoa(i)} }
}

// getAll makes a number of requests, from as many clients as the other loads have.
func getAll(s *server, count int, nth func(int) get) error {
	client := &http.Client{Timeout: time.Minute, Transport: &http.Transport{MaxIdleConnsPerHost: clients, DisableCompression: true}}
	defer client.CloseIdleConnections()
	var next atomic.Int64
	var group errgroup.Group
	for range clients {
		group.Go(func() (err error) {
			for i := int(next.Add(1)); i <= count && err == nil; i = int(next.Add(1)) {
				err = nth(i-1).send(client, s.port)
			}
			return err
		})
	}
	return group.Wait()
}

func (g get) send(client *http.Client, port int) error {
	request, err := http.NewRequest(http.MethodGet, "http://"+address(port)+g.path, nil)
	if err != nil {
		return err
	}
	want := http.StatusOK
	if g.span != "" {
		request.Header["Range"], want = []string{g.span}, http.StatusPartialContent
	}
	response, err := client.Do(request)
	if err != nil {
		return err
	}
	defer response.Body.Close()
	if _, err = io.Copy(io.Discard, response.Body); err == nil && response.StatusCode != want {
		err = fmt.Errorf("%s gives %s", g.path, response.Status)
	}
	return err
}

// A figure is one cell of a workload that is measured once.
type figure struct{ heading, text string }

// measureOnce prints a table with a row for each contender, and returns how many are void.
func (l *lab) measureOnce(out io.Writer, w workload) (void int, err error) {
	origin, err := l.start(w.protocol.origin, w.protocol, l.otherCPU, 0)
	if err != nil {
		return 0, err
	}
	defer origin.stop()
	if err := w.protocol.stock(origin); err != nil {
		return 0, err
	}
	headings, rows, notes := []string{"server"}, "", ""
	for _, c := range w.contenders {
		fmt.Fprintf(os.Stderr, "%s: %s\n", w.name, c.name)
		figures, err := l.runOnce(w, c, origin)
		if err != nil {
			void, notes = void+1, notes+fmt.Sprintf("\n**Void:** %s\n", strings.TrimSpace(err.Error()))
			continue
		}
		headings, rows = headings[:1], rows+"| "+c.name
		for _, f := range figures {
			headings, rows = append(headings, f.heading), rows+" | "+f.text
		}
		rows += " |\n"
	}
	fmt.Fprintf(out, "\n### %s: %s\n| %s |\n|%s\n%s%s", w.name, w.about, strings.Join(headings, " | "), strings.Repeat(" --- |", len(headings)), rows, notes)
	return void, nil
}

func (l *lab) runOnce(w workload, c contender, origin *server) ([]figure, error) {
	s, err := l.start(c, w.protocol, l.serverCPU, origin.port)
	if err != nil {
		return nil, err
	}
	defer s.stop()
	figures, err := w.once(l, w.protocol, s, origin)
	if err != nil {
		return nil, s.explain(err)
	}
	return figures, nil
}

// askedDuring returns how many requests reach the origin during some work.
func askedDuring(p protocol, origin *server, work func() error) (float64, error) {
	before, errBefore := p.originRequests(origin)
	err := work()
	after, errAfter := p.originRequests(origin)
	return after - before - 1, errors.Join(errBefore, err, errAfter) // one is the request for the count
}

// bytesWritten is the kernel's count of what the server has given it to write to a device.
func (s *server) bytesWritten() (bytes float64) {
	for _, pid := range s.processes() {
		text, _ := os.ReadFile(fmt.Sprintf("/proc/%d/io", pid))
		if n, err := numbers(string(text), `(?m)^write_bytes: (\d+)`); err == nil {
			bytes += n[0]
		}
	}
	return bytes
}

// measureWrites reads each object again when memory has lost it, so that every one asks for a second chance.
func measureWrites(_ *lab, p protocol, s, origin *server) ([]figure, error) {
	const objects, lag = 10_000, 1000
	stored, err := askedDuring(p, origin, func() error {
		return getAll(s, 2*objects, func(i int) get { return numbered("/objects/")(max(i/2-i%2*lag, 0)) })
	})
	time.Sleep(time.Second) // for the writes that wait
	return []figure{
		{"objects fetched", fmt.Sprintf("%.0f", stored)},
		{"bytes written for each byte fetched (target 1.1)", fmt.Sprintf("%.3f", s.bytesWritten()/stored/objectSize)},
	}, err
}

func measureRestart(l *lab, p protocol, s, origin *server) ([]figure, error) {
	empty := s.memory()
	var objects int
	var sample []get
	for objects < manyObjects {
		prefix := "tiny/" + strconv.Itoa(l.unique())
		text, err := l.generate(s, []string{"wrk", "-t1", "-c", strconv.Itoa(clients), "-d2", pageURL("http", s, 1), "-s", "wrk-pages.lua", "--", "1", prefix, "1"})
		if err != nil {
			return nil, err
		}
		r, err := numbers(text, `result ([1-9]\d*) 0 `) // some answers, and no failure
		if err != nil {
			return nil, err
		}
		for i := 100; i < int(r[0])-100; i += 100 {
			sample = append(sample, numbered("/"+prefix+"/")(i))
		}
		objects += int(r[0])
	}
	time.Sleep(time.Second) // for the writes that wait
	full := s.memory()
	s.stop()
	again, err := l.start(s.contender, p, l.serverCPU, origin.port)
	if err != nil {
		return nil, err
	}
	defer again.stop()
	if s.lua != "" { // its cache in memory is empty now, whereas nginx has yet to load its index
		full = again.memory()
	}
	lost, err := askedDuring(p, origin, func() error {
		return getAll(again, len(sample), func(i int) get { return sample[i] })
	})
	return []figure{
		{"ms to the first answer (target 3,000)", fmt.Sprint(again.startUp.Milliseconds())},
		{"hits right after", fmt.Sprintf("%.1f%%", 100-100*lost/float64(len(sample)))},
		{"resident bytes for each object (target 64)", fmt.Sprintf("%.0f", (full-empty)/float64(objects))},
	}, err
}

func measureVideo(_ *lab, p protocol, s, origin *server) ([]figure, error) {
	random, needed := rand.New(rand.NewPCG(1, 2)), map[int64]bool{}
	var gets []get
	for range clients * seeks {
		start := random.Int64N(videoSize - playedBytes)
		gets = append(gets, get{"/video", fmt.Sprintf("bytes=%d-%d", start, start+playedBytes-1)})
		for slice := start / megabyte; slice*megabyte < start+playedBytes; slice++ {
			needed[slice] = true
		}
	}
	var peak float64
	var watching sync.WaitGroup
	done := make(chan struct{})
	watching.Go(func() {
		for {
			select {
			case <-done:
				return
			case <-time.After(50 * time.Millisecond):
				peak = max(peak, s.memory())
			}
		}
	})
	before := s.cpuSeconds()
	asked, err := askedDuring(p, origin, func() error { return getAll(s, len(gets), func(i int) get { return gets[i] }) })
	close(done)
	watching.Wait()
	// docs/modules/disk_cache.md states the bound: memory, the queue of writes and two slices for each player.
	const bound = (diskMemory+32*megabyte+clients*2*megabyte)*3/2/megabyte + 50
	return []figure{
		{"slices needed", fmt.Sprint(len(needed))},
		{"origin requests", fmt.Sprintf("%.0f", asked)},
		{fmt.Sprintf("peak memory MB (Hearth's bound is %d)", bound), fmt.Sprintf("%.0f", peak/megabyte)},
		{"CPU seconds", fmt.Sprintf("%.1f", s.cpuSeconds()-before)},
	}, err
}
