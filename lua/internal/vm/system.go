package vm

import (
	"context"
	"errors"
	"io"
	"os"
	"os/exec"
	"runtime"

	lua "github.com/yuin/gopher-lua"
)

// mendSystem resolves paths in Options.Dir, and holds child processes to the deadline.
func (s *State) mendSystem() {
	files, system := s.library("io"), s.library("os")
	methods, _ := s.L.GetTypeMetatable("FILE*").(*lua.LTable)
	read, closeFile := methods.RawGetString("read"), methods.RawGetString("close")
	open, openPipe := original(files, "open"), original(files, "popen")
	write, output := original(methods, "write"), files.RawGetString("output")
	stdout, input := files.RawGetString("stdout"), files.RawGetString("input")

	for _, name := range []string{"open", "input", "output"} {
		s.resolveArguments(files, name, 1)
	}
	s.resolveArguments(system, "remove", 1)
	s.resolveArguments(system, "rename", 2)

	// The library's own iterator splits lines at 4096 bytes.
	lines := func(L *lua.LState, file lua.LValue, closeAtEnd bool) int {
		return push(L, L.NewFunction(func(L *lua.LState) int {
			line := callOne(L, read, file)
			if line == lua.LNil && closeAtEnd {
				callOne(L, closeFile, file)
			}
			return push(L, line)
		}))
	}
	writeTo := func(L *lua.LState) int {
		file := L.Get(1)
		for i := 2; i <= L.GetTop(); i++ {
			text := checkText(L, i)
			if file == stdout {
				_, _ = io.WriteString(s.output(), text) // like print, it has no way to fail
			}
			L.Replace(i, lua.LString(text))
		}
		if file == stdout {
			return push(L, lua.LTrue)
		}
		return write(L)
	}
	s.L.SetFuncs(methods, functions{
		"write": writeTo,
		"lines": func(L *lua.LState) int { return lines(L, L.CheckUserData(1), false) },
		"close": func(L *lua.LState) int {
			for _, name := range []string{"stdin", "stdout", "stderr"} {
				if L.Get(1) == files.RawGetString(name) {
					return push(L, lua.LNil, lua.LString("cannot close standard file"))
				}
			}
			return push(L, callOne(L, closeFile, L.Get(1)))
		},
	})
	s.L.SetFuncs(files, functions{
		"write": func(L *lua.LState) int {
			L.Insert(callOne(L, output), 1)
			return writeTo(L)
		},
		"close": func(L *lua.LState) int {
			if L.GetTop() == 0 {
				L.Push(callOne(L, output))
			}
			return original(methods, "close")(L)
		},
		"lines": func(L *lua.LState) int {
			if L.Get(1) == lua.LNil {
				return lines(L, callOne(L, input), false)
			}
			return lines(L, mustOpen(L, open, s.Resolve(checkText(L, 1))), true)
		},
		"popen": func(L *lua.LState) int {
			if optText(L, 2, "r") != "r" {
				return openPipe(L)
			}
			return s.readCommand(L, open)
		},
	})
	timeOfDate := original(system, "time")
	s.L.SetFuncs(system, functions{
		"date": s.osDate,
		"time": func(L *lua.LState) int {
			if L.Get(1) != lua.LNil {
				return timeOfDate(L)
			}
			return push(L, lua.LNumber(s.wall().Unix()))
		},
		"execute": func(L *lua.LState) int { return push(L, lua.LNumber(s.runCommand(L, s.output()))) },
		"exit": func(L *lua.LState) int {
			raisef(L, "os.exit is not available: quit() stops the server, and error() rejects a config")
			return 0
		},
		"getenv": func(L *lua.LState) int {
			if value, set := os.LookupEnv(checkText(L, 1)); set {
				return push(L, lua.LString(value))
			}
			return push(L, lua.LNil)
		},
	})
}

// resolveArguments makes a function's first count arguments paths in Options.Dir.
func (s *State) resolveArguments(library *lua.LTable, name string, count int) {
	fn, _ := library.RawGetString(name).(*lua.LFunction)
	inner := fn.GFunction
	fn.GFunction = func(L *lua.LState) int {
		for i := 1; i <= count; i++ {
			if path, ok := L.Get(i).(lua.LString); ok {
				L.Replace(i, lua.LString(s.Resolve(string(path))))
			}
		}
		return inner(L)
	}
}

func mustOpen(L *lua.LState, open lua.LGFunction, path string) lua.LValue {
	L.SetTop(0)
	L.Push(lua.LString(path))
	if open(L) > 1 {
		raisef(L, "%s", L.Get(-2))
	}
	return L.Get(-1)
}

// readCommand is io.popen for reading. The command runs to its end first, since a
// read from a pipe could not be stopped at the deadline.
func (s *State) readCommand(L *lua.LState, open lua.LGFunction) int {
	spool, err := os.CreateTemp("", "hearth-popen-")
	if err != nil {
		return push(L, lua.LNil, lua.LString(err.Error()))
	}
	defer func() { _, _ = spool.Close(), os.Remove(spool.Name()) }()
	s.runCommand(L, spool)
	return push(L, mustOpen(L, open, spool.Name()))
}

// runCommand runs argument 1 in the shell and returns its exit status.
func (s *State) runCommand(L *lua.LState, stdout io.Writer) int {
	ctx := context.Background()
	if s.entry.deadline != 0 {
		var cancel context.CancelFunc
		ctx, cancel = context.WithTimeout(ctx, s.entry.deadline-s.now())
		defer cancel()
	}
	shell, flag := "/bin/sh", "-c"
	if runtime.GOOS == "windows" {
		shell, flag = "cmd", "/c"
	}
	command := exec.CommandContext(ctx, shell, flag, checkText(L, 1)) //nolint:gosec // Lua is trusted code
	command.Dir, command.Stdout, command.Stderr = s.dir, stdout, os.Stderr
	command.WaitDelay = commandOutputGrace
	err := command.Run()
	if ctx.Err() != nil {
		s.entry.expired = true
		s.watchDeadline()
		CheckDeadline(L)
	}
	if err != nil && !errors.As(err, new(*exec.ExitError)) && !errors.Is(err, exec.ErrWaitDelay) {
		Raise(L, err)
	}
	return command.ProcessState.ExitCode()
}
