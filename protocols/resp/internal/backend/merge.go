package backend

import (
	"bytes"
	"fmt"
	"math/rand/v2"
	"slices"
	"strconv"
	"strings"

	"github.com/hearthcache/hearth/protocols/resp/internal/wire"
)

// merger makes one reply of those to a step's parts.
type merger func(replies []wire.Value) []byte

const mismatchError = "ERR the servers' replies do not fit together"

// mergerFor follows a response_policy tip. It returns nil if the replies cannot be merged.
func mergerFor(policy string) merger {
	switch policy {
	case "":
		return joined
	case "all_succeeded":
		return allSucceeded
	case "one_succeeded":
		return oneSucceeded
	case "agg_sum":
		return summed
	case "agg_min", "agg_logical_and":
		return least
	case "agg_max", "agg_logical_or":
		return func(replies []wire.Value) []byte { return folded(replies, func(a, b int64) int64 { return max(a, b) }) }
	}
	return nil
}

func firstError(replies []wire.Value) []byte {
	if at := slices.IndexFunc(replies, wire.Value.IsError); at >= 0 {
		return replies[at].Raw
	}
	return nil
}

func allSucceeded(replies []wire.Value) []byte {
	if failure := firstError(replies); failure != nil {
		return failure
	}
	return replies[0].Raw
}

// oneSucceeded prefers any error to that of a server that had nothing to do.
func oneSucceeded(replies []wire.Value) []byte {
	best := replies[0].Raw
	for _, reply := range replies {
		if !reply.IsError() {
			return reply.Raw
		}
		if hasPrefix(best, "-NOTBUSY") {
			best = reply.Raw
		}
	}
	return best
}

func summed(replies []wire.Value) []byte {
	return folded(replies, func(a, b int64) int64 { return a + b })
}

func least(replies []wire.Value) []byte {
	return folded(replies, func(a, b int64) int64 { return min(a, b) })
}

// folded combines integers, or the integers at the same places in lists. All else is the first reply's.
func folded(replies []wire.Value, combine func(a, b int64) int64) []byte {
	if failure := firstError(replies); failure != nil {
		return failure
	}
	first := replies[0]
	if first.Kind == ':' {
		total := first.Int()
		for _, reply := range replies[1:] {
			total = combine(total, reply.Int())
		}
		return wire.AppendInt(nil, total)
	}
	if len(first.Items) == 0 || first.Kind != '*' {
		return first.Raw
	}
	merged := wire.AppendArray(nil, len(first.Items))
	column := make([]wire.Value, len(replies))
	for at := range first.Items {
		for i, reply := range replies {
			if len(reply.Items) != len(first.Items) {
				return wire.Error(mismatchError)
			}
			column[i] = reply.Items[at]
		}
		merged = append(merged, folded(column, combine)...)
	}
	return merged
}

func joined(replies []wire.Value) []byte {
	if failure := firstError(replies); failure != nil {
		return failure
	}
	if kind := replies[0].Kind; kind != '*' && kind != '~' {
		return replies[0].Raw
	}
	count := 0
	for _, reply := range replies {
		count += len(reply.Items)
	}
	merged := wire.AppendHeader(nil, replies[0].Kind, count)
	for _, reply := range replies {
		for _, item := range reply.Items {
			merged = append(merged, item.Raw...)
		}
	}
	return merged
}

func anyFound(replies []wire.Value) []byte {
	rand.Shuffle(len(replies), func(i, j int) { replies[i], replies[j] = replies[j], replies[i] })
	if at := slices.IndexFunc(replies, func(v wire.Value) bool { return !v.Null && !v.IsError() }); at >= 0 {
		return replies[at].Raw
	}
	return allSucceeded(replies)
}

// mergeInfo gives the first server's INFO as a standalone one's, with the key counts of all that answered.
func mergeInfo(replies []wire.Value) []byte {
	first := replies[0]
	if first.Null || first.Kind != '$' && first.Kind != '=' {
		return first.Raw
	}
	var keys, expires, totalTTL int64
	for _, reply := range replies {
		if _, line, found := bytes.Cut(reply.Text, []byte("\ndb0:")); found {
			var k, e, ttl int64
			_, _ = fmt.Sscanf(string(line), "keys=%d,expires=%d,avg_ttl=%d", &k, &e, &ttl) // what is missing counts as 0
			keys, expires, totalTTL = keys+k, expires+e, totalTTL+e*ttl
		}
	}
	var text []byte
	for line := range strings.Lines(string(first.Text)) {
		switch name, _, _ := strings.Cut(line, ":"); {
		case name == "redis_mode" || name == "server_mode":
			line = name + ":standalone\r\n"
		case name == "cluster_enabled":
			line = name + ":0\r\n"
		case name == "db0":
			line = ""
		case strings.HasSuffix(line, "# Keyspace\r\n") && keys > 0:
			line += fmt.Sprintf("db0:keys=%d,expires=%d,avg_ttl=%d\r\n", keys, expires, totalTTL/max(expires, 1))
		}
		text = append(text, line...)
	}
	return append(append(wire.AppendHeader(nil, first.Kind, len(text)), text...), '\r', '\n')
}

// A client's SCAN cursor is, from the low bits up: the shard, a check on which
// server that was, and the server's own cursor.
const (
	shardBits  = 10
	serverBits = 8
)

// planScan returns no merger for a cursor that is no number, which any server will refuse.
func (s *session) planScan(r request) ([]part, merger) {
	cursor, err := strconv.ParseUint(string(r.args[1]), 10, 64)
	if err != nil {
		return nil, nil
	}
	shards := s.layout.shards
	if len(shards) > 1<<shardBits {
		return nil, func([]wire.Value) []byte { return wire.Error("ERR the cluster has too many shards for SCAN") }
	}
	at := min(int(cursor%(1<<shardBits)), len(shards)-1)
	primary := shards[at].primary
	check := uint64(slotOf([]byte(primary.address))) % (1 << serverBits)
	// After a failover the cursor means nothing, and only starting the shard again misses no key.
	if cursor >>= shardBits; cursor%(1<<serverBits) != check {
		cursor = 0
	}
	args := slices.Clone(r.args)
	args[1] = strconv.AppendUint(nil, cursor>>serverBits, 10)
	return []part{{frame: wire.AppendCommand(nil, args...), slot: noSlot, node: primary}}, func(replies []wire.Value) []byte {
		reply := replies[0]
		if len(reply.Items) != 2 {
			return reply.Raw
		}
		next, err := strconv.ParseUint(string(reply.Items[0].Text), 10, 64-shardBits-serverBits)
		switch {
		case err != nil:
			return wire.Error("ERR the server's cursor is too large to pass on")
		case next != 0:
			next = (next<<serverBits|check)<<shardBits | uint64(at)
		default:
			next = uint64((at + 1) % len(shards))
		}
		return append(wire.AppendBulk(wire.AppendArray(nil, 2), strconv.FormatUint(next, 10)), reply.Items[1].Raw...)
	}
}
