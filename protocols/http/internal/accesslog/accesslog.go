// Package accesslog writes a line for each request.
package accesslog

import (
	"log/slog"
	"net/netip"
	"os"
	"strconv"
	"sync"
	"time"

	"github.com/hearthcache/hearth/engine"
	"github.com/hearthcache/hearth/protocols/http/internal/field"
)

const (
	logDelay = 100 * time.Millisecond
	// mostUnwritten is how far the file may fall behind before lines are dropped.
	mostUnwritten = 4 << 20
)

// Log writes in the background, so that a slow disk holds up no request.
type Log struct {
	// Errors hears of a file that cannot be written, and Dropped counts the lines that were lost.
	Errors  *slog.Logger
	Dropped *engine.Counter

	mu        sync.Mutex
	unwritten []byte

	// writing is taken before mu.
	writing sync.Mutex
	file    *os.File
	spare   []byte
	failing bool
}

// Entry is one line.
type Entry struct {
	Time                           time.Time
	Client                         netip.Addr
	Method, Host, Target, Protocol string
	Referer, Agent                 string
	Status                         int
	Sent                           int64
	CacheStatus                    field.CacheStatus
	Took                           time.Duration
}

// Open switches to a file, or to none. The same path is opened afresh, which lets it be rotated.
func (a *Log) Open(path string) {
	a.flush()
	a.writing.Lock()
	defer a.writing.Unlock()
	var file *os.File
	if path != "" {
		var err error
		if file, err = os.OpenFile(path, os.O_WRONLY|os.O_APPEND|os.O_CREATE, 0o640); err != nil {
			a.Errors.Error("cannot open the access log", "error", err)
			return
		}
	}
	if a.file != nil {
		_ = a.file.Close() // flush has reported any failure to write
	}
	a.file = file
}

func (a *Log) flush() {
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
		a.Errors.Error("cannot write the access log", "error", err)
	}
	a.failing = err != nil
}

// Write queues a line in the combined format, with the Host, Cache-Status and seconds taken added.
func (a *Log) Write(e *Entry) {
	a.mu.Lock()
	defer a.mu.Unlock()
	line := a.unwritten
	if len(line) > mostUnwritten {
		a.Dropped.Add(1)
		return
	}
	if len(line) == 0 {
		time.AfterFunc(logDelay, a.flush)
	}
	line = e.Time.AppendFormat(append(e.Client.AppendTo(line), " - - ["...), "02/Jan/2006:15:04:05 -0700")
	line = appendQuoted(append(line, ']'), e.Method, e.Target, e.Protocol)
	line = strconv.AppendInt(append(line, ' '), int64(e.Status), 10)
	line = strconv.AppendInt(append(line, ' '), e.Sent, 10)
	line = appendQuoted(appendQuoted(appendQuoted(line, e.Referer), e.Agent), e.Host)
	line = append(e.CacheStatus.Append(append(line, ` "`...)), `" `...)
	a.unwritten = append(strconv.AppendFloat(line, e.Took.Seconds(), 'f', 3, 64), '\n')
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
