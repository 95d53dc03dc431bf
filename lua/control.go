package lua

import (
	"errors"
	"path/filepath"

	"github.com/hearthcache/hearth/lua/console"
	"github.com/hearthcache/hearth/lua/internal/core"
)

const kindControl = "control"

func (h *Host) commands() core.Commands {
	return core.NewCommands(func() *core.Runtime { return h.lockCurrent().Runtime })
}

// ServeConsole answers standard input in the background. The caller must call
// restore before the process exits, to give the terminal back.
func (h *Host) ServeConsole(quiet bool) (restore func()) {
	options := console.StdinOptions{Quiet: quiet, HistoryPath: filepath.Join(h.RunDir, console.HistoryName), Quit: h.Quit}
	return console.Stdin(h.commands(), options)
}

// Run carries out a console command in the live config. Load must have succeeded.
func (h *Host) Run(source string) error {
	if reply := h.commands().Evaluate(source, console.Knot); reply.Failed {
		return errors.New(reply.Text)
	}
	return nil
}
