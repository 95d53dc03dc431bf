package std

import (
	"os"

	glua "github.com/yuin/gopher-lua"

	"github.com/hearthcache/hearth/lua/internal/core"
	"github.com/hearthcache/hearth/lua/internal/vm"
)

// bindProcess gives scripts the units and the calls that concern the process as a whole.
func (b *Binding) bindProcess() {
	b.rt.Constant("kB", "1024 bytes.", glua.LNumber(1<<10))
	b.rt.Constant("MB", "1024 kB.", glua.LNumber(1<<20))
	b.rt.Constant("GB", "1024 MB.", glua.LNumber(1<<30))
	b.rt.Constant("sec", "A second, in milliseconds.", glua.LNumber(1000))
	b.rt.Constant("minute", "A minute, in milliseconds.", glua.LNumber(60*1000))
	b.rt.Constant("hour", "An hour, in milliseconds.", glua.LNumber(60*60*1000))
	b.rt.Constant("day", "A day, in milliseconds.", glua.LNumber(24*60*60*1000))

	b.rt.Function("quit", "()", "Lets requests under way end, saves the cache and exits with 0.", func(*glua.LState) int {
		b.rt.WhenLive(b.process.Quit)
		return 0
	})
	b.rt.Function("reload", "()", "Loads the config again. If that fails, it raises and nothing changes.", func(L *glua.LState) int {
		if !b.rt.Live() || b.rt.Swapping() {
			core.Raisef(L, "reload() works only once the config is running")
		}
		if b.rt.VM.Pinned() {
			core.Raisef(L, "reload() cannot run in a hook; call it from event.after(0, ...)")
		}
		var err error
		b.rt.VM.Unlocked(func() { err = b.process.Reload() })
		if err != nil {
			vm.Raise(L, err)
		}
		return core.Results(L, glua.LTrue)
	})
	b.rt.Function("hostname", "()", "Returns the machine's name.", func(L *glua.LState) int {
		name, err := os.Hostname()
		core.RaiseIf(L, err)
		return core.Results(L, glua.LString(name))
	})
	b.rt.Function("package_version", "()", "Returns Hearth's version.", func(L *glua.LState) int {
		return core.Results(L, glua.LString(b.process.Version))
	})
}
