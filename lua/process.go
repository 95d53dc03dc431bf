package lua

import (
	"os"

	glua "github.com/yuin/gopher-lua"

	"github.com/hearthcache/hearth/lua/internal/vm"
)

// bindProcess gives scripts the units and the calls that concern the process as a whole.
func bindProcess(rt *runtime) {
	rt.constant("kB", "1024 bytes.", glua.LNumber(1<<10))
	rt.constant("MB", "1024 kB.", glua.LNumber(1<<20))
	rt.constant("GB", "1024 MB.", glua.LNumber(1<<30))
	rt.constant("sec", "A second, in milliseconds.", glua.LNumber(1000))
	rt.constant("minute", "A minute, in milliseconds.", glua.LNumber(60*1000))
	rt.constant("hour", "An hour, in milliseconds.", glua.LNumber(60*60*1000))
	rt.constant("day", "A day, in milliseconds.", glua.LNumber(24*60*60*1000))

	rt.function("quit", "()", "Lets requests under way end, saves the cache and exits with 0.", func(*glua.LState) int {
		if rt.host.Quit != nil {
			rt.whenLive(rt.host.Quit)
		}
		return 0
	})
	rt.function("reload", "()", "Loads the config again. If that fails, it raises and nothing changes.", func(L *glua.LState) int {
		if rt.phase != live || rt.swapping {
			raisef(L, "reload() works only once the config is running")
		}
		if rt.vm.Pinned() {
			raisef(L, "reload() cannot run in a hook; call it from event.after(0, ...)")
		}
		var err error
		rt.vm.Unlocked(func() { err = rt.host.Reload() })
		if err != nil {
			vm.Raise(L, err)
		}
		return results(L, glua.LTrue)
	})
	rt.function("hostname", "()", "Returns the machine's name.", func(L *glua.LState) int {
		name, err := os.Hostname()
		raiseIf(L, err)
		return results(L, glua.LString(name))
	})
	rt.function("package_version", "()", "Returns Hearth's version.", func(L *glua.LState) int {
		return results(L, glua.LString(rt.host.Version))
	})
}
