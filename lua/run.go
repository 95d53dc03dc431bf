package lua

import (
	"errors"

	"github.com/hearthcache/hearth/lua/console"
)

// Run carries out a console command in the live config. Load must have succeeded.
func (h *Host) Run(source string) error {
	if reply := newCommands(h).Evaluate(source, console.Knot); reply.Failed {
		return errors.New(reply.Text)
	}
	return nil
}
