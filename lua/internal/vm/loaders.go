package vm

import (
	"fmt"
	"os"
	"path/filepath"
	"runtime"
	"strings"

	lua "github.com/yuin/gopher-lua"
)

// patchLoaders sends every way of loading code through LoadString.
func (s *State) patchLoaders() {
	loading := map[loadingModule]bool{}
	s.L.SetFuncs(s.L.G.Global, functions{
		"dofile":     s.doFile,
		"load":       s.load,
		"loadstring": s.load,
		"loadfile": func(L *lua.LState) int {
			fn, err := s.LoadFile(CheckText(L, 1))
			return pushLoaded(L, fn, err)
		},
		"require": func(L *lua.LState) int { return s.require(L, loading) },
	})
	pkg := s.library("package")
	pkg.RawSetString("path", lua.LString(searchPath(pkg.RawGetString("path").String())))
	s.L.SetTable(pkg.RawGetString("loaders"), lua.LNumber(2), s.L.NewFunction(func(L *lua.LState) int {
		path, tried := s.FindModule(CheckText(L, 1))
		if path == "" {
			return push(L, lua.LString("no file '"+strings.Join(tried, "'\n\tno file '")+"'"))
		}
		fn, err := s.LoadFile(path)
		if err != nil {
			Raise(L, err)
		}
		return push(L, fn)
	}))
	for _, name := range []string{"ffi", "jit"} {
		s.L.PreloadModule(name, func(L *lua.LState) int {
			raisef(L, "module '%s' is not available: it belongs to LuaJIT, and Hearth runs Lua 5.1 in Go, which cannot call C", name)
			return 0
		})
	}
}

// searchPath adds to the interpreter's path the folders where packages put Lua 5.1
// libraries. A $LUA_PATH without ";;" leaves them out, as it does in Lua.
func searchPath(path string) string {
	const local = "/usr/local/share/lua/5.1/?/init.lua"
	system := local
	for _, folder := range []string{"/usr/local/lib/lua/5.1", "/usr/share/lua/5.1", "/opt/homebrew/share/lua/5.1"} {
		if runtime.GOOS == "darwin" || !strings.HasPrefix(folder, "/opt/") {
			system += ";" + folder + "/?.lua;" + folder + "/?/init.lua"
		}
	}
	return strings.Replace(strings.Replace(path, local, system, 1), "./?.lua;", "./?.lua;./?/init.lua;", 1)
}

// FindModule returns the file that require would load for name, or else the paths it tried.
func (s *State) FindModule(name string) (path string, tried []string) {
	templates := lua.LString("")
	if pkg := s.library("package"); pkg != nil {
		templates, _ = pkg.RawGetString("path").(lua.LString)
	}
	for template := range strings.SplitSeq(string(templates), ";") {
		if template == "" {
			continue
		}
		path := s.Resolve(strings.ReplaceAll(template, "?", strings.ReplaceAll(name, ".", string(filepath.Separator))))
		if info, err := os.Stat(path); err == nil && !info.IsDir() {
			return path, nil
		}
		tried = append(tried, path)
	}
	return "", tried
}

// loadingModule is a require that is under way, and the call that it is part of.
type loadingModule struct {
	name string
	call *thread
}

func (s *State) outermost() *thread {
	t := s.entry.running
	for t != nil && t.caller != nil {
		t = t.caller
	}
	return t
}

// require differs from Lua's in one way: a module that failed can be tried again,
// since a server outlives the mistake.
func (s *State) require(L *lua.LState, loading map[loadingModule]bool) int {
	name := CheckText(L, 1)
	loaded := L.GetField(L.Get(lua.RegistryIndex), "_LOADED")
	if module := L.GetField(loaded, name); lua.LVAsBool(module) {
		return push(L, module)
	}
	// Another call may be in the same file, waiting; only this one's own stack makes a cycle.
	key := loadingModule{name, s.outermost()}
	if loading[key] {
		raisef(L, "module '%s' requires itself", name)
	}
	loading[key] = true
	defer delete(loading, key)
	if module := callOne(L, findLoader(L, name), lua.LString(name)); module != lua.LNil {
		L.SetField(loaded, name, module)
	} else if L.GetField(loaded, name) == lua.LNil {
		L.SetField(loaded, name, lua.LTrue)
	}
	return push(L, L.GetField(loaded, name))
}

func findLoader(L *lua.LState, name string) lua.LValue {
	searchers := L.GetField(L.Get(lua.RegistryIndex), "_LOADERS")
	var report strings.Builder
	for i := 1; ; i++ {
		searcher := L.GetTable(searchers, lua.LNumber(i))
		if searcher == lua.LNil {
			raisef(L, "module '%s' not found:%s", name, report.String())
		}
		switch found := callOne(L, searcher, lua.LString(name)).(type) {
		case *lua.LFunction:
			return found
		case lua.LString:
			report.WriteString("\n\t" + strings.TrimLeft(string(found), "\n\t"))
		}
	}
}

func (s *State) doFile(L *lua.LState) int {
	fn, err := s.LoadFile(CheckText(L, 1))
	if err != nil {
		Raise(L, err)
	}
	L.SetTop(0)
	L.Push(fn)
	L.Call(0, lua.MultRet)
	return L.GetTop()
}

// load takes a string or a reader function, and an environment, as LuaJIT's does.
func (s *State) load(L *lua.LState) int {
	var source string
	if reader, ok := L.Get(1).(*lua.LFunction); ok {
		var pieces strings.Builder
		for piece, _ := ToText(callOne(L, reader)); piece != ""; piece, _ = ToText(callOne(L, reader)) {
			CheckSize(L, pieces.Len()+len(piece))
			pieces.WriteString(piece)
		}
		source = pieces.String()
	} else {
		source = CheckText(L, 1)
	}
	fn, err := s.LoadString(source, chunkName(optText(L, 2, source)))
	if environment, ok := L.Get(4).(*lua.LTable); ok && err == nil {
		fn.Env = environment
	}
	return pushLoaded(L, fn, err)
}

func chunkName(name string) string {
	if strings.HasPrefix(name, "=") || strings.HasPrefix(name, "@") {
		return name[1:]
	}
	const longest = 43
	if line, _, _ := strings.Cut(name, "\n"); line != name || len(line) > longest {
		name = line[:min(len(line), longest)] + "..."
	}
	return fmt.Sprintf(`[string "%s"]`, name)
}

func pushLoaded(L *lua.LState, fn *lua.LFunction, err error) int {
	if err != nil {
		return push(L, lua.LNil, lua.LString(err.Error()))
	}
	return push(L, fn)
}
