package app

import (
	"cmp"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"strings"

	"github.com/spf13/pflag"

	"github.com/hearthcache/hearth/lua/console"
)

const (
	// serviceRunDir is the RUNDIR of examples/hearth.service, which the Debian package installs.
	serviceRunDir = "/var/lib/hearth"
	demoDirPrefix = "hearth-demo-"
)

// connection is an open control socket.
type connection struct {
	*console.Client
	socket string
}

func socketFlag(flags *pflag.FlagSet) *string {
	return flags.StringP("socket", "s", "", "the control socket, or the RUNDIR that holds it (default: $HEARTH_SOCKET, or the server that is running)")
}

// connect reaches the server at the given socket or RUNDIR. Without one it takes the
// server in the default RUNDIR, or else the packaged service or a demo if just one runs.
func connect(given string) (connection, error) {
	if path := cmp.Or(given, os.Getenv("HEARTH_SOCKET")); path != "" {
		if info, err := os.Stat(path); err == nil && info.IsDir() {
			path = filepath.Join(path, controlSocketName)
		}
		return dial(path)
	}
	usual, failure := dial(filepath.Join(defaultRunDir(), controlSocketName))
	if failure == nil {
		return usual, nil
	}
	var found []connection
	for _, dir := range append(ownDemoDirs(), serviceRunDir) {
		socket := filepath.Join(dir, controlSocketName)
		if other, err := dial(socket); err == nil {
			found = append(found, other)
		} else if _, err := os.Stat(socket); errors.Is(err, fs.ErrPermission) {
			failure = fmt.Errorf("%w\nThe service in %s may be running; reaching it needs sudo", failure, dir)
		}
	}
	switch len(found) {
	case 0:
		return connection{}, fmt.Errorf("%w.\nFor a server with a RUNDIR of its own, add -s RUNDIR", failure)
	case 1:
		return found[0], nil
	}
	var choices strings.Builder
	for _, other := range found {
		other.Close()
		choices.WriteString("\n  -s " + filepath.Dir(other.socket))
	}
	return connection{}, errors.New("several servers are running; choose one:" + choices.String())
}

func dial(socket string) (connection, error) {
	client, err := console.Dial(socket)
	return connection{client, socket}, err
}

// ownDemoDirs leaves out other users' folders: anyone can make one there, and would read our commands.
func ownDemoDirs() (dirs []string) {
	entries, _ := os.ReadDir(os.TempDir()) // no folder, no demo
	for _, entry := range entries {
		if !entry.IsDir() || !strings.HasPrefix(entry.Name(), demoDirPrefix) {
			continue
		}
		if info, err := entry.Info(); err == nil && isOwn(info) {
			dirs = append(dirs, filepath.Join(os.TempDir(), entry.Name()))
		}
	}
	return dirs
}
