package command

import "github.com/hearthcache/hearth/protocols/resp/internal/wire"

// keySpec is one of Redis's key specifications.
type keySpec struct {
	// The search begins at index or, if there is a keyword, after the first one
	// found from index on; a negative index searches backwards from the end.
	index   int
	keyword string
	// If counted, the argument at countAt says how many keys there are from first
	// on. If not, they run to last, which counts from the end if negative; a limit
	// over 1 then takes only that fraction of the arguments. All are relative to
	// the beginning.
	counted                           bool
	countAt, first, last, step, limit int
}

// Keys appends the positions in args of the request's keys. Shard channels count
// as keys, since they are routed alike. Malformed arguments yield fewer keys.
func (c *Command) Keys(dst []int, args [][]byte) []int {
	if c.firstKeyOnly && len(args) > 1 {
		return append(dst, 1)
	}
	switch c.Name {
	case "sort":
		return sortKeys(dst, args)
	case "migrate":
		return migrateKeys(dst, args)
	case "georadius", "georadiusbymember":
		return radiusKeys(dst, args)
	case "xreadgroup":
		return groupStreamKeys(dst, args)
	}
	for i := range c.keys {
		dst = c.keys[i].find(dst, args)
	}
	return dst
}

func (k *keySpec) find(dst []int, args [][]byte) []int {
	first := k.begin(args)
	if first <= 0 || first >= len(args) {
		return dst
	}
	last := first + k.last
	switch {
	case k.counted:
		if first+k.countAt >= len(args) {
			return dst
		}
		count, valid := wire.ParseInt(args[first+k.countAt])
		if !valid || count < 0 || count > int64(len(args)) {
			return dst
		}
		first += k.first
		if last = first + (int(count)-1)*k.step; last >= len(args) {
			return dst
		}
	case k.last < 0 && k.limit > 1:
		last = first + (len(args)-first)/k.limit + k.last
	case k.last < 0:
		last = len(args) + k.last
	}
	for i := first; i <= last && i < len(args); i += k.step {
		dst = append(dst, i)
	}
	return dst
}

func (k *keySpec) begin(args [][]byte) int {
	if k.keyword == "" {
		return k.index
	}
	at, step := k.index, 1
	if at < 0 {
		at, step = len(args)+at, -1
	}
	for ; at > 0 && at < len(args); at += step {
		if wire.Is(args[at], k.keyword) {
			return at + 1
		}
	}
	return 0
}

// sortKeys finds the destination, which no specification can describe.
func sortKeys(dst []int, args [][]byte) []int {
	if len(args) < 2 {
		return dst
	}
	dst = append(dst, 1)
	store := 0
	for i := 2; i+1 < len(args); i++ {
		switch {
		case wire.Is(args[i], "limit"):
			i += 2
		case wire.Is(args[i], "get"), wire.Is(args[i], "by"):
			i++
		case wire.Is(args[i], "store"):
			i++
			store = i
		}
	}
	if store > 0 {
		dst = append(dst, store)
	}
	return dst
}

// migrateKeys finds the one key, or the list that an empty one stands for.
func migrateKeys(dst []int, args [][]byte) []int {
	const key, firstOption = 3, 6
	if len(args) <= key {
		return dst
	}
	for i := firstOption; i < len(args) && len(args[key]) == 0; i++ {
		switch {
		case wire.Is(args[i], "auth"):
			i++
		case wire.Is(args[i], "auth2"):
			i += 2
		case wire.Is(args[i], "keys"):
			for i++; i < len(args); i++ {
				dst = append(dst, i)
			}
			return dst
		}
	}
	return append(dst, key)
}

// radiusKeys finds the last destination, which is the one that Redis writes. The
// specification would find the first.
func radiusKeys(dst []int, args [][]byte) []int {
	const firstOption = 5
	if len(args) < 2 {
		return dst
	}
	dst = append(dst, 1)
	store := 0
	for i := firstOption; i+1 < len(args); i++ {
		if wire.Is(args[i], "store") || wire.Is(args[i], "storedist") {
			i++
			store = i
		}
	}
	if store > 0 {
		dst = append(dst, store)
	}
	return dst
}

// groupStreamKeys skips the names after GROUP, which the specification could take for STREAMS.
func groupStreamKeys(dst []int, args [][]byte) []int {
	for i := 1; i < len(args); i++ {
		switch {
		case wire.Is(args[i], "group"):
			i += 2
		case wire.Is(args[i], "streams"):
			for key := range (len(args) - i - 1) / 2 {
				dst = append(dst, i+1+key)
			}
			return dst
		}
	}
	return dst
}
