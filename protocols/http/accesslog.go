package http

import (
	"log/slog"
	"net/netip"
	"os"
	"strconv"
	"sync"
	"time"

	"github.com/hearthcache/hearth/engine"
)

const (
	logDelay = 100 * time.Millisecond
	// mostUnwritten is how far the file may fall behind before lines are dropped.
	mostUnwritten = 4 << 20
)

// accessLog writes in the background, so that a slow disk holds up no request.
type accessLog struct {
	log     *slog.Logger
	dropped *engine.Counter

	mu        sync.Mutex
	unwritten []byte

	// writing is taken before mu.
	writing sync.Mutex
	file    *os.File
	spare   []byte
	failing bool
}

// logEntry is what a line needs beside the request.
type logEntry struct {
	client                 netip.Addr
	host, target, protocol string
	sent                   int64
	cacheStatus            cacheStatus
	took                   time.Duration
}

// open switches to a file, or to none. The same path is opened afresh, which lets it be rotated.
func (a *accessLog) open(path string) {
	a.flush()
	a.writing.Lock()
	defer a.writing.Unlock()
	var file *os.File
	if path != "" {
		var err error
		if file, err = os.OpenFile(path, os.O_WRONLY|os.O_APPEND|os.O_CREATE, 0o640); err != nil {
			a.log.Error("cannot open the access log", "error", err)
			return
		}
	}
	if a.file != nil {
		_ = a.file.Close() // flush has reported any failure to write
	}
	a.file = file
}

func (a *accessLog) flush() {
	a.writing.Lock()
	defer a.writing.Unlock()
	a.mu.Lock()
	lines := a.unwritten
	a.unwritten = a.spare[:0]
	a.mu.Unlock()
	if a.spare = lines; len(lines) == 0 || a.file == nil {
		return
	}
	_, err := a.file.Write(lines)
	if err != nil && !a.failing {
		a.log.Error("cannot write the access log", "error", err)
	}
	a.failing = err != nil
}

// record counts a response and logs it, in the combined format with the Host, Cache-Status and seconds taken added.
func (q *request) record(e logEntry) {
	if class := q.status/100 - 2; class >= 0 && class < len(q.server.counters.responses) {
		q.server.counters.responses[class].Count(q.lookup)
	}
	if q.setup.accessLog == "" {
		return
	}
	referer, _ := q.field("Referer")
	agent, _ := q.field("User-Agent")
	now := q.server.clock.Wall()

	a := &q.server.accessLog
	a.mu.Lock()
	defer a.mu.Unlock()
	line := a.unwritten
	if len(line) > mostUnwritten {
		a.dropped.Add(1)
		return
	}
	if len(line) == 0 {
		time.AfterFunc(logDelay, a.flush)
	}
	line = now.AppendFormat(append(e.client.AppendTo(line), " - - ["...), "02/Jan/2006:15:04:05 -0700")
	line = appendQuoted(append(line, ']'), q.method, e.target, e.protocol)
	line = strconv.AppendInt(append(line, ' '), int64(q.status), 10)
	line = strconv.AppendInt(append(line, ' '), e.sent, 10)
	line = appendQuoted(appendQuoted(appendQuoted(line, referer), agent), e.host)
	line = append(e.cacheStatus.append(append(line, ` "`...)), `" `...)
	a.unwritten = append(strconv.AppendFloat(line, e.took.Seconds(), 'f', 3, 64), '\n')
}

// appendQuoted escapes as nginx does, so that a client's text cannot forge a field or a line.
func appendQuoted(dst []byte, words ...string) []byte {
	const hex = "0123456789ABCDEF"
	dst = append(dst, ` "`...)
	for _, word := range words {
		if word == "" {
			word = "-"
		}
		for i := range len(word) {
			if c := word[i]; c < ' ' || c > '~' || c == '"' || c == '\\' {
				dst = append(dst, '\\', 'x', hex[c>>4], hex[c&15])
			} else {
				dst = append(dst, c)
			}
		}
		dst = append(dst, ' ')
	}
	dst[len(dst)-1] = '"'
	return dst
}
