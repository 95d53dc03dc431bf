package resp

import "github.com/hearthcache/hearth/protocols/resp/internal/command"

// Classifier returns a function that judges a request by the built-in command table, for tools that read logs: the
// positions of its keys in args, whether its reply may be cached, and whether it changes the keys.
func Classifier() func(args [][]byte) (keys []int, cacheable, writes bool) {
	table := command.Builtin()
	return func(args [][]byte) ([]int, bool, bool) {
		c := table.Lookup(args)
		if c == nil || !c.Accepts(len(args)) {
			return nil, false, false
		}
		return c.Keys(nil, args), c.Cacheable, c.Writes
	}
}
