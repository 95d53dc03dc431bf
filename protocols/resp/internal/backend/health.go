package backend

import (
	"cmp"
	"context"
	"errors"
	"slices"
	"strconv"
	"strings"
	"time"
)

const (
	// A server that seems new must answer this many connections in a row.
	confirmations = 8
	// An address that has led to several servers must have this many rounds of
	// confirmations agree before one of them is believed again.
	balancedRounds = 3
	// minIdentifyPause keeps a storm of errors from becoming a storm of connections.
	minIdentifyPause = 100 * time.Millisecond
)

var errHung = errors.New("it has stopped answering")

// health is what the periodic check of a node has learnt. It belongs to whoever has set checking.
type health struct {
	// timeouts counts the checks in a row that got no reply, the first of which began at silentSince.
	timeouts    int
	silentSince time.Time
	// leftOut is what the log last said of a replica.
	leftOut bool

	// server is what a new connection last reached, at identified. closes is the
	// control connection's count at that time.
	server     serverID
	identified time.Time
	closes     int64
	// balanced is above 0 while the address leads to several servers.
	balanced int
}

// serverID tells one server, in one role, from another at the same address.
type serverID struct{ instance, role string }

// startCheck does not wait, so that a server that hangs delays no news of the
// others. One that does not answer is checked without a break, to see it return.
func (n *node) startCheck(replica bool) {
	if !n.checking.CompareAndSwap(false, true) {
		return
	}
	n.backend.spawn(func() {
		defer n.checking.Store(false)
		for again := true; again; {
			began := time.Now()
			if replica {
				n.checkReplica()
			} else {
				n.checkPrimary()
			}
			again = n.noteSilence(began) && sleep(n.ctx, refreshPause-time.Since(began))
		}
	})
}

// noteSilence follows a check, and reports whether that timed out.
func (n *node) noteSilence(began time.Time) bool {
	h := &n.health
	if !n.unresponsive.Load() {
		h.timeouts = 0
		if n.slow.Store(false); n.hung.Swap(false) {
			n.backend.log.Info("Redis no longer hangs", "address", n.address)
		}
		return false
	}
	if h.timeouts++; h.timeouts == 1 {
		h.silentSince = began // one timeout could be a pause of this process
	} else if time.Since(h.silentSince) >= n.backend.config.Timeout {
		n.markHung()
	}
	return true
}

// markHung has commands for the server fail at once, since they would time out.
// Blocked clients and subscribers have no timeout, so their connections are cut.
func (n *node) markHung() {
	if !n.hung.Swap(true) {
		n.backend.log.Warn("Redis hangs, so commands for it fail until it answers again", "address", n.address)
		n.retire(time.Now(), 0, errHung)
	}
}

func (n *node) checkPrimary() {
	n.inSync.Store(false)
	hello, err := n.ask("HELLO", "2")
	if err == nil && n.address == n.backend.config.Address && time.Since(n.health.identified) >= minIdentifyPause {
		n.followAddress(string(hello.Get("role").Text))
	}
}

// followAddress retires the connections to a server that has changed its role, or
// that the address no longer leads to. Connections stay with the server that they
// first reached, so only a new one can tell. role is that on the control connection.
func (n *node) followAddress(role string) {
	h, b := &n.health, n.backend
	began := time.Now()
	found, uptime, err := n.identify()
	if err != nil {
		return
	}
	// An address that has led to several servers may have left connections on any of them.
	moved := h.balanced > 0 || h.server != serverID{} && found != h.server || role != "" && found.role != "" && role != found.role
	settled := !moved || n.confirm(found)
	if n.leadsToPrimary.Store(settled && found.role == "master"); !settled {
		return
	}
	closes := n.control.closes.Load()
	if moved {
		b.log.Warn("the Redis address leads to another server, or its role has changed", "address", n.address, "role", found.role)
		before := time.Now()
		// After a restart, newer connections are to the new server. A close alone does not
		// show one: the old server may have dropped an idle connection and taken others.
		if closes != h.closes && uptime >= 0 && uptime <= time.Since(h.identified)+time.Second {
			before = h.identified
		}
		n.retire(before, retireGrace, ErrRetired)
		notify(b.events.OwnerChanged)
		notify(b.events.ServerChanged)
	}
	h.server, h.identified, h.closes = found, began, closes
}

// confirm reports whether the address leads to that server alone. A load balancer
// in front of several must not pass for a failover at every check.
func (n *node) confirm(found serverID) bool {
	h := &n.health
	for range confirmations - 1 {
		next, _, err := n.identify()
		if err != nil {
			return false
		}
		if next != found {
			if h.balanced == 0 {
				n.backend.log.Warn("the Redis address leads to several servers, so Hearth cannot tell if it moves", "address", n.address)
			}
			h.balanced = balancedRounds
			return false
		}
	}
	h.balanced = max(h.balanced-1, 0)
	return h.balanced == 0
}

// identify asks a new connection which server it has reached. If INFO is refused,
// the address that the name resolved to has to do, and the uptime is negative.
func (n *node) identify() (_ serverID, uptime time.Duration, _ error) {
	limit := n.backend.config.ConnectTimeout
	conn, err := n.dialService(n.ctx, limit)
	if err != nil {
		return serverID{}, 0, err
	}
	defer conn.Close()
	defer context.AfterFunc(n.ctx, func() { _ = conn.Close() })()
	info, err := exchange(conn, limit, "INFO", "server")
	if err != nil {
		return serverID{}, 0, err
	}
	// Redis closes a connection that it has no room for, so this fails then.
	hello, err := exchange(conn, limit, "HELLO", "2")
	if hasPrefix(info.Raw, "-BUSY") {
		err = info.Err()
	}
	field := func(name string) string {
		_, rest, _ := strings.Cut(string(info.Text), "\n"+name+":")
		value, _, _ := strings.Cut(rest, "\r")
		return value
	}
	seconds, unknown := strconv.Atoi(field("uptime_in_seconds"))
	if unknown != nil {
		seconds = -1
	}
	id := serverID{instance: cmp.Or(field("run_id"), conn.RemoteAddr().String()), role: string(hello.Get("role").Text)}
	return id, time.Duration(seconds) * time.Second, err
}

func (n *node) checkReplica() {
	const stateAt = 3
	b := n.backend
	role, err := n.learn("ROLE")
	inSync := len(role.Items) > stateAt && string(role.Items[stateAt].Text) == "connected"
	if n.inSync.Store(inSync); err == nil && !inSync {
		err = errors.New("it is not in sync with a primary")
	}
	// A listed replica that has been promoted may have left its address to another.
	if len(role.Items) > 0 && string(role.Items[0].Text) == "master" && slices.Contains(b.config.Replicas, n.address) {
		n.retire(time.Now(), retireGrace, errors.New("the server is no longer a replica"))
	}
	if h := &n.health; h.leftOut != !inSync && b.readsReplicas() && n.ctx.Err() == nil {
		if h.leftOut = !inSync; h.leftOut {
			b.log.Warn("a Redis replica gets no reads", "address", n.address, "reason", err)
		} else {
			b.log.Info("a Redis replica gets reads again", "address", n.address)
		}
	}
}
