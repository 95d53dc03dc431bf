package lua

import (
	"strings"

	glua "github.com/yuin/gopher-lua"

	"github.com/hearthcache/hearth/engine/textfile"
	"github.com/hearthcache/hearth/lua/internal/render"
	"github.com/hearthcache/hearth/lua/internal/vm"
)

const maxListBytes = 256 << 20

// bindData gives scripts JSON and text files.
func bindData(rt *runtime) {
	rt.function("read_lines", "(path)", "Returns the lines of a text file as a list, however its editor encoded it.", func(L *glua.LState) int {
		path := rt.vm.Resolve(L.CheckString(1))
		var text string
		var err error
		rt.vm.Unlocked(func() { text, err = textfile.Read(path, maxListBytes) })
		raiseIf(L, err)
		lines := L.NewTable()
		for line := range strings.Lines(text) {
			vm.CheckDeadline(L)
			lines.Append(glua.LString(strings.TrimSuffix(line, "\n")))
		}
		return results(L, lines)
	})
	rt.function("tojson", "(value)", "Returns a value as JSON. A table with the keys 1 to n is an array, any other an object.", func(L *glua.LState) int {
		return results(L, glua.LString(render.JSON(L, L.Get(1))))
	})
	rt.function("fromjson", "(text)", "Returns the value of a JSON text, with null as nil.", func(L *glua.LState) int {
		return results(L, render.FromJSON(L, L.CheckString(1)))
	})
	rt.function("table_print", "(...)", "Returns values as the console shows them.", func(L *glua.LState) int {
		return results(L, glua.LString(render.Text(L, arguments(L)...)))
	})
}

// arguments returns all that is on a bound function's stack.
func arguments(L *glua.LState) []glua.LValue {
	values := make([]glua.LValue, L.GetTop())
	for i := range values {
		values[i] = L.Get(i + 1)
	}
	return values
}
