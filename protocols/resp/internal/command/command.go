// Package command says what each Redis command does: where its keys are, whether
// it writes or blocks, and whether its reply may be cached.
package command

import (
	"fmt"
	"slices"
	"strings"

	"github.com/hearthcache/hearth/protocols/resp/internal/wire"
)

// Command is one row of the table. It never changes.
type Command struct {
	// Name is in lower case; a subcommand's is like "client|reply".
	Name string
	// Arity counts the name too. If it is negative, it is a minimum.
	Arity int
	// Flags and Tips are as COMMAND reports them.
	Flags, Tips []string

	// ReadOnly is the flag of that name.
	ReadOnly bool
	// Writes is set for the "write" flag, and for scripts that may write.
	Writes bool
	// Cacheable is set if the reply depends on nothing but the arguments and the
	// values of the keys among them.
	Cacheable bool

	// WritesUndeclared is set if the command may write keys that are not among its arguments.
	WritesUndeclared bool

	// table is nil for a subcommand.
	table    *Table
	blocking bool
	keys     []keySpec
	// firstKeyOnly is the usual case, which needs no search. SORT has a key that no specification describes.
	firstKeyOnly bool
	subcommands  map[string]*Command
}

// Table finds commands by name. It never changes.
type Table struct {
	// Described is set if the server has given the table, so that it lacks no command.
	Described bool
	commands  map[string]*Command
}

// Lookup returns the command or subcommand that a request names, or nil. For an
// unknown subcommand it returns the container.
func (t *Table) Lookup(args [][]byte) *Command {
	if len(args) == 0 {
		return nil
	}
	c := find(t.commands, args[0])
	if c != nil && c.subcommands != nil && len(args) > 1 {
		if sub := find(c.subcommands, args[1]); sub != nil {
			return sub
		}
	}
	return c
}

// LookupAfter is Lookup, and quicker if the request names the same command as the last one did.
func (t *Table) LookupAfter(last *Command, args [][]byte) *Command {
	if last != nil && last.table == t && last.subcommands == nil && wire.Is(args[0], last.Name) {
		return last
	}
	return t.Lookup(args)
}

func find(commands map[string]*Command, name []byte) *Command {
	var lower [64]byte
	if len(name) > len(lower) {
		return nil
	}
	for i, c := range name {
		if c-'A' < 26 {
			c += 'a' - 'A'
		}
		lower[i] = c
	}
	return commands[string(lower[:len(name)])]
}

// add files a command. A container comes before its subcommands.
func (t *Table) add(c *Command) {
	c.ReadOnly = c.HasFlag("readonly")
	c.Writes = c.HasFlag("write") || c.IsScript()
	c.WritesUndeclared = c.IsScript() || c.Writes && c.isModule()
	c.blocking = c.HasFlag("blocking") || c.Name == "wait" || c.Name == "waitaof"
	c.Cacheable = !c.isModule() && c.isCacheable() // a module need not signal its writes
	c.firstKeyOnly = len(c.keys) == 1 && c.keys[0] == keySpec{index: 1, step: 1} && c.Name != "sort"
	container, name, isSub := strings.Cut(c.Name, "|")
	if !isSub {
		t.commands[c.Name], c.table = c, t
	} else if parent := t.commands[container]; parent != nil {
		if parent.subcommands == nil {
			parent.subcommands = map[string]*Command{}
		}
		parent.subcommands[name] = c
	}
}

func (c *Command) isCacheable() bool {
	switch c.Name {
	case "eval_ro", "evalsha_ro", "fcall_ro", "sort_ro", // can read keys that they do not declare
		"touch", "pfcount", "memory|usage", // run for a side effect, or report internals
		"xinfo|stream", "xinfo|groups", // change with no invalidation
		"httl", "hpttl": // count down
		return false
	}
	return c.ReadOnly && !c.Writes && !c.blocking && len(c.keys) > 0 &&
		!slices.Contains(c.Tips, "nondeterministic_output") && !slices.Contains(c.Tips, "dont_cache")
}

// IsScript reports whether the command runs a script that may write.
func (c *Command) IsScript() bool {
	return c.Name == "eval" || c.Name == "evalsha" || c.Name == "fcall"
}

// Modules name their commands like "json.get".
func (c *Command) isModule() bool { return c.HasFlag("module") || strings.Contains(c.Name, ".") }

// Has reports whether the table knows a command, named in lower case.
func (t *Table) Has(name string) bool { return t.commands[name] != nil }

// Allowing returns a table in which the named commands of modules are cacheable,
// and says what is wrong with each name that cannot be.
func (t *Table) Allowing(names []string) (_ *Table, refusals []error) {
	next := &Table{commands: make(map[string]*Command, len(t.commands)), Described: t.Described}
	for name, c := range t.commands {
		own := *c
		own.table, next.commands[name] = next, &own
	}
	for _, name := range names {
		switch c := find(next.commands, []byte(name)); {
		case c == nil:
			refusals = append(refusals, fmt.Errorf("Redis does not list %q among its commands", name)) //nolint:staticcheck // a proper name
		case !c.isCacheable():
			refusals = append(refusals, fmt.Errorf("%q is not a read-only command that names its keys and always gives the same reply", name))
		default:
			c.Cacheable = true
		}
	}
	return next, refusals
}

// Accepts reports whether a request of that many words has the right arity.
func (c *Command) Accepts(words int) bool {
	return words == c.Arity || c.Arity < 0 && words >= -c.Arity
}

// IsSingleKeyRequest reports whether a request is for this command, has the right
// arity, and has no key but its first argument.
func (c *Command) IsSingleKeyRequest(args [][]byte) bool {
	return c.firstKeyOnly && len(args) > 1 && c.Accepts(len(args)) && c.table != nil && c.subcommands == nil && wire.Is(args[0], c.Name)
}

// HasFlag reports whether COMMAND lists the flag.
func (c *Command) HasFlag(flag string) bool { return slices.Contains(c.Flags, flag) }

// Tip returns the value of a tip such as "request_policy", or "".
func (c *Command) Tip(name string) string {
	for _, tip := range c.Tips {
		if key, value, _ := strings.Cut(tip, ":"); key == name {
			return value
		}
	}
	return ""
}

// Blocks reports whether Redis may hold the request for as long as it likes.
func (c *Command) Blocks(args [][]byte) bool {
	if !c.blocking || c.Name != "xread" && c.Name != "xreadgroup" {
		return c.blocking
	}
	for i := 1; i < len(args) && !wire.Is(args[i], "streams"); i++ {
		switch {
		case wire.Is(args[i], "block"):
			return true
		case wire.Is(args[i], "group"):
			i += 2
		}
	}
	return false
}
