package vm

import (
	"os"
	"strings"
	"syscall"

	lua "github.com/yuin/gopher-lua"
)

// openIO provides the io library. The interpreter's own words its errors as Go does,
// and cannot wait for a pipe without holding the lock.
func (s *State) openIO() {
	methods := s.L.SetFuncs(s.L.NewTypeMetatable(fileClass), functions{
		"read": fileRead, "write": fileWrite, "seek": fileSeek, "close": fileClose,
		"flush": fileFlush, "setvbuf": fileFlush, "__tostring": fileToString,
		"lines": func(L *lua.LState) int { return pushLines(L, false) },
	})
	methods.RawSetString("__index", methods)
	standard := func(handle *os.File) lua.LValue {
		data := s.newFile(handle)
		fileOf(data).standard = true
		return data
	}
	input, output := standard(os.Stdin), standard(os.Stdout)
	s.L.RegisterModule("io", functions{
		"input":  s.defaultFile(&input, "r"),
		"output": s.defaultFile(&output, "w"),
		"read":   onDefault(&input, fileRead),
		"write":  onDefault(&output, fileWrite),
		"flush":  onDefault(&output, fileFlush),
		"popen":  s.popen,
		"type":   ioType,
		"close": func(L *lua.LState) int {
			if L.GetTop() == 0 {
				L.Push(output)
			}
			return fileClose(L)
		},
		"lines": func(L *lua.LState) int {
			if L.Get(1) == lua.LNil {
				L.Insert(input, 1)
				return pushLines(L, false)
			}
			L.Replace(1, s.mustOpen(L, "r"))
			return pushLines(L, true)
		},
		"open": func(L *lua.LState) int {
			handle, err := s.open(CheckText(L, 1), optText(L, 2, "r"))
			if err != nil {
				return pushOutcome(L, CheckText(L, 1), err)
			}
			return push(L, s.newFile(handle))
		},
		"tmpfile": func(L *lua.LState) int {
			handle, err := temporaryFile()
			if err != nil {
				return pushOutcome(L, "", err)
			}
			return push(L, s.newFile(handle))
		},
	})
	library := s.library("io")
	library.RawSetString("stdin", input)
	library.RawSetString("stdout", output)
	library.RawSetString("stderr", standard(os.Stderr))
}

func (s *State) open(path, mode string) (*os.File, error) {
	flags, known := map[string]int{
		"r": os.O_RDONLY, "w": os.O_WRONLY | os.O_CREATE | os.O_TRUNC, "a": os.O_WRONLY | os.O_CREATE | os.O_APPEND,
		"r+": os.O_RDWR, "w+": os.O_RDWR | os.O_CREATE | os.O_TRUNC, "a+": os.O_RDWR | os.O_CREATE | os.O_APPEND,
	}[strings.NewReplacer("b", "", "t", "").Replace(mode)]
	if !known {
		return nil, syscall.EINVAL
	}
	return os.OpenFile(s.Resolve(path), flags, 0o600)
}

// mustOpen opens the file that argument 1 names.
func (s *State) mustOpen(L *lua.LState, mode string) lua.LValue {
	handle, err := s.open(CheckText(L, 1), mode)
	if err != nil {
		argumentError(L, 1, systemMessage(CheckText(L, 1), err))
	}
	return s.newFile(handle)
}

// defaultFile is io.input or io.output.
func (s *State) defaultFile(current *lua.LValue, mode string) lua.LGFunction {
	return func(L *lua.LState) int {
		if _, isPath := ToText(L.Get(1)); isPath {
			*current = s.mustOpen(L, mode)
		} else if L.Get(1) != lua.LNil {
			checkFile(L)
			*current = L.Get(1)
		}
		return push(L, *current)
	}
}

func onDefault(current *lua.LValue, method lua.LGFunction) lua.LGFunction {
	return func(L *lua.LState) int {
		L.Insert(*current, 1)
		return method(L)
	}
}

func ioType(L *lua.LState) int {
	switch f := fileOf(L.CheckAny(1)); {
	case f == nil:
		return push(L, lua.LNil)
	case f.os == nil:
		return push(L, lua.LString("closed file"))
	}
	return push(L, lua.LString("file"))
}
