package harness

import (
	"bytes"
	"os"
	"os/exec"
	"strings"
	"sync"
	"syscall"
	"testing"
	"time"
)

// Process is a running child whose output is captured.
type Process struct {
	t      testing.TB
	cmd    *exec.Cmd
	output lockedBuffer
	done   chan struct{}
}

// Spawn starts a command that is killed when the test ends. Streams that cmd leaves unset go to Log.
func Spawn(t testing.TB, cmd *exec.Cmd) *Process {
	t.Helper()
	p, err := spawn(t, cmd)
	must(t, err)
	return p
}

func spawn(t testing.TB, cmd *exec.Cmd) (*Process, error) {
	p := &Process{t: t, cmd: cmd, done: make(chan struct{})}
	if cmd.Stdout == nil {
		cmd.Stdout = &p.output
	}
	if cmd.Stderr == nil {
		cmd.Stderr = &p.output
	}
	cmd.WaitDelay = 5 * time.Second
	// SIGTERM, so that a server with workers of its own takes them along.
	tieToTest(cmd, syscall.SIGTERM)
	if err := cmd.Start(); err != nil {
		return nil, err
	}
	go func() {
		_ = cmd.Wait() // the outcome is read from ProcessState
		close(p.done)
	}()
	t.Cleanup(p.Kill)
	return p, nil
}

// PID is the process id.
func (p *Process) PID() int { return p.cmd.Process.Pid }

// Log is what the process has written to stdout and stderr so far.
func (p *Process) Log() string { return p.output.String() }

// WaitLog waits until the log holds the text.
func (p *Process) WaitLog(text string) {
	p.t.Helper()
	p.await("log "+text, func() bool { return strings.Contains(p.Log(), text) })
}

// Signal sends a signal.
func (p *Process) Signal(signal os.Signal) {
	p.t.Helper()
	must(p.t, p.cmd.Process.Signal(signal))
}

// Exited reports whether the process has ended.
func (p *Process) Exited() bool {
	select {
	case <-p.done:
		return true
	default:
		return false
	}
}

// Wait waits for the process to end and returns its exit code, which is -1 if a signal ended it.
func (p *Process) Wait() int {
	p.t.Helper()
	select {
	case <-p.done:
	case <-time.After(2 * Patience):
		// A Go program answers SIGQUIT with its stacks, which show where it hangs.
		_ = p.cmd.Process.Signal(syscall.SIGQUIT)
		poll(p.Exited)
		p.t.Fatalf("%s did not exit:\n%s", p.cmd, p.Log())
	}
	return p.cmd.ProcessState.ExitCode()
}

// Kill ends the process and its children at once, and waits for that.
func (p *Process) Kill() {
	if !p.Exited() {
		killGroup(p.cmd.Process)
	}
	<-p.done
}

// await is Eventually that gives up as soon as the process has ended.
func (p *Process) await(goal string, condition func() bool) {
	p.t.Helper()
	poll(func() bool { return p.Exited() || condition() })
	if !condition() {
		p.t.Fatalf("%s did not %s:\n%s", p.cmd, goal, p.Log())
	}
}

// Result is what a finished command left behind.
type Result struct {
	Stdout, Stderr string
	Code           int
}

// Output is stdout followed by stderr.
func (r Result) Output() string { return r.Stdout + r.Stderr }

// Exec runs a command to its end. Any exit code is a result; a Go panic or data race fails the test.
func Exec(t testing.TB, cmd *exec.Cmd) Result {
	t.Helper()
	var stdout, stderr lockedBuffer
	cmd.Stdout, cmd.Stderr = &stdout, &stderr
	code := Spawn(t, cmd).Wait()
	result := Result{Stdout: stdout.String(), Stderr: stderr.String(), Code: code}
	if crashed(result.Stderr) {
		t.Errorf("%s crashed:\n%s", cmd, result.Stderr)
	}
	return result
}

// Tool runs an installed program (see Need) to its end.
func Tool(t testing.TB, program string, args ...string) Result {
	t.Helper()
	return Exec(t, exec.Command(Need(t, program), args...))
}

func crashed(log string) bool {
	for _, mark := range []string{"WARNING: DATA RACE", "\npanic: ", "\nfatal error: ", "http: panic serving"} {
		if strings.Contains("\n"+log, mark) {
			return true
		}
	}
	return false
}

type lockedBuffer struct {
	mu     sync.Mutex
	buffer bytes.Buffer
}

func (b *lockedBuffer) Write(p []byte) (int, error) {
	b.mu.Lock()
	defer b.mu.Unlock()
	return b.buffer.Write(p)
}

func (b *lockedBuffer) String() string {
	b.mu.Lock()
	defer b.mu.Unlock()
	return b.buffer.String()
}
