package tracking

import (
	"context"
	"errors"
	"fmt"
	"net"
	"strings"
	"time"

	"github.com/hearthcache/hearth/protocols/resp/internal/backend"
	"github.com/hearthcache/hearth/protocols/resp/internal/service"
	"github.com/hearthcache/hearth/protocols/resp/internal/wire"
)

// heartbeat is how often a listener is sent PING. One that is silent for twice as long is given up.
const heartbeat = time.Second

var errNoKeyRights = errors.New("this version reports only the keys that Hearth's own account may read, and it is not shown to " +
	"read those that are to be cached: give it %R~* and +pttl, or name prefixes that it may read in query_cache's include")

// listener is one connection on which a primary reports its writes.
type listener struct {
	conn net.Conn
	// replies has all that is not a notice. It is closed once err is set.
	replies chan wire.Value
	err     error
}

// listen runs one connection until it fails. It calls report after each round,
// the first of which comes once Redis has agreed to track.
func (t *Tracker) listen(ctx context.Context, address string, wake <-chan struct{}, report func(covered []string, round uint64)) error {
	conn, err := t.config.Backend.DialPrimary(ctx, address)
	if err != nil {
		return err
	}
	defer conn.Close()
	reader := wire.NewReader(conn, service.MaxReply)
	hello, err := t.subscribe(ctx, conn, reader)
	if err != nil {
		return err
	}
	defer context.AfterFunc(ctx, func() { _ = conn.Close() })()
	l := &listener{conn: conn, replies: make(chan wire.Value)}
	go func() {
		l.err = t.readNotices(l, reader)
		close(l.replies)
	}()
	defer func() {
		_ = conn.Close()
		for open := true; open; _, open = <-l.replies {
		}
	}()
	ticker := time.NewTicker(heartbeat)
	defer ticker.Stop()
	covered := t.config.Prefixes
	for due := true; ; {
		round := t.asked.Load()
		if conn.Retired() {
			return backend.ErrRetired
		}
		if due && filtersByACL(hello) {
			covered, err = t.checkRights(l, address, covered)
		} else {
			_, err = l.ask(wire.AppendCommand(nil, "PING"), 1)
		}
		if err != nil {
			return err
		}
		report(covered, round)
		select {
		case <-ticker.C:
			due = true
		case <-wake:
			due = false
		case <-l.replies:
			return l.failure()
		}
	}
}

func (t *Tracker) subscribe(ctx context.Context, conn net.Conn, reader *wire.Reader) (hello wire.Value, _ error) {
	words := []string{"CLIENT", "TRACKING", "ON", "BCAST"}
	for _, prefix := range t.config.Prefixes {
		if prefix != "" {
			words = append(words, "PREFIX", prefix)
		}
	}
	replies, err := service.Exchange(ctx, conn, reader, t.config.Timeout, wire.AppendCommand(wire.AppendCommand(nil, "HELLO", "3"), words...), 2)
	if err = errors.Join(service.FirstError(replies), err); err != nil {
		return hello, err
	}
	return replies[0], nil
}

func (t *Tracker) readNotices(l *listener, reader *wire.Reader) error {
	for {
		_ = l.conn.SetReadDeadline(time.Now().Add(2 * heartbeat)) // on a closed connection the read fails
		message, err := reader.Value()
		switch {
		case err != nil:
			return err
		case message.Kind != '>':
			l.replies <- message
		case len(message.Items) == 2 && string(message.Items[0].Text) == "invalidate":
			keys := message.Items[1]
			if keys.Null {
				t.config.Entries.DropAll()
			}
			for _, key := range keys.Items {
				t.config.Entries.Drop(string(key.Text))
			}
			t.config.Notices.Add(uint64(max(len(keys.Items), 1)))
		}
	}
}

// failure ends the connection after a reply that nothing asked for, or says why it has ended.
func (l *listener) failure() error {
	select {
	case _, open := <-l.replies:
		if !open {
			return l.err
		}
	default:
	}
	return wire.ErrBadReply
}

func (l *listener) ask(requests []byte, count int) ([]wire.Value, error) {
	_ = l.conn.SetWriteDeadline(time.Now().Add(2 * heartbeat))
	if _, err := l.conn.Write(requests); err != nil {
		return nil, err
	}
	replies := make([]wire.Value, count)
	for i := range replies {
		var open bool
		if replies[i], open = <-l.replies; !open {
			return nil, l.err
		}
	}
	return replies, nil
}

// filtersByACL reports whether the server that sent this reply to HELLO tells a
// listener only of the keys that its user may read, as Redis does from 8.10.
func filtersByACL(hello wire.Value) bool {
	var major, minor int
	_, _ = fmt.Sscanf(string(hello.Get("version").Text), "%d.%d", &major, &minor) // what is missing counts as 0
	return major > 8 || major == 8 && minor >= 10
}

// checkRights returns the prefixes whose keys the listener's user may read.
// Listing its own rules takes an administrator, so it tries reads: of the prefix
// itself, and of a key under it that no rule could name but with a wildcard.
func (t *Tracker) checkRights(l *listener, address string, before []string) (readable []string, _ error) {
	const suffix = "hearth-checks-its-rights-9f3c1e7a"
	unproven := t.config.Prefixes
	for _, name := range []string{"PTTL", "EXISTS", "TYPE"} {
		var requests []byte
		for _, prefix := range unproven {
			requests = wire.AppendCommand(wire.AppendCommand(requests, name, prefix), name, prefix+suffix)
		}
		replies, err := l.ask(requests, 2*len(unproven))
		if err != nil {
			return nil, err
		}
		var refused []string
		for i, prefix := range unproven {
			if isRefusal(replies[2*i]) || isRefusal(replies[2*i+1]) {
				refused = append(refused, prefix)
			} else {
				readable = append(readable, prefix)
			}
		}
		if unproven = refused; len(unproven) == 0 {
			return readable, nil
		}
	}
	if len(readable) == 0 {
		return nil, errNoKeyRights
	}
	if len(readable) != len(before) {
		t.config.Log.Warn("keys with these prefixes are not cached: Redis reports only those that Hearth's own account may read",
			"address", address, "prefixes", unproven)
	}
	return readable, nil
}

// isRefusal is false for errors such as MOVED, which Redis gives only after it has checked the user's rights.
func isRefusal(reply wire.Value) bool {
	code, _, _ := strings.Cut(string(reply.Text), " ")
	return reply.IsError() && (code == "NOPERM" || code == "NOAUTH" || code == "ERR")
}
