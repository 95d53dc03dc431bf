package lua_test

import (
	"fmt"
	"io"
	"net"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/hearthcache/hearth/tests/internal/harness"
)

// idle is a config with no cache listener, and so no origin.
func idle(t *testing.T) string {
	return fmt.Sprintf("net.listen('127.0.0.1', %d, { kind = 'webmgmt' })\n", harness.Port(t))
}

// exchange sends input to a control socket and returns all that comes back.
func exchange(t *testing.T, socket, input string) string {
	t.Helper()
	conn, err := net.DialUnix("unix", nil, &net.UnixAddr{Name: socket})
	if err != nil {
		t.Fatal(err)
	}
	defer conn.Close()
	_ = conn.SetDeadline(time.Now().Add(harness.Patience))
	if _, err := io.WriteString(conn, input); err != nil {
		t.Fatal(err)
	}
	_ = conn.CloseWrite()
	output, err := io.ReadAll(conn)
	if err != nil {
		t.Fatal(err)
	}
	return string(output)
}

func TestControlSocketSpeaksKnotsProtocol(t *testing.T) {
	t.Parallel()
	h := harness.Start(t, idle(t))
	link := filepath.Join(h.RunDir, "control", fmt.Sprint(h.PID()))
	if info, err := os.Stat(link); err != nil || info.Mode().Perm() != 0o600 {
		t.Fatalf("the socket is %v, %v", info, err)
	}
	for sent, want := range map[string]string{
		"1+1\ntrue\r\nnosuch\n1/3\n":         "2\n> true\n> nil\n> 0.33333333333333\n> ",
		"x=1\n\nlocal y=2\nx\ny\n":           "\n> \n> 1\n> nil\n> ",
		"\n":                                 "\n> ",
		"\"a'\\2\"\n":                        "'a\\039\\002'\n> ",
		"1,\"a\"\n":                          "1\t-- result # 1\n'a'\t-- result # 2\n> ",
		"{}\n":                               "{\n}\n> ",
		"{1,a={b=true}}\n":                   "{\n    1,\n    ['a'] = {\n        ['b'] = true,\n    },\n}\n> ",
		"return \"a\"\nreturn {}\n":          "a\n> \n> ",
		"error('x')\n2\nunterminated":        "ERROR: console:1: x\n> 2\n> ",
		"print('to the server')\n":           "\n> ",
		"map('1+1')\n":                       "{\n    2,\n    ['n'] = 1,\n}\n> ",
		"type(worker.id)\n":                  "'string'\n> ",
		"__binary\n1+1\nx=1\n":               "\x00\x00\x00\x012\x00\x00\x00\x00",
		"__json\n{a={1,'b'},c={}}\n":         "\x00\x00\x00\x14" + `{"a":[1,"b"],"c":{}}`,
		"fromjson('[1.5,null,3]')[3]\n":      "3\n> ",
		strings.Repeat("x", 2<<20) + "\n1\n": "ERROR: command is longer than 1048576 bytes\n> 1\n> ",
	} {
		if got := exchange(t, link, sent); got != "> "+want {
			t.Errorf("%.40q gets %q, want %q", sent, got, "> "+want)
		}
	}
	h.WaitLog("to the server\n")
	exchange(t, link, "quit()\n")
	if code := h.Wait(); code != 0 {
		t.Errorf("quit() exits with %d", code)
	}
}

func TestCtl(t *testing.T) {
	t.Parallel()
	h := harness.Start(t, idle(t)+"modules = { predict = { window = '5' } }", harness.Env("COLOUR=blue"))
	for _, c := range []struct {
		args                  []string
		stdin, stdout, stderr string
		code                  int
	}{
		{args: []string{"predict.window"}, stdout: "5\n"},
		{args: []string{"env.COLOUR, env.UNSET", "--json"}, stdout: `["blue",null]` + "\n"},
		{args: []string{"--json", "print('note') return fromjson(tojson(predict)).window"}, stdout: "5\n", stderr: "note"},
		{args: []string{"for i = 1, 2 do\nprint(i) -- each\nend"}, stdout: "1\n2\n"},
		{args: []string{"x = 1\nerror('no')"}, stderr: "console:2: no", code: 1},
		{args: []string{"--json", "if x then"}, stderr: "'if' is never closed", code: 1},
		{args: []string{"predict.config({ windw = 1 })"}, stderr: "'window'", code: 1},
		{args: []string{"predcit.config()"}, stderr: "did you mean 'predict'?", code: 1},
		{args: []string{"query_cache"}, stdout: "nil\n", stderr: "modules.load('query_cache')"},
		{args: []string{"tostring(help(predict)):match('predict.window = .(5m)')"}, stdout: "'5m'\n"},
		{stdin: "\ufefft = {\r\n  7,\r\n}\r\nt[1]\r\n", stdout: "7\n"},
		{stdin: "1\nerror('stop')\n2\n", stdout: "1\n", stderr: "stop", code: 1},
		{stdin: "t = {\n", stderr: "never closed", code: 1},
		{args: []string{"-s", h.Dir, "1"}, stderr: "no server is listening on", code: 3},
		{args: []string{"--jsno"}, stderr: "unknown flag", code: 2},
	} {
		cmd := harness.Command(t, append([]string{"ctl", "-s", h.RunDir}, c.args...)...)
		cmd.Stdin = strings.NewReader(c.stdin)
		if got := harness.Exec(t, cmd); got.Code != c.code || got.Stdout != c.stdout || !strings.Contains(got.Stderr, c.stderr) {
			t.Errorf("%+v gives %+v", c, got)
		}
	}
}

func TestPipedConsoleOutlivesItsInput(t *testing.T) {
	t.Parallel()
	for flag, want := range map[string]string{"--quiet=false": "Interactive mode:\n> 42\n> ", "-q": "42\n"} {
		dir := harness.TempDir(t)
		harness.WriteFiles(t, dir, map[string]string{"config.lua": idle(t)})
		cmd := harness.Command(t, flag, "-c", filepath.Join(dir, "config.lua"), dir)
		cmd.Stdin, cmd.Stderr = strings.NewReader("6 * 7\n"), io.Discard
		server := harness.Spawn(t, cmd)
		harness.Eventually(t, "the reply "+want, func() bool { return server.Log() == want })
		if got := harness.Run(t, "ctl", "-s", dir, "quit()"); got.Code != 0 || server.Wait() != 0 {
			t.Errorf("quit() gives %+v", got)
		}
	}
}

// screen is a command on a terminal of its own tmux server.
type screen struct {
	t      *testing.T
	socket string
}

func openScreen(t *testing.T, home string, command ...string) screen {
	t.Helper()
	s := screen{t: t, socket: filepath.Join(harness.TempDir(t), "tmux")}
	tmux := harness.Need(t, "tmux")
	t.Cleanup(func() { _ = exec.Command(tmux, "-S", s.socket, "kill-server").Run() })
	s.tmux(append([]string{"-f", os.DevNull, "new-session", "-d", "-x", "100", "-y", "50", "env", "XDG_STATE_HOME=" + home,
		"sh", "-c", `"$@"; echo "exit code $?"; stty -a | grep -o ' -*icanon'; read -r line`, "sh"}, command...)...)
	return s
}

func (s screen) tmux(args ...string) string {
	s.t.Helper()
	result := harness.Tool(s.t, "tmux", append([]string{"-S", s.socket}, args...)...)
	if result.Code != 0 {
		s.t.Fatalf("tmux %q: %s", args, result.Output())
	}
	return result.Stdout
}

// press sends keys, and waits for the screen to end in want.
func (s screen) press(want string, keys ...string) {
	s.t.Helper()
	s.tmux(append([]string{"send-keys"}, keys...)...)
	var shown string
	defer func() {
		if s.t.Failed() {
			s.t.Log(shown)
		}
	}()
	harness.Eventually(s.t, "the screen to end in "+want, func() bool {
		shown = strings.TrimSpace(s.tmux("capture-pane", "-p"))
		return strings.HasSuffix(shown, want)
	})
}

func TestConsoleOnATerminal(t *testing.T) {
	t.Parallel()
	h, home := harness.Start(t, idle(t)+"only_here = { answer = 42 }"), harness.TempDir(t)
	s := openScreen(t, home, harness.Binary(t), "ctl", "-s", h.Socket)
	s.press(">", "")
	s.press("> only_here", "only_", "Tab")
	s.press("> only_here.answer\n42\n>", ".a", "Tab", "Enter")
	s.press(">>", "for i = 1, 2 do", "Enter")
	s.press("100\n200\n>", "print(i * 100) end", "Enter")
	s.press(">>", "x = {", "Enter")
	s.press("^C\n>", "C-c")
	s.press("exit code 0\n icanon", "C-d")

	s = openScreen(t, home, harness.Binary(t), "ctl", "-s", h.Socket)
	s.press(">", "")
	s.press("100\n200\n>", "Up", "Enter")
}

func TestServerOnATerminalGivesItBack(t *testing.T) {
	t.Parallel()
	dir := harness.TempDir(t)
	harness.WriteFiles(t, dir, map[string]string{"config.lua": idle(t)})
	s := openScreen(t, dir, harness.Binary(t), "-c", filepath.Join(dir, "config.lua"), dir)
	s.press("Interactive mode:\n>", "")
	s.press("> cache.size\n104857600\n>", "cache.si", "Tab", "Enter")
	s.press("exit code 0\n icanon", "quit()", "Enter")
}
