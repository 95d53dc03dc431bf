package backend

import (
	"strings"

	"github.com/hearthcache/hearth/protocols/resp/internal/wire"
)

const (
	crossSlotError = "CROSSSLOT Keys in request don't hash to the same slot"
	// noClusterError is a standalone server's, which clients probe for.
	noClusterError = "ERR This instance has cluster support disabled"
)

// enqueue adds a command that leaves no state behind to the batch.
func (s *session) enqueue(r request) {
	st, refusal := s.plan(r)
	if refusal != "" {
		st = step{merge: func([]wire.Value) []byte { return wire.Error(refusal) }}
	}
	s.add(st)
}

// plan works out a command's parts, or the reply that refuses it.
func (s *session) plan(r request) (st step, refusal string) {
	c := r.command
	if c == nil {
		return step{parts: s.batch.single(part{frame: r.frame, slot: noSlot}), writes: true, unknown: true}, ""
	}
	keys := c.Keys(s.batch.keys[:0], r.args)
	s.batch.keys = keys
	st = step{writes: c.Writes || c.Name == "publish" || c.Name == "spublish", blocks: c.Blocks(r.args)}
	if len(keys) == 0 {
		return s.planKeyless(r, st)
	}
	if s.marked {
		st.fillKey = r.args[keys[0]]
	} else {
		st.anyReader = c.ReadOnly && !st.writes && !st.blocks && !needsPrimary(c.Name)
	}
	slot, several := s.slotOfAll(r.args, keys)
	if !several {
		st.parts = s.batch.single(part{frame: r.frame, slot: slot, manyKeys: len(keys) > 1 && s.backend.isCluster()})
		return st, ""
	}
	if st.parts, st.merge = split(r, keys); st.merge == nil {
		return st, crossSlotError
	}
	return st, ""
}

// needsPrimary names the reads that are not shared with replicas.
func needsPrimary(name string) bool {
	switch name {
	case "hscan", "sscan", "zscan", // a cursor means nothing to another server
		"eval_ro", "evalsha_ro", "fcall_ro", // replicas may lack the script
		"touch", "pfcount", "object|idletime", "object|freq", "memory|usage": // concern one server's copy
		return true
	}
	return false
}

// slotOfAll returns the first key's slot, and whether other keys have others.
// Outside a cluster every key is in slot 0.
func (s *session) slotOfAll(args [][]byte, keys []int) (slot int, several bool) {
	if !s.backend.isCluster() {
		return 0, false
	}
	slot = slotOf(args[keys[0]])
	for _, key := range keys[1:] {
		if slotOf(args[key]) != slot {
			return slot, true
		}
	}
	return slot, false
}

func (s *session) planKeyless(r request, st step) (step, string) {
	if s.backend.isCluster() {
		switch {
		case strings.HasPrefix(r.name, "cluster|"), r.name == "readonly", r.name == "readwrite", r.name == "asking":
			return st, noClusterError
		case r.name == "scan":
			if st.parts, st.merge = s.planScan(r); st.merge != nil {
				return st, ""
			}
		}
	}
	everyNode, merge := s.fanOut(r)
	if merge == nil {
		st.parts = s.batch.single(part{frame: r.frame, slot: noSlot})
		return st, ""
	}
	// Home comes first, so that where one reply stands for all it is always the same server's.
	home := s.layout.home()
	st.merge, st.parts = merge, []part{{frame: r.frame, slot: noSlot, node: home}}
	for _, shard := range s.layout.shards {
		if shard.primary != home && (r.name != "info" || shard.primary.healthy()) {
			st.parts = append(st.parts, part{frame: r.frame, slot: noSlot, node: shard.primary})
		}
		for _, replica := range shard.replicas {
			if everyNode && replica.healthy() {
				st.parts = append(st.parts, part{frame: r.frame, slot: noSlot, node: replica})
			}
		}
	}
	return st, ""
}

// fanOut says whether a command without keys goes to replicas as well as
// primaries, and how the replies merge. merge is nil if one server answers.
func (s *session) fanOut(r request) (everyNode bool, merge merger) {
	switch r.name {
	case "acl|setuser", "acl|deluser", "acl|load", "acl|save":
		// Redis does not replicate users.
		return true, allSucceeded
	}
	if !s.backend.isCluster() {
		return false, nil
	}
	switch r.name {
	case "ping", "client|setinfo", "client|capa":
		return false, nil
	case "info":
		return false, mergeInfo
	case "randomkey":
		return false, anyFound
	case "pubsub|shardchannels":
		return false, joined
	case "pubsub|shardnumsub":
		return false, summed
	case "save", "bgsave", "bgrewriteaof", "client|pause", "client|unpause":
		return false, allSucceeded
	case "config|rewrite", "config|resetstat":
		return true, allSucceeded
	}
	policy := r.command.Tip("request_policy")
	if policy != "all_nodes" && policy != "all_shards" {
		return false, nil
	}
	return policy == "all_nodes", mergerFor(r.command.Tip("response_policy"))
}

func (s *session) refuseOnCluster(r request) {
	s.fail("ERR '" + r.name + "' concerns one server of the cluster: send it there directly")
}
