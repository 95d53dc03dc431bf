package app

import (
	"encoding/json"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"time"

	"github.com/spf13/pflag"

	"github.com/hearthcache/hearth/lua/console"
)

// stopTimeout allows for the drain, blocked Lua code and the last snapshot.
const stopTimeout = 2 * time.Minute

const manageExitCodes = "Exits with 0, with 1 if that failed, and with 3 if no server can be reached.\n"

// manage returns a subcommand that does one thing to a running server.
func manage(name, summary string, act func(connection) error) func(args []string) int {
	return func(args []string) int {
		flags := pflag.NewFlagSet("hearth "+name, pflag.ContinueOnError)
		socket := socketFlag(flags)
		if code, ok := parseFlags(flags, fmt.Sprintf("Usage: hearth %s [-s SOCKET]\n\n%s\n%s", name, summary, manageExitCodes), args, 0); !ok {
			return code
		}
		server, err := connect(*socket)
		if err != nil {
			fmt.Fprintf(os.Stderr, "hearth %s: %v\n", name, err)
			return exitUnreachable
		}
		defer server.Close()
		if err := act(server); err != nil {
			fmt.Fprintf(os.Stderr, "hearth %s: %v\n", name, err)
			if server.Err() != nil {
				return exitUnreachable
			}
			return exitFailure
		}
		return exitOK
	}
}

// evaluate runs Lua on the server and returns the result as JSON.
func (c connection) evaluate(source string) ([]byte, error) {
	reply := c.Evaluate(source, console.JSON)
	if reply.Failed {
		return nil, errors.New(reply.Text)
	}
	return []byte(reply.Text), nil
}

func reloadServer(server connection) error {
	if _, err := server.evaluate("reload()"); err != nil {
		return errors.New(strings.TrimPrefix(err.Error(), "console:1: ")) // the user typed no such line
	}
	fmt.Println("reloaded")
	return nil
}

// stopServer returns once the cache is saved, so that a new server can start at once.
func stopServer(server connection) error {
	// The server may close the socket before it has replied.
	if _, err := server.evaluate("quit()"); err != nil && server.Err() == nil {
		return err
	}
	server.Close()
	for deadline := time.Now().Add(stopTimeout); isRunning(server.socket); time.Sleep(20 * time.Millisecond) {
		if time.Now().After(deadline) {
			return fmt.Errorf("the server was told to stop, but still runs after %v", stopTimeout)
		}
	}
	fmt.Println("stopped")
	return nil
}

// isRunning asks the RUNDIR's lock, which is given up last. A socket elsewhere can only be dialled.
func isRunning(socket string) bool {
	if lock, err := os.Open(filepath.Join(filepath.Dir(socket), lockName)); err == nil {
		defer lock.Close()
		return errors.Is(lockFile(lock), errLocked)
	}
	server, err := dial(socket)
	server.Close()
	return err == nil
}

// statusQuery gathers a serverStatus. It leaves empty lists out, since Lua cannot tell them from empty records.
const statusQuery = `(function()
  local status = { version = package_version(), pid = worker.pid, stats = stats.list() }
  for _, listener in ipairs(net.list()) do
    local to = listener.transport
    local address = to.path or (to.ip:find(':') and '[' .. to.ip .. ']' or to.ip) .. ':' .. to.port
    status.listeners = status.listeners or {}
    table.insert(status.listeners, ('%s %s/%s'):format(listener.kind, address, to.protocol))
  end
  if #modules.list() > 0 then status.modules = modules.list() end
  return status
end)()`

type serverStatus struct {
	Version            string
	PID                int
	Listeners, Modules []string
	Stats              map[string]float64
}

func showStatus(server connection) error {
	reply, err := server.evaluate(statusQuery)
	if err != nil {
		return err
	}
	var status serverStatus
	if err := json.Unmarshal(reply, &status); err != nil {
		return fmt.Errorf("cannot read the server's reply: %w", err)
	}
	line := func(label, text string) { fmt.Printf("%-10s %s\n", label, text) }
	fmt.Printf("hearth %s is running as process %d\n", status.Version, status.PID)
	line("control", server.socket)
	if _, known := status.Stats["config.last_reload_successful"]; known { // not to an older server, just after an upgrade
		line("config", status.config())
	}
	for _, listener := range status.Listeners {
		line("listening", listener)
	}
	if len(status.Modules) > 0 {
		line("modules", strings.Join(status.Modules, ", "))
	}
	for _, protocol := range protocols() {
		if traffic := status.traffic(protocol); traffic != "" {
			line(protocol, traffic)
		}
	}
	return nil
}

func (s serverStatus) config() string {
	at := time.Unix(int64(s.Stats["config.last_reload_timestamp_seconds"]), 0).Format(time.DateTime)
	if s.Stats["config.last_reload_successful"] == 0 {
		return "the reload at " + at + " FAILED, so the one before is still in use; the log has the cause"
	}
	return "loaded at " + at
}

// traffic is empty for a protocol that is not in use.
func (s serverStatus) traffic(protocol string) string {
	var requests float64
	for name, value := range s.Stats {
		if strings.HasPrefix(name, protocol+".requests.") {
			requests += value
		}
	}
	stat := func(name string) float64 { return s.Stats[protocol+"."+name] }
	if requests == 0 && stat("cache_entries") == 0 {
		return ""
	}
	const megabyte = 1 << 20
	return fmt.Sprintf("requests: %.0f, from the cache: %.1f%%, entries: %.0f, memory: %.1f of %.0f MB", requests,
		100*(stat("requests.hit")+stat("requests.stale"))/max(requests, 1), stat("cache_entries"), stat("cache_bytes")/megabyte, stat("cache_limit_bytes")/megabyte)
}
