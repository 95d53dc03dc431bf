package backend

import (
	"context"
	"fmt"
	"net"
	"time"

	"github.com/hearthcache/hearth/protocols/resp/internal/wire"
)

func (b *Backend) askSentinel(sentinel *node) (*layout, error) {
	reply, err := sentinel.learn("SENTINEL", "get-master-addr-by-name", b.config.Master)
	if err != nil {
		return nil, err
	}
	if len(reply.Items) != 2 {
		return nil, fmt.Errorf("the Sentinel at %s watches no master named %q", sentinel.address, b.config.Master)
	}
	found := shard{primary: b.node(net.JoinHostPort(string(reply.Items[0].Text), string(reply.Items[1].Text)))}
	role, err := found.primary.ask("ROLE")
	switch {
	case err != nil:
		return nil, fmt.Errorf("asking %s: %w", found.primary.address, err)
	case isDenial(role) && b.config.FindReplicas:
		b.noReplicas.Do(func() {
			b.log.Warn("Redis replicas get no reads: the proxy's own account may not run ROLE", "error", role.Err())
		})
	case role.IsError():
		// With no way to check, the Sentinel's word stands.
	case len(role.Items) == 0 || string(role.Items[0].Text) != "master":
		return nil, fmt.Errorf("the Sentinel at %s names %s, which is not a primary", sentinel.address, found.primary.address)
	case b.config.FindReplicas:
		found.replicas = b.replicasIn(role)
	}
	return newLayout([]shard{found}, nil), nil
}

// followSentinel brings the search forward when a Sentinel announces a failover.
// An announcement that is missed costs no more than the wait for the next search.
func (b *Backend) followSentinel(sentinel *node) {
	for {
		if conn, err := sentinel.dialService(b.ctx, b.config.Timeout); err == nil {
			b.readSwitches(conn, sentinel)
		}
		if !sleep(b.ctx, DefaultCheckInterval) {
			return
		}
	}
}

func (b *Backend) readSwitches(conn net.Conn, sentinel *node) {
	defer conn.Close()
	defer context.AfterFunc(b.ctx, func() { _ = conn.Close() })()
	_ = conn.SetWriteDeadline(time.Now().Add(b.config.Timeout))
	if _, err := conn.Write(wire.AppendCommand(nil, "SUBSCRIBE", "+switch-master")); err != nil {
		return
	}
	for reader := wire.NewReader(conn, maxControlReply); ; {
		message, err := reader.Value()
		if err != nil || message.IsError() {
			return
		}
		if len(message.Items) == 3 && hasPrefix(message.Items[2].Text, b.config.Master+" ") {
			b.refreshFrom(sentinel)
		}
	}
}
