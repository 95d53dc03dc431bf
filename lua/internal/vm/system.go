package vm

import (
	"context"
	"errors"
	"io"
	"io/fs"
	"os"
	"os/exec"
	"runtime"
	"strings"
	"syscall"
	"time"

	lua "github.com/yuin/gopher-lua"
)

const (
	// longestCommand bounds a command whose caller's deadline is paused while it waits.
	longestCommand = 10 * time.Minute
	// commandOutputGrace is how long a finished command's children may keep its output open.
	commandOutputGrace = 10 * time.Millisecond
)

// patchOS resolves paths in Options.Dir, and bounds child processes.
func (s *State) patchOS() {
	s.L.SetFuncs(s.library("os"), functions{
		"date":     s.osDate,
		"time":     s.osTime,
		"difftime": osDiffTime,
		"execute": func(L *lua.LState) int {
			if L.Get(1) == lua.LNil {
				return push(L, lua.LNumber(1)) // there is a shell
			}
			if s.entry.stdout == nil {
				return push(L, lua.LNumber(s.runCommand(L, "os.execute", s.stdout)))
			}
			// A console's writer belongs to the lock, so it gets the output afterwards.
			output, status := s.spoolCommand(L, "os.execute")
			defer output.Close()
			_, _ = io.Copy(s.entry.stdout, output) // like print, it has no way to fail
			return push(L, lua.LNumber(status))
		},
		"exit": func(L *lua.LState) int {
			raisef(L, "os.exit is not available: quit() stops the server, and error() rejects a config")
			return 0
		},
		"getenv": func(L *lua.LState) int {
			if value, set := os.LookupEnv(CheckText(L, 1)); set {
				return push(L, lua.LString(value))
			}
			return push(L, lua.LNil)
		},
		"remove": func(L *lua.LState) int {
			return pushOutcome(L, CheckText(L, 1), os.Remove(s.Resolve(CheckText(L, 1))))
		},
		"rename": func(L *lua.LState) int {
			return pushOutcome(L, CheckText(L, 1), os.Rename(s.Resolve(CheckText(L, 1)), s.Resolve(CheckText(L, 2))))
		},
		"setlocale": func(L *lua.LState) int {
			if name := optText(L, 1, ""); name != "" && name != "C" && name != "POSIX" {
				return push(L, lua.LNil)
			}
			return push(L, lua.LString("C"))
		},
	})
}

func osDiffTime(L *lua.LState) int {
	if L.Get(2) == lua.LNil {
		return push(L, lua.LNumber(integer(L, 1)))
	}
	return push(L, lua.LNumber(integer(L, 1)-integer(L, 2)))
}

// pushOutcome returns true, or else nil, the system's message and its error number.
func pushOutcome(L *lua.LState, path string, err error) int {
	if err == nil {
		return push(L, lua.LTrue)
	}
	number, _ := errors.AsType[syscall.Errno](err)
	return push(L, lua.LNil, lua.LString(systemMessage(path, err)), lua.LNumber(number))
}

// systemMessage words an error as C's strerror does, since scripts match on that.
func systemMessage(path string, err error) string {
	if number, ok := errors.AsType[syscall.Errno](err); ok {
		err = number
	} else if inner, ok := errors.AsType[*fs.PathError](err); ok {
		err = inner.Err
	}
	text := err.Error()
	text = strings.ToUpper(text[:1]) + text[1:]
	if path == "" {
		return text
	}
	return path + ": " + text
}

func (s *State) shell(ctx context.Context, line string) *exec.Cmd {
	shell, flag := "/bin/sh", "-c"
	if runtime.GOOS == "windows" {
		shell, flag = "cmd", "/c"
	}
	command := exec.CommandContext(ctx, shell, flag, line) //nolint:gosec // Lua is trusted code
	command.Dir, command.Stderr, command.WaitDelay = s.dir, os.Stderr, commandOutputGrace
	killWithChildren(command)
	return command
}

// runCommand runs argument 1 in the shell and returns its exit status.
func (s *State) runCommand(L *lua.LState, what string, stdout io.Writer) (status int) {
	line := CheckText(L, 1)
	var err error
	s.block(L, what, func(ctx context.Context) {
		ctx, cancel := context.WithTimeout(ctx, longestCommand)
		defer cancel()
		command := s.shell(ctx, line)
		command.Stdout = stdout
		if err = command.Run(); ctx.Err() != nil {
			err = errors.New(what + " stopped a command that ran for more than " + longestCommand.String())
		}
		status = command.ProcessState.ExitCode()
	})
	if err != nil && !errors.As(err, new(*exec.ExitError)) && !errors.Is(err, exec.ErrWaitDelay) {
		Raise(L, err)
	}
	return status
}

// spoolCommand runs a command to its end, and returns its output in a temporary file.
func (s *State) spoolCommand(L *lua.LState, what string) (output *os.File, status int) {
	spool, err := temporaryFile()
	if err != nil {
		Raise(L, err)
	}
	defer func() {
		if output == nil { // the command was stopped
			_ = spool.Close()
		}
	}()
	status = s.runCommand(L, what, spool)
	if _, err := spool.Seek(0, io.SeekStart); err != nil {
		Raise(L, err)
	}
	return spool, status
}

// temporaryFile returns a file that has no name, where the system allows that.
func temporaryFile() (*os.File, error) {
	f, err := os.CreateTemp("", "hearth-lua-")
	if err == nil {
		_ = os.Remove(f.Name())
	}
	return f, err
}

// popen reads from a command that has run to its end, or writes to one that runs.
func (s *State) popen(L *lua.LState) int {
	switch optText(L, 2, "r") {
	case "r":
		output, _ := s.spoolCommand(L, "io.popen")
		return push(L, s.newFile(output))
	case "w":
	default:
		return pushOutcome(L, CheckText(L, 1), syscall.EINVAL)
	}
	theirs, ours, err := os.Pipe()
	if err != nil {
		return pushOutcome(L, CheckText(L, 1), err)
	}
	defer theirs.Close()
	command := s.shell(context.Background(), CheckText(L, 1))
	command.Stdin, command.Stdout = theirs, s.stdout
	if err := command.Start(); err != nil {
		_ = ours.Close()
		return pushOutcome(L, CheckText(L, 1), err)
	}
	exited := make(chan struct{})
	go func() {
		_ = command.Wait() // close reports no status in Lua 5.1
		close(exited)
	}()
	handle := s.newFile(ours)
	fileOf(handle).awaitExit = func(ctx context.Context) {
		ctx, cancel := context.WithTimeout(ctx, longestCommand)
		defer cancel()
		select {
		case <-exited:
		case <-ctx.Done():
			_ = command.Cancel()
		}
	}
	return push(L, handle)
}
