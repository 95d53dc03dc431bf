// Package clientlist answers CLIENT LIST and CLIENT KILL where clients share
// connections, so that Redis's own list says nothing about them.
package clientlist

import (
	"cmp"
	"errors"
	"fmt"
	"maps"
	"math"
	"net"
	"slices"
	"strconv"
	"strings"
	"sync"
	"sync/atomic"
	"time"

	"github.com/hearthcache/hearth/engine"
	"github.com/hearthcache/hearth/protocols/resp/internal/command"
	"github.com/hearthcache/hearth/protocols/resp/internal/wire"
)

// firstID keeps the proxy's ids apart from those that Redis gives out.
const firstID = 1 << 40

// Details are what is known of a client's state.
type Details struct {
	// ID is the one that Redis has told the client, or 0.
	ID                          int64
	Name, Library, Version      string
	User                        string
	DB, Protocol                int
	Channels, Patterns, Shards  int64
	InTransaction, IsMonitoring bool
}

// Client is one entry of a List. Its session writes it and any other reads it,
// with no lock, so that no session ever waits for another.
type Client struct {
	Remote, Local net.Addr
	Since         engine.Instant
	// Kill closes the client. It must not wait.
	Kill func()

	id      int64
	details atomic.Pointer[Details]
	active  atomic.Int64
	command atomic.Pointer[command.Command]
	blocked atomic.Bool
}

// SetDetails records a change of state.
func (c *Client) SetDetails(details Details) {
	if old := c.details.Load(); old == nil || *old != details {
		changed := details
		c.details.Store(&changed)
	}
}

// SetActivity records the last command, which is nil if it is unknown.
func (c *Client) SetActivity(last *command.Command, at engine.Instant) {
	c.command.Store(last)
	c.active.Store(int64(at))
}

// SetBlocked records whether the client waits in a blocking command.
func (c *Client) SetBlocked(blocked bool) { c.blocked.Store(blocked) }

// List is the clients of one server. The zero value is ready for use.
type List struct {
	mu      sync.Mutex
	clients map[*Client]struct{}
	added   int64
}

// Add lists a client whose details have been set.
func (l *List) Add(c *Client) {
	l.mu.Lock()
	defer l.mu.Unlock()
	if l.clients == nil {
		l.clients = map[*Client]struct{}{}
	}
	l.clients[c], c.id = struct{}{}, firstID+l.added
	l.added++
}

// Remove takes a client off the list.
func (l *List) Remove(c *Client) {
	l.mu.Lock()
	defer l.mu.Unlock()
	delete(l.clients, c)
}

// row is a client at one moment.
type row struct {
	client *Client
	Details
}

// rows returns the clients, the oldest first.
func (l *List) rows() []row {
	l.mu.Lock()
	clients := slices.Collect(maps.Keys(l.clients))
	l.mu.Unlock()
	slices.SortFunc(clients, func(a, b *Client) int { return cmp.Compare(a.id, b.id) })
	rows := make([]row, len(clients))
	for i, c := range clients {
		rows[i] = row{c, *c.details.Load()}
		rows[i].ID = cmp.Or(rows[i].ID, c.id)
	}
	return rows
}

func (r row) subscribed() bool { return r.Channels+r.Patterns+r.Shards > 0 }

func (r row) isOfType(name []byte) bool { return wire.Is(name, "pubsub") == r.subscribed() }

// Concerns reports whether a CLIENT LIST or CLIENT KILL is about clients, and not
// about the replication links that only Redis knows.
func Concerns(args [][]byte) bool {
	for i := 2; i+1 < len(args); i += 2 {
		if wire.Is(args[i], "type") && !wire.Is(args[i+1], "normal") && !wire.Is(args[i+1], "pubsub") {
			return false
		}
	}
	return true
}

// Format answers a CLIENT LIST that Redis has accepted.
func (l *List) Format(args [][]byte, protocol int, now engine.Instant) []byte {
	var ids []int64
	switch {
	case len(args) == 2, len(args) == 4 && wire.Is(args[2], "type"):
	case len(args) > 3 && wire.Is(args[2], "id"):
		for _, arg := range args[3:] {
			ids = append(ids, wire.Number(arg))
		}
	default:
		return wire.Error("ERR syntax error")
	}
	var text []byte
	for _, r := range l.rows() {
		if len(args) == 2 || ids == nil && r.isOfType(args[3]) || slices.Contains(ids, r.ID) {
			text = r.appendLine(text, now)
		}
	}
	if protocol == 3 {
		return wire.AppendVerbatim(nil, "txt:"+string(text))
	}
	return wire.AppendBulk(nil, text)
}

// appendLine has every field of Redis 7.2, since libraries expect them. Those of
// Redis's own buffers are 0.
func (r row) appendLine(dst []byte, now engine.Instant) []byte {
	c, flags, multi, last := r.client, "", -1, "NULL"
	if r.IsMonitoring {
		flags += "O"
	}
	if r.subscribed() {
		flags += "P"
	}
	if r.InTransaction {
		flags, multi = flags+"x", 0
	}
	if c.blocked.Load() {
		flags += "b"
	}
	if command := c.command.Load(); command != nil {
		last = command.Name
	}
	idle := now.Sub(max(engine.Instant(c.active.Load()), c.Since))
	return fmt.Appendf(dst, "id=%d addr=%s laddr=%s fd=-1 name=%s age=%d idle=%d flags=%s db=%d sub=%d psub=%d ssub=%d multi=%d "+
		"qbuf=0 qbuf-free=0 argv-mem=0 multi-mem=0 rbs=0 rbp=0 obl=0 oll=0 omem=0 tot-mem=0 events=r cmd=%s user=%s redir=-1 resp=%d lib-name=%s lib-ver=%s\n",
		r.ID, r.address(), addressText(c.Local), r.Name, now.Sub(c.Since)/time.Second, max(idle, 0)/time.Second, cmp.Or(flags, "N"),
		r.DB, r.Channels, r.Patterns, r.Shards, multi, last, r.User, r.Protocol, r.Library, r.Version)
}

func (r row) address() string {
	if _, isUnix := r.client.Local.(*net.UnixAddr); isUnix {
		return addressText(r.client.Local)
	}
	return addressText(r.client.Remote)
}

func addressText(address net.Addr) string {
	if _, isUnix := address.(*net.UnixAddr); isUnix {
		return address.String() + ":0"
	}
	return address.String()
}

// KillProbe returns the request that Redis is sent in place of CLIENT KILL. It
// kills nothing, and succeeds only for a user who may.
func KillProbe() []byte {
	return wire.Command("CLIENT", "KILL", "ID", strconv.FormatInt(math.MaxInt64, 10))
}

// Kill carries out a CLIENT KILL. It leaves closing the caller to the caller, which
// must have its reply first.
func (l *List) Kill(args [][]byte, caller *Client, now engine.Instant) (reply []byte, killsCaller bool) {
	filters, byAddress := args[2:], len(args) == 3
	if byAddress {
		filters = [][]byte{[]byte("addr"), args[2], []byte("skipme"), []byte("no")}
	}
	matches, sparesCaller, err := readFilters(filters, now)
	if err != nil {
		return wire.Error(err.Error()), false
	}
	var killed int64
	for _, r := range l.rows() {
		if !matches(r) || r.client == caller && sparesCaller {
			continue
		}
		if killed++; r.client == caller {
			killsCaller = true
		} else {
			l.Remove(r.client)
			r.client.Kill()
		}
	}
	switch {
	case !byAddress:
		return wire.AppendInt(nil, killed), killsCaller
	case killed == 0:
		return wire.Error("ERR No such client"), false
	}
	return wire.AppendOK(nil), killsCaller
}

var errSyntax = errors.New("ERR syntax error")

func readFilters(words [][]byte, now engine.Instant) (matches func(row) bool, sparesCaller bool, _ error) {
	if len(words) == 0 || len(words)%2 != 0 {
		return nil, false, errSyntax
	}
	var tests []func(row) bool
	sparesCaller = true
	for pair := range slices.Chunk(words, 2) {
		name, value := strings.ToLower(string(pair[0])), pair[1]
		number, isNumber := wire.ParseInt(value)
		switch {
		case name == "id" && (!isNumber || number <= 0):
			return nil, false, errors.New("ERR client-id should be greater than 0")
		case name == "id":
			tests = append(tests, func(r row) bool { return r.ID == number })
		case name == "addr":
			tests = append(tests, func(r row) bool { return r.address() == string(value) })
		case name == "laddr":
			tests = append(tests, func(r row) bool { return addressText(r.client.Local) == string(value) })
		case name == "user":
			tests = append(tests, func(r row) bool { return r.User == string(value) })
		case name == "type":
			tests = append(tests, func(r row) bool { return r.isOfType(value) })
		case name == "maxage" && isNumber && number > 0:
			tests = append(tests, func(r row) bool { return int64(now.Sub(r.client.Since)/time.Second) >= number })
		case name == "skipme" && (wire.Is(value, "yes") || wire.Is(value, "no")):
			sparesCaller = wire.Is(value, "yes")
		default:
			return nil, false, errSyntax
		}
	}
	return func(r row) bool {
		return !slices.ContainsFunc(tests, func(test func(row) bool) bool { return !test(r) })
	}, sparesCaller, nil
}
