package core

import (
	"errors"
	"regexp"
	"strings"
	"time"

	glua "github.com/yuin/gopher-lua"

	"github.com/hearthcache/hearth/lua/console"
	"github.com/hearthcache/hearth/lua/internal/render"
	"github.com/hearthcache/hearth/lua/internal/vm"
)

const (
	// CommandDeadline bounds a console command, not counting slow Go work.
	CommandDeadline = 5 * time.Second
	maxPrinted      = 16 << 20
	commandName     = "console"
)

// Commands runs what is typed on any console in the live config's state.
type Commands struct {
	lockCurrent func() *Runtime
	// path matches a name such as cache.size.
	path *regexp.Regexp
}

// NewCommands takes a function that returns the live runtime with its lock held.
func NewCommands(lockCurrent func() *Runtime) Commands {
	return Commands{lockCurrent: lockCurrent, path: regexp.MustCompile(`^[A-Za-z_]\w*(\.[A-Za-z_]\w*)*$`)}
}

// Evaluate runs source as an expression or, failing that, as statements.
func (c Commands) Evaluate(source string, style console.Style) console.Reply {
	rt := c.lockCurrent()
	defer rt.VM.Unlock()
	chunk, isExpression, err := rt.CompileCommand(strings.TrimPrefix(source, "=")) // a habit from Lua's own prompt
	if err != nil {
		return console.Reply{Text: err.Error(), Failed: true, Incomplete: errors.Is(err, vm.ErrIncomplete)}
	}
	var reply console.Reply
	var printed boundedText
	forPerson := style == console.Text || style == console.JSON
	if forPerson {
		rt.VM.Redirect(&printed)
	}
	rt.VM.AllowWaiting(rt.VM.Context())
	_, err = rt.VM.CallOne(CommandDeadline, rt.VM.L.NewFunction(func(L *glua.LState) int {
		L.Push(chunk)
		L.Call(0, glua.MultRet)
		if !isExpression && style == console.Knot { // Knot passes on only text that statements return
			reply.Text, _ = vm.ToText(L.Get(1))
			return 0
		}
		reply.Text = renderResults(L, Arguments(L), style)
		if path := strings.TrimSpace(source); forPerson && c.path.MatchString(path) {
			reply.Hint = rt.hintFor(L, path, L.Get(1))
		}
		return 0
	}))
	if err != nil {
		reply = console.Reply{Text: err.Error(), Failed: true}
	}
	rt.Reread()
	reply.Printed = printed.String()
	return reply
}

// CompileCommand compiles source as an expression or, failing that, as statements.
func (rt *Runtime) CompileCommand(source string) (chunk *glua.LFunction, isExpression bool, err error) {
	chunk, asExpression := rt.VM.LoadString("return "+source, commandName)
	if asExpression == nil {
		return chunk, true, nil
	}
	chunk, err = rt.VM.LoadString(source, commandName)
	if err != nil && errors.Is(asExpression, vm.ErrIncomplete) {
		err = asExpression
	}
	return chunk, false, err
}

func renderResults(L *glua.LState, values []glua.LValue, style console.Style) string {
	if style == console.Knot || style == console.Text {
		return render.Text(L, values...)
	}
	if len(values) == 0 {
		return "null"
	}
	if len(values) == 1 || style == console.KnotJSON {
		return render.JSON(L, values[0])
	}
	texts := make([]string, len(values))
	for i, value := range values {
		texts[i] = render.JSON(L, value)
	}
	return "[" + strings.Join(texts, ",") + "]"
}

// hintFor helps somebody who has typed only a dotted name, which gave value.
func (rt *Runtime) hintFor(L *glua.LState, path string, value glua.LValue) string {
	switch v := value.(type) {
	case *glua.LFunction:
		return "that is a function: call it as " + path + "(...)"
	case *glua.LTable:
		if rt.objects[v] != nil {
			return "help(" + path + ") lists its functions too"
		}
	case *glua.LNilType:
		if holder, _, name := rt.walk(L, path); holder != nil {
			return rt.VM.Hint(holder, name)
		}
	}
	return ""
}

// walk follows a dotted path to the table that holds its last name, which is nil
// if there is none. head is the path without that name.
func (rt *Runtime) walk(L *glua.LState, path string) (holder *glua.LTable, head, name string) {
	split := strings.LastIndexAny(path, ".:") + 1
	holder, head, name = L.G.Global, path[:split], path[split:]
	for step := range strings.FieldsFuncSeq(head, func(r rune) bool { return r == '.' || r == ':' }) {
		if holder, _ = L.GetField(holder, step).(*glua.LTable); holder == nil {
			break
		}
	}
	return holder, head, name
}

// Complete lists the names that continue a dotted path.
func (c Commands) Complete(path string) []string {
	rt := c.lockCurrent()
	defer rt.VM.Unlock()
	var found []string
	_, _ = rt.VM.CallOne(CommandDeadline, rt.VM.L.NewFunction(func(L *glua.LState) int { // a failure completes nothing
		holder, head, start := rt.walk(L, path)
		if holder == nil {
			return 0
		}
		for _, name := range rt.VM.Names(holder) {
			if strings.HasPrefix(name, start) && c.path.MatchString(name) && (start != "" || name[0] != '_') {
				found = append(found, head+name)
			}
		}
		return 0
	}))
	return found
}

// boundedText keeps the start of what a command prints.
type boundedText struct{ text []byte }

func (b *boundedText) Write(p []byte) (int, error) {
	room := maxPrinted - len(b.text)
	b.text = append(b.text, p[:max(0, min(room, len(p)))]...)
	if room >= 0 && len(p) > room {
		b.text = append(b.text, "\n(the rest of the output is left out)\n"...)
	}
	return len(p), nil
}

func (b *boundedText) String() string { return string(b.text) }
