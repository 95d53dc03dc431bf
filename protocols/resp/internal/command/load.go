package command

import (
	_ "embed" // for the built-in table
	"errors"
	"strconv"
	"strings"

	"github.com/hearthcache/hearth/protocols/resp/internal/wire"
)

//go:embed builtin.txt
var builtin string

// Builtin returns the commands of Redis 7.0, for servers that refuse COMMAND.
// Each call builds a new table.
func Builtin() *Table {
	t := &Table{commands: map[string]*Command{}}
	for line := range strings.Lines(builtin) {
		if words := strings.Fields(line); len(words) > 0 && words[0] != "#" {
			c := &Command{Name: words[0], Arity: number(words[1]), Flags: list(words[2]), Tips: list(words[3])}
			for _, spec := range words[4:] {
				c.keys = append(c.keys, builtinKeySpec(spec))
			}
			t.add(c)
		}
	}
	return t
}

func builtinKeySpec(text string) keySpec {
	parts := strings.Split(text, ":")
	spec := keySpec{keyword: parts[0], index: number(parts[1]), counted: parts[2] == "count"}
	a, b, c := number(parts[3]), number(parts[4]), number(parts[5])
	if spec.counted {
		spec.countAt, spec.first, spec.step = a, b, c
	} else {
		spec.last, spec.step, spec.limit = a, b, c
	}
	return spec
}

func number(text string) int {
	n, _ := strconv.Atoi(text) // a test compares the whole file with Redis
	return n
}

func list(text string) []string {
	if text == "-" {
		return nil
	}
	return strings.Split(text, ",")
}

// The members of a row of COMMAND. Servers before 7.0 stop short of rowTips.
const (
	rowName = iota
	rowArity
	rowFlags
	rowFirstKey
	rowLastKey
	rowKeyStep
	_
	rowTips
	rowKeySpecs
	rowSubcommands
)

// FromReply builds a table from the reply to COMMAND, in either protocol. The
// built-in table supplies what the server leaves out or, before 7.0, cannot say.
func FromReply(reply wire.Value) (*Table, error) {
	if err := reply.Err(); err != nil {
		return nil, err
	}
	if len(reply.Items) == 0 {
		return nil, errors.New("the reply to COMMAND lists no commands")
	}
	t := Builtin()
	t.Described = true
	for _, row := range reply.Items {
		if len(row.Items) <= rowKeyStep {
			return nil, errors.New("the reply to COMMAND has a row that is too short")
		}
		t.addRow(row.Items)
	}
	return t, nil
}

func (t *Table) addRow(row []wire.Value) {
	c := &Command{Name: strings.ToLower(string(row[rowName].Text)), Arity: int(row[rowArity].Int()), Flags: texts(row[rowFlags])}
	if len(row) <= rowSubcommands {
		if t.commands[c.Name] == nil {
			// With no tips, nothing says that the reply is fit to cache.
			c.Tips, c.keys = []string{"dont_cache"}, rangeOfKeys(row)
			t.add(c)
		}
		return
	}
	c.Tips = texts(row[rowTips])
	for _, spec := range row[rowKeySpecs].Items {
		if spec, known := readKeySpec(spec); known {
			c.keys = append(c.keys, spec)
		}
	}
	if len(c.keys) == 0 {
		c.keys = rangeOfKeys(row)
	}
	t.add(c)
	for _, sub := range row[rowSubcommands].Items {
		if len(sub.Items) > rowSubcommands {
			t.addRow(sub.Items)
		}
	}
}

func rangeOfKeys(row []wire.Value) []keySpec {
	spec := keySpec{index: small(row[rowFirstKey]), last: small(row[rowLastKey]), step: max(small(row[rowKeyStep]), 1)}
	if spec.index <= 0 {
		return nil
	}
	if spec.last >= 0 {
		spec.last = max(spec.last-spec.index, 0)
	}
	return []keySpec{spec}
}

func readKeySpec(v wire.Value) (spec keySpec, known bool) {
	begin, find := v.Get("begin_search"), v.Get("find_keys")
	switch where := begin.Get("spec"); string(begin.Get("type").Text) {
	case "index":
		spec.index = small(where.Get("index"))
	case "keyword":
		spec.index, spec.keyword = small(where.Get("startfrom")), strings.ToLower(string(where.Get("keyword").Text))
	default:
		return spec, false
	}
	how := find.Get("spec")
	spec.step = small(how.Get("keystep"))
	switch string(find.Get("type").Text) {
	case "range":
		spec.last, spec.limit = small(how.Get("lastkey")), small(how.Get("limit"))
	case "keynum":
		spec.counted, spec.countAt, spec.first = true, small(how.Get("keynumidx")), small(how.Get("firstkey"))
	default:
		return spec, false
	}
	return spec, spec.step > 0 && spec.countAt >= 0 && spec.first >= 0
}

// small keeps a server's numbers from overflowing the arithmetic on positions.
func small(v wire.Value) int {
	const bound = 1 << 10
	return int(min(max(v.Int(), -bound), bound))
}

func texts(v wire.Value) []string {
	var all []string
	for _, item := range v.Items {
		all = append(all, string(item.Text))
	}
	return all
}
