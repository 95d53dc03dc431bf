// Package accesslog writes a line for each request.
package accesslog

import (
	"log/slog"
	"net/netip"
	"strconv"
	"sync"
	"time"

	"github.com/hearthcache/hearth/engine"
	"github.com/hearthcache/hearth/protocols/http/internal/field"
	"github.com/hearthcache/hearth/protocols/internal/logqueue"
)

// Log writes in the background, so that a slow disk holds up no request.
type Log struct {
	// Errors hears of a file that cannot be written, and Dropped counts the lines that were lost.
	Errors  *slog.Logger
	Dropped *engine.Counter

	// mu is held while a line is added, so that none goes to a queue that has been closed.
	mu    sync.Mutex
	path  string
	queue *logqueue.Queue // or nil
	line  []byte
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

// Open switches to a file, or to none. Calls must not overlap.
func (a *Log) Open(path string) {
	if path == a.path {
		return // the file follows a rename by itself
	}
	var queue *logqueue.Queue
	if path != "" {
		file, err := logqueue.OpenFile(path, 0)
		if err != nil {
			a.Errors.Error("cannot open the access log", "error", err)
		}
		queue = logqueue.New("the access log", file, a.Dropped, a.Errors)
	}
	a.mu.Lock()
	old := a.queue
	a.path, a.queue = path, queue
	a.mu.Unlock()
	if old != nil {
		old.Close()
	}
}

// Write queues a line in the combined format, with the Host, Cache-Status and seconds taken added.
func (a *Log) Write(e *Entry) {
	a.mu.Lock()
	defer a.mu.Unlock()
	if a.queue == nil {
		return
	}
	line := a.line[:0]
	line = e.Time.AppendFormat(append(e.Client.AppendTo(line), " - - ["...), "02/Jan/2006:15:04:05 -0700")
	line = appendQuoted(append(line, ']'), e.Method, e.Target, e.Protocol)
	line = strconv.AppendInt(append(line, ' '), int64(e.Status), 10)
	line = strconv.AppendInt(append(line, ' '), e.Sent, 10)
	line = appendQuoted(appendQuoted(appendQuoted(line, e.Referer), e.Agent), e.Host)
	line = append(e.CacheStatus.Append(append(line, ` "`...)), `" `...)
	a.line = append(strconv.AppendFloat(line, e.Took.Seconds(), 'f', 3, 64), '\n')
	a.queue.Add(a.line)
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
