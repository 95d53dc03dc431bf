//go:build linux

package install

import (
	"encoding/json"
	"fmt"
	"net"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"strings"
	"syscall"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"github.com/hearthcache/hearth/tests/internal/assert"
	"github.com/hearthcache/hearth/tests/internal/harness"
)

const serviceUser = 65532

// machine is a folder that stands in for the root of a machine with Hearth installed.
type machine struct {
	t    *testing.T
	root string
}

func newMachine(t *testing.T) machine {
	t.Helper()
	m := machine{t, harness.TempDir(t)}
	run(t, m.root, nil, "install", "-D", harness.Binary(t), "usr/bin/hearth")
	run(t, m.root, nil, "install", "-d", ".", "etc", "etc/hearth", "var", "var/lib", "var/lib/hearth")
	return m
}

func (m machine) relocate(text string) string {
	return regexp.MustCompile(`/(usr/bin|etc|var/lib)/hearth`).ReplaceAllString(text, m.root+"$0")
}

func (m machine) configure(config string) {
	m.t.Helper()
	harness.WriteFiles(m.t, m.root, map[string]string{"etc/hearth/config.lua": config})
	run(m.t, m.root, nil, "chmod", "644", "etc/hearth/config.lua")
}

// command runs a line as an account whose one privilege is to bind low ports. Where the test
// itself is not root, its user namespace has no second account, and the line runs as it is.
func (m machine) command(line string) *exec.Cmd {
	words := strings.Fields(m.relocate(line))
	cmd := exec.Command(words[0], words[1:]...)
	cmd.Dir, cmd.Env = "/", []string{"GORACE=atexit_sleep_ms=0"}
	if os.Chown(m.root+"/var/lib/hearth", serviceUser, serviceUser) == nil {
		cmd.SysProcAttr = &syscall.SysProcAttr{
			Credential:  &syscall.Credential{Uid: serviceUser, Gid: serviceUser},
			AmbientCaps: []uintptr{unix.CAP_NET_BIND_SERVICE},
		}
	}
	return cmd
}

func directives(text, prefix string) (values []string) {
	for line := range strings.Lines(text) {
		if value, found := strings.CutPrefix(strings.TrimSpace(line), prefix); found {
			values = append(values, value)
		}
	}
	return values
}

func hintedConfig(address string) string {
	return fmt.Sprintf(`net.listen('127.0.0.1', 53)
policy.add(policy.all(policy.FORWARD('127.0.0.1@9')))
modules = { 'hints' }
hints['printer.lan'] = '%s'`, address)
}

func TestUnitIsValidAndHardened(t *testing.T) {
	m := newMachine(t)
	harness.WriteFiles(t, m.root, map[string]string{"hearth.service": m.relocate(read(t, harness.Root(t), "examples/hearth.service"))})
	harness.WriteFiles(t, m.root, map[string]string{"hearth.socket": read(t, harness.Root(t), "examples/hearth.socket")})
	if complaints := run(t, m.root, nil, "systemd-analyze", "verify", "./hearth.service", "./hearth.socket"); strings.Contains(complaints, "hearth") {
		t.Error(complaints)
	}
	// It fails above an exposure of 2.0 out of 10.
	run(t, m.root, nil, "systemd-analyze", "security", "--offline=true", "--threshold=20", "./hearth.service")
}

// The test plays systemd's part: it runs the unit's commands and listens for their notices.
func TestUnitStartsReloadsAndStops(t *testing.T) {
	if !harness.InNamespace(t) {
		return
	}
	m, unit := newMachine(t), read(t, harness.Root(t), "examples/hearth.service")
	notices, err := net.ListenPacket("unixgram", "@notices")
	if err != nil {
		t.Fatal(err)
	}
	defer notices.Close()
	expectNotice := func(want string) {
		t.Helper()
		_ = notices.SetDeadline(time.Now().Add(harness.Patience))
		notice := make([]byte, 256)
		if n, _, err := notices.ReadFrom(notice); err != nil || !strings.HasPrefix(string(notice[:n]), want) {
			t.Fatalf("the notice is %q (%v), want %s", notice[:n], err, want)
		}
	}

	m.configure(hintedConfig("192.0.2.1"))
	start := m.command(directives(unit, "ExecStart=")[0])
	start.Env = append(start.Env, "NOTIFY_SOCKET=@notices")
	server := harness.Spawn(t, start)
	expectNotice("READY=1")
	assert.Contains(t, harness.Kdig(t, 53, "+short", "printer.lan"), "192.0.2.1")

	reload := func(config string) harness.Result {
		m.configure(config)
		return harness.Exec(t, m.command(directives(unit, "ExecReload=")[0]))
	}
	// Only the server can find out that a listener cannot be bound.
	for config, cause := range map[string]string{"net.lisen()": "lisen", "net.listen('192.0.2.9', 80, { kind = 'http' })": "cannot listen"} {
		result := reload(config)
		assert.Equal(t, "the exit code for "+config, result.Code, 1)
		assert.Contains(t, result.Stderr, "hearth reload: "+m.root+"/etc/hearth/config.lua:1: ", cause)
	}
	assert.Equal(t, "the exit code for a good config", reload(hintedConfig("192.0.2.2")).Code, 0)
	assert.Contains(t, harness.Kdig(t, 53, "+short", "printer.lan"), "192.0.2.2")

	server.Signal(syscall.SIGHUP)
	expectNotice("RELOADING=1")
	expectNotice("READY=1")

	server.Signal(syscall.SIGTERM)
	expectNotice("STOPPING=1")
	if code := server.Wait(); code != 0 {
		t.Errorf("the service ended with %d:\n%s", code, server.Log())
	}
}

func TestContainerfileCommandsWorkOnTheHost(t *testing.T) {
	if !harness.InNamespace(t) {
		return
	}
	m, file := newMachine(t), read(t, harness.Root(t), "examples/Containerfile")
	goVersion := regexp.MustCompile(`(?m)^go (\d+\.\d+)`).FindStringSubmatch(read(t, harness.Root(t), "go.mod"))[1]
	assert.Contains(t, file, "/golang:"+goVersion+" ")
	for _, line := range directives(file, "RUN ") {
		if strings.Contains(line, "go build") {
			run(t, freshClone(t), nil, "sh", "-c", strings.ReplaceAll(line, "/out/", m.root+"/usr/bin/"))
		}
	}
	var command []string
	for _, prefix := range []string{"ENTRYPOINT ", "CMD "} {
		var words []string
		if err := json.Unmarshal([]byte(directives(file, prefix)[0]), &words); err != nil {
			t.Fatal(err)
		}
		command = append(command, words...)
	}

	// As in the image, the binary has nothing around it but its config and state.
	m.configure(hintedConfig("192.0.2.1"))
	cmd := m.command("/usr/bin/hearth")
	cmd.Path, cmd.Args = command[0], command
	if cmd.SysProcAttr == nil {
		cmd.SysProcAttr = &syscall.SysProcAttr{}
	}
	cmd.SysProcAttr.Chroot = m.root
	harness.Spawn(t, cmd)
	harness.Eventually(t, "the control socket answers", func() bool {
		return harness.Run(t, "ctl", "-s", filepath.Join(m.root, "var/lib/hearth/control.sock"), "1").Code == 0
	})
	assert.Contains(t, harness.Kdig(t, 53, "+short", "printer.lan"), "192.0.2.1")
}
