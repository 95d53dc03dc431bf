package vm

import (
	"bufio"
	"context"
	"errors"
	"fmt"
	"io"
	"os"
	"strings"
	"time"

	lua "github.com/yuin/gopher-lua"
)

const fileClass = "FILE*"

// file is a handle of the io library. Writes are not buffered, since nothing
// would flush a file that a script forgets to close.
type file struct {
	state  *State
	os     *os.File // nil once closed
	reader *bufio.Reader
	// standard marks stdin, stdout and stderr; slow, a pipe or device, whose other end may stall.
	standard, slow bool
	// busy is set while a call waits for the file with the lock released.
	busy bool
	// awaitExit, if set, waits for the command that the file writes to.
	awaitExit func(context.Context)
}

func (s *State) newFile(handle *os.File) *lua.LUserData {
	info, err := handle.Stat()
	f := &file{state: s, os: handle, slow: err == nil && !info.Mode().IsRegular() && !info.IsDir()}
	return &lua.LUserData{Value: f, Metatable: s.L.GetTypeMetatable(fileClass)}
}

func fileOf(value lua.LValue) *file {
	if data, ok := value.(*lua.LUserData); ok {
		f, _ := data.Value.(*file)
		return f
	}
	return nil
}

// checkFile returns argument 1, which must be an open file.
func checkFile(L *lua.LState) *file {
	f := fileOf(L.Get(1))
	switch {
	case f == nil:
		typeError(L, 1, fileClass)
	case f.os == nil:
		raisef(L, "attempt to use a closed file")
	case f.busy:
		raisef(L, "other code is waiting for this file")
	}
	return f
}

// transfer runs a read or write, which waits without the lock if the file is slow.
func (f *file) transfer(L *lua.LState, what string, work func()) {
	if !f.slow || f.standard && f.os != os.Stdin || !f.state.mayWait() {
		work()
		return
	}
	f.busy = true
	defer func() { f.busy = false }()
	f.state.Wait(L, what, func(ctx context.Context) {
		handle := f.os
		_ = handle.SetDeadline(time.Time{}) // not every file has deadlines
		defer context.AfterFunc(ctx, func() { _ = handle.SetDeadline(time.Now()) })()
		work()
	})
}

// unread moves the position back to the first byte that the script has not read.
func (f *file) unread() {
	if f.reader != nil && !f.slow {
		_, _ = f.os.Seek(-int64(f.reader.Buffered()), io.SeekCurrent) // a fault shows in the next call
		f.reader.Reset(f.os)
	}
}

func fileWrite(L *lua.LState) int {
	f := checkFile(L)
	f.unread()
	for i := 2; i <= L.GetTop(); i++ {
		var err error
		if text := CheckText(L, i); f.standard && f.os == os.Stdout {
			_, _ = io.WriteString(f.state.output(), text) // like print, it has no way to fail
		} else {
			f.transfer(L, "file:write", func() { _, err = f.os.WriteString(text) })
		}
		if err != nil {
			return pushOutcome(L, "", err)
		}
	}
	return push(L, lua.LTrue)
}

func fileRead(L *lua.LState) int {
	f := checkFile(L)
	if L.GetTop() == 1 {
		L.Push(lua.LString("*l"))
	}
	last := L.GetTop()
	for i := 2; i <= last; i++ {
		value, err := f.read(L, checkReadFormat(L, i))
		if err != nil {
			return pushOutcome(L, "", err)
		}
		if L.Push(value); value == lua.LNil {
			break
		}
	}
	return L.GetTop() - last
}

// readFormat reads one value. At the end of the file it returns nil.
type readFormat func(*bufio.Reader) (lua.LValue, error)

func (f *file) read(L *lua.LState, format readFormat) (value lua.LValue, err error) {
	if f.reader == nil {
		f.reader = bufio.NewReader(f.os)
	}
	f.transfer(L, "file:read", func() { value, err = format(f.reader) })
	if errors.Is(err, io.EOF) {
		err = nil
	}
	return value, err
}

func checkReadFormat(L *lua.LState, n int) readFormat {
	if L.Get(n).Type() == lua.LTNumber {
		count := checkInt(L, n)
		return func(r *bufio.Reader) (lua.LValue, error) {
			if _, err := r.Peek(1); err != nil {
				return lua.LNil, err
			}
			return readUpTo(r, count)
		}
	}
	switch format := strings.TrimPrefix(CheckText(L, n), "*"); {
	case strings.HasPrefix(format, "l"):
		return readLine
	case strings.HasPrefix(format, "n"):
		return readNumber
	case strings.HasPrefix(format, "a"):
		return func(r *bufio.Reader) (lua.LValue, error) { return readUpTo(r, maxStringBytes+1) }
	}
	argumentError(L, n, "invalid format")
	return nil
}

var errLongString = fmt.Errorf("string would be larger than %d MB", maxStringBytes>>20)

func readUpTo(r *bufio.Reader, count int) (lua.LValue, error) {
	var text strings.Builder
	_, err := io.CopyN(&text, r, int64(min(count, maxStringBytes+1)))
	if text.Len() > maxStringBytes {
		err = errLongString
	}
	return lua.LString(text.String()), err
}

// readLine also drops a carriage return before the line feed, so that lists saved on Windows work.
func readLine(r *bufio.Reader) (lua.LValue, error) {
	var line strings.Builder
	for {
		part, more, err := r.ReadLine()
		if line.Write(part); err != nil && line.Len() == 0 {
			return lua.LNil, err
		}
		if line.Len() > maxStringBytes {
			return lua.LNil, errLongString
		}
		if !more {
			return lua.LString(line.String()), err
		}
	}
}

// readNumber takes the longest text that is, or can still become, a numeral.
func readNumber(r *bufio.Reader) (lua.LValue, error) {
	const longest = 200
	var text []byte
	for len(text) < longest {
		c, err := r.ReadByte()
		if err != nil {
			break
		}
		if len(text) == 0 && isSpace(c) {
			continue
		}
		if _, fits := parseNumber(string(text) + string(c) + "0"); !fits && (string(text) != "" || c != '0') || isSpace(c) {
			_ = r.UnreadByte() // cannot fail after a ReadByte
			break
		}
		text = append(text, c)
	}
	if number, ok := parseNumber(string(text)); ok {
		return lua.LNumber(number), nil
	}
	return lua.LNil, nil
}

func fileSeek(L *lua.LState) int {
	f := checkFile(L)
	whence, known := map[string]int{"set": io.SeekStart, "cur": io.SeekCurrent, "end": io.SeekEnd}[optText(L, 2, "cur")]
	if !known {
		argumentError(L, 2, "invalid option '"+CheckText(L, 2)+"'")
	}
	var offset int64
	if L.Get(3) != lua.LNil {
		offset = integer(L, 3)
	}
	f.unread()
	position, err := f.os.Seek(offset, whence)
	if err != nil {
		return pushOutcome(L, "", err)
	}
	return push(L, lua.LNumber(position))
}

func fileClose(L *lua.LState) int {
	f := checkFile(L)
	if f.standard {
		return push(L, lua.LNil, lua.LString("cannot close standard file"))
	}
	err := f.os.Close()
	if f.os = nil; f.awaitExit != nil {
		f.state.block(L, "closing a command's input", f.awaitExit)
	}
	return pushOutcome(L, "", err)
}

// fileFlush has nothing to do but check the file, and so has setvbuf.
func fileFlush(L *lua.LState) int {
	checkFile(L)
	return push(L, lua.LTrue)
}

func fileToString(L *lua.LState) int {
	if f := fileOf(L.Get(1)); f != nil && f.os != nil {
		return push(L, lua.LString(fmt.Sprintf("file (%p)", f)))
	}
	return push(L, lua.LString("file (closed)"))
}

// pushLines returns an iterator over the lines of argument 1.
func pushLines(L *lua.LState, closeAtEnd bool) int {
	handle, f := L.Get(1), checkFile(L)
	return push(L, L.NewFunction(func(L *lua.LState) int {
		if f.os == nil {
			raisef(L, "file is already closed")
		}
		L.Insert(handle, 1)
		line, err := checkFile(L).read(L, readLine)
		if err != nil {
			raisef(L, "%s", systemMessage("", err))
		}
		if line == lua.LNil && closeAtEnd {
			fileClose(L)
		}
		return push(L, line)
	}))
}
