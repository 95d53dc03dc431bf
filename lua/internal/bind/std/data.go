package std

import (
	"strings"

	glua "github.com/yuin/gopher-lua"

	"github.com/hearthcache/hearth/engine/textfile"
	"github.com/hearthcache/hearth/lua/internal/core"
	"github.com/hearthcache/hearth/lua/internal/render"
	"github.com/hearthcache/hearth/lua/internal/vm"
)

const maxListBytes = 256 << 20

// bindData gives scripts JSON and text files.
func (b *Binding) bindData() {
	b.rt.Function("read_lines", "(path)", "Returns the lines of a text file as a list, however its editor encoded it.", func(L *glua.LState) int {
		path := b.rt.VM.Resolve(L.CheckString(1))
		var text string
		var err error
		b.rt.VM.Unlocked(func() { text, err = textfile.Read(path, maxListBytes) })
		core.RaiseIf(L, err)
		lines := L.NewTable()
		for line := range strings.Lines(text) {
			vm.CheckDeadline(L)
			vm.Append(L, lines, glua.LString(strings.TrimSuffix(line, "\n")))
		}
		return core.Results(L, lines)
	})
	b.rt.Function("tojson", "(value)", "Returns a value as JSON. A table with the keys 1 to n is an array, any other an object.", func(L *glua.LState) int {
		return core.Results(L, glua.LString(render.JSON(L, L.Get(1))))
	})
	b.rt.Function("fromjson", "(text)", "Returns the value of a JSON text, with null as nil.", func(L *glua.LState) int {
		return core.Results(L, render.FromJSON(L, L.CheckString(1)))
	})
	b.rt.Function("table_print", "(...)", "Returns values as the console shows them.", func(L *glua.LState) int {
		return core.Results(L, glua.LString(render.Text(L, core.Arguments(L)...)))
	})
}
