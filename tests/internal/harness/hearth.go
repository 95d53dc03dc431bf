package harness

import (
	"encoding/binary"
	"encoding/json"
	"fmt"
	"io"
	"net"
	"os/exec"
	"path/filepath"
	"strings"
	"syscall"
	"testing"
	"time"
)

// Hearth is a running server. When the test ends it gets SIGTERM and must exit with 0, with no panic or data race logged.
type Hearth struct {
	*Process
	Dir        string // holds the config and the extra files
	ConfigPath string
	RunDir     string
	Socket     string // the control socket

	t       testing.TB
	binary  string // if not the usual one
	args    []string
	env     []string
	stopped bool // the test has taken charge of the exit code
}

// Option adjusts Start and Check.
type Option func(*Hearth)

// File puts a file beside the config.
func File(name, content string) Option { return Files(map[string]string{name: content}) }

// Files puts files beside the config.
func Files(files map[string]string) Option {
	return func(h *Hearth) { WriteFiles(h.t, h.Dir, files) }
}

// Args adds command-line flags.
func Args(args ...string) Option { return func(h *Hearth) { h.args = append(h.args, args...) } }

// Env adds NAME=value pairs to the environment.
func Env(pairs ...string) Option { return func(h *Hearth) { h.env = append(h.env, pairs...) } }

// Start runs `hearth -n -c config.lua RUNDIR` and waits until its control socket answers.
func Start(t testing.TB, config string, options ...Option) *Hearth {
	t.Helper()
	h := prepare(t, config, options)
	h.Start()
	return h
}

func prepare(t testing.TB, config string, options []Option) *Hearth {
	t.Helper()
	dir := TempDir(t)
	h := &Hearth{t: t, Dir: dir, ConfigPath: filepath.Join(dir, "config.lua"), RunDir: filepath.Join(dir, "run")}
	h.Socket = filepath.Join(h.RunDir, "control.sock")
	h.WriteConfig(config)
	for _, option := range options {
		option(h)
	}
	return h
}

func (h *Hearth) command(args ...string) *exec.Cmd {
	h.t.Helper()
	cmd := Command(h.t, args...)
	if h.binary != "" {
		cmd.Path = h.binary
	}
	cmd.Args = append(cmd.Args, h.args...)
	cmd.Env = append(cmd.Env, h.env...)
	return cmd
}

// Start starts a stopped server again on the same folders, with an empty log.
func (h *Hearth) Start() {
	h.t.Helper()
	cmd := h.command("-n", "-c", h.ConfigPath)
	cmd.Args = append(cmd.Args, h.RunDir)
	process := Spawn(h.t, cmd)
	h.Process, h.stopped = process, false
	h.t.Cleanup(func() {
		if h.Process == process && !h.stopped {
			h.Stop()
		}
		if crashed(process.Log()) {
			h.t.Error("hearth logged a panic or a data race")
		}
		if h.t.Failed() {
			h.t.Logf("hearth's log:\n%s", process.Log())
		}
	})
	h.await("open its control socket", func() bool {
		conn, err := dialControl(h.Socket)
		if err == nil {
			_ = conn.Close()
		}
		return err == nil
	})
}

// Stop sends SIGTERM and expects exit code 0.
func (h *Hearth) Stop() {
	h.t.Helper()
	_ = h.cmd.Process.Signal(syscall.SIGTERM) // it may have gone already; the exit code tells how
	if code := h.Wait(); code != 0 {
		h.t.Errorf("hearth ended with %v", h.cmd.ProcessState)
	}
}

// Restart is Stop and Start.
func (h *Hearth) Restart() {
	h.t.Helper()
	h.Stop()
	h.Start()
}

// Wait waits for the server to exit and leaves the exit code to the caller.
func (h *Hearth) Wait() int {
	h.t.Helper()
	h.stopped = true
	return h.Process.Wait()
}

// Kill ends the server as a crash would.
func (h *Hearth) Kill() {
	h.stopped = true
	h.Process.Kill()
}

// WriteConfig replaces the config file, for a reload or restart to pick up.
func (h *Hearth) WriteConfig(config string) { h.WriteFile("config.lua", config) }

// WriteFile writes a file beside the config.
func (h *Hearth) WriteFile(name, content string) {
	h.t.Helper()
	WriteFiles(h.t, h.Dir, map[string]string{name: content})
}

// Eval runs Lua on the control socket and returns the reply as the console prints it: strings are quoted,
// and an error is text like any other. Lines are joined with spaces, so the code cannot hold `--` comments.
func (h *Hearth) Eval(code string) string {
	h.t.Helper()
	reply, err := evaluate(h.Socket, "__binary", code)
	must(h.t, err)
	return reply
}

// Do runs Lua statements and fails the test if they raise an error.
func (h *Hearth) Do(code string) {
	h.t.Helper()
	if reply := h.Eval("(function(run) run() return 'done' end)(function() " + code + " end)"); reply != "'done'" {
		h.t.Fatalf("%s: %s", code, reply)
	}
}

// EvalJSON decodes the value of a Lua expression into the target.
func (h *Hearth) EvalJSON(code string, target any) {
	h.t.Helper()
	reply, err := evaluate(h.Socket, "__json", code)
	must(h.t, err)
	if err := json.Unmarshal([]byte(reply), target); err != nil {
		h.t.Fatalf("%s gave %s: %v", code, reply, err)
	}
}

// Stats is stats.list().
func (h *Hearth) Stats() map[string]float64 {
	h.t.Helper()
	var stats map[string]float64
	h.EvalJSON("stats.list()", &stats)
	return stats
}

// Stat is one metric as a whole number. It fails the test if there is no such metric.
func (h *Hearth) Stat(name string) int {
	h.t.Helper()
	var value *float64
	h.EvalJSON(fmt.Sprintf("stats.get(%q)", name), &value)
	if value == nil {
		h.t.Fatalf("there is no metric %s", name)
		return 0
	}
	return int(*value)
}

// WaitStat waits until a metric has reached at least the given value.
func (h *Hearth) WaitStat(name string, least int) {
	h.t.Helper()
	if !poll(func() bool { return h.Stat(name) >= least }) {
		h.t.Fatalf("%s is %d, want at least %d", name, h.Stat(name), least)
	}
}

func dialControl(socket string) (net.Conn, error) {
	conn, err := net.DialTimeout("unix", socket, Patience)
	if err != nil {
		return nil, err
	}
	_ = conn.SetDeadline(time.Now().Add(Patience))
	prompt := make([]byte, 2)
	if _, err := io.ReadFull(conn, prompt); err != nil || string(prompt) != "> " {
		_ = conn.Close()
		return nil, fmt.Errorf("%s greets with %q, not with a prompt", socket, prompt)
	}
	return conn, nil
}

func evaluate(socket, mode, code string) (string, error) {
	conn, err := dialControl(socket)
	if err != nil {
		return "", err
	}
	defer conn.Close()
	if _, err := fmt.Fprintf(conn, "%s\n%s\n", mode, strings.ReplaceAll(code, "\n", " ")); err != nil {
		return "", err
	}
	var length uint32
	if err := binary.Read(conn, binary.BigEndian, &length); err != nil {
		return "", fmt.Errorf("no reply to %s: %w", code, err)
	}
	reply, err := io.ReadAll(io.LimitReader(conn, int64(length)))
	return string(reply), err
}
