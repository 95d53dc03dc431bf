package harness

import (
	"os/exec"
	"path/filepath"
	"regexp"
	"strconv"
	"strings"
	"testing"
)

// Redis is a real redis-server that saves nothing.
type Redis struct {
	*Process
	Port int
	Addr string
	Dir  string
	// Auth is put before the arguments of CLI and Calls, for a server that wants a password: {"-a", "secret"}.
	Auth []string

	t    testing.TB
	args []string
}

// StartRedis starts a server with extra arguments, such as "--cluster-enabled", "yes".
func StartRedis(t testing.TB, args ...string) *Redis {
	t.Helper()
	return StartRedisWithConfig(t, "", args...)
}

// StartRedisWithConfig also gives the server a config file, which "--sentinel" needs.
func StartRedisWithConfig(t testing.TB, config string, args ...string) *Redis {
	t.Helper()
	r := &Redis{t: t, Port: Port(t), Dir: TempDir(t), args: args}
	r.Addr = Addr(r.Port)
	WriteFiles(t, r.Dir, map[string]string{"redis.conf": config + "\n"})
	r.Start()
	return r
}

// Start starts the server again on the same port after Stop.
func (r *Redis) Start() {
	r.t.Helper()
	args := []string{
		filepath.Join(r.Dir, "redis.conf"), "--bind", "127.0.0.1", "--port", strconv.Itoa(r.Port),
		"--dir", r.Dir, "--save", "", "--unixsocket", r.socket(),
	}
	r.Process = Spawn(r.t, exec.Command(Need(r.t, "redis-server"), append(args, r.args...)...))
	// Redis opens its Unix socket after its ports.
	r.await("listen", func() bool { return accepts("unix", r.socket()) })
}

func (r *Redis) socket() string { return filepath.Join(r.Dir, "redis.sock") }

// Stop ends the server as a crash would.
func (r *Redis) Stop() { r.Kill() }

// Restart is Stop and Start. Data and counts are lost.
func (r *Redis) Restart() {
	r.t.Helper()
	r.Stop()
	r.Start()
}

// CLI runs redis-cli directly against the server, on its Unix socket.
func (r *Redis) CLI(args ...string) string {
	r.t.Helper()
	return succeed(r.t, "redis-cli", append(append([]string{"-s", r.socket()}, r.Auth...), args...))
}

// Calls is how often the server has run a command, such as "get" or "client|tracking".
func (r *Redis) Calls(command string) int {
	r.t.Helper()
	info := r.CLI("info", "commandstats")
	if !strings.HasPrefix(info, "# Commandstats") {
		r.t.Fatalf("INFO commandstats: %s", info)
	}
	match := regexp.MustCompile(`cmdstat_` + regexp.QuoteMeta(strings.ToLower(command)) + `:calls=(\d+)`).FindStringSubmatch(info)
	if match == nil {
		return 0
	}
	calls, err := strconv.Atoi(match[1])
	must(r.t, err)
	return calls
}
