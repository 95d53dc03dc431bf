package backend

import "github.com/hearthcache/hearth/protocols/resp/internal/wire"

// split makes one part for each slot of a command's keys. merge is nil if the
// command means nothing in pieces.
func split(r request, keys []int) (parts []part, merge merger) {
	width, laterName := 1, r.args[0]
	// places has, for each key, its part and its position in that part.
	places := make([][2]int, len(keys))
	switch r.name {
	case "mget":
		merge = func(replies []wire.Value) []byte { return inKeyOrder(replies, places) }
	case "mset":
		if width, merge = 2, allSucceeded; len(r.args)%2 == 0 {
			// Redis checks for pairs only as it runs, and would first complain of the slots.
			return nil, func([]wire.Value) []byte { return wire.Error("ERR wrong number of arguments for 'mset' command") }
		}
	case "del", "unlink", "exists", "touch":
		merge = summed
	case "sunion":
		merge = setsCombined(func(_ bool, _, _ int) bool { return true })
	case "sinter":
		merge = setsCombined(func(_ bool, found, sets int) bool { return found == sets })
	case "sdiff":
		laterName = []byte("SUNION")
		merge = setsCombined(func(inFirst bool, found, _ int) bool { return inFirst && found == 1 })
	default:
		return nil, nil
	}
	partOf := map[int]int{}
	var args [][][]byte
	for i, key := range keys {
		slot := slotOf(r.args[key])
		at, known := partOf[slot]
		if !known {
			at, partOf[slot] = len(parts), len(parts)
			parts, args = append(parts, part{slot: slot}), append(args, [][]byte{laterName})
		}
		places[i] = [2]int{at, len(args[at]) - 1}
		args[at] = append(args[at], r.args[key:key+width]...)
	}
	args[0][0] = r.args[0]
	for i := range parts {
		parts[i].frame, parts[i].manyKeys = wire.AppendCommand(nil, args[i]...), len(args[i]) > 1+width
	}
	return parts, merge
}

func inKeyOrder(replies []wire.Value, places [][2]int) []byte {
	if failure := firstError(replies); failure != nil {
		return failure
	}
	merged := wire.AppendArray(nil, len(places))
	for _, place := range places {
		items := replies[place[0]].Items
		if place[1] >= len(items) {
			return wire.Error(mismatchError)
		}
		merged = append(merged, items[place[1]].Raw...)
	}
	return merged
}

// setsCombined keeps the members that pass a test of which sets they are in.
func setsCombined(keep func(inFirst bool, found, sets int) bool) merger {
	return func(replies []wire.Value) []byte {
		if failure := firstError(replies); failure != nil {
			return failure
		}
		if kind := replies[0].Kind; kind != '*' && kind != '~' {
			return wire.Error(mismatchError)
		}
		found := map[string]int{}
		for _, set := range replies {
			for _, member := range set.Items {
				found[string(member.Text)]++
			}
		}
		var members []byte
		count := 0
		for i, set := range replies {
			for _, member := range set.Items {
				if n := found[string(member.Text)]; n > 0 && keep(i == 0, n, len(replies)) {
					members = append(members, member.Raw...)
					count++
				}
				delete(found, string(member.Text))
			}
		}
		return append(wire.AppendHeader(nil, replies[0].Kind, count), members...)
	}
}
