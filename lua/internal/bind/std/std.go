// Package std gives scripts what concerns no protocol: units, the process, the
// log, metrics of their own, JSON, text files and ttl_table.
package std

import (
	"log/slog"

	"github.com/hearthcache/hearth/lua/internal/core"
	"github.com/hearthcache/hearth/lua/internal/hooks"
)

// Process is the server's process, which outlives configs.
type Process struct {
	Version string
	// LogLevel is what log_level sets. Each config starts from BaseLevel.
	LogLevel  *slog.LevelVar
	BaseLevel slog.Level
	Stats     *CustomStats
	Quit      func()
	Reload    func() error
	// HandOver, if set, is called just before user() drops privileges.
	HandOver func(uid, gid int)
}

// Binding is what a config says of the process.
type Binding struct {
	rt      *core.Runtime
	process Process
	// account is nil unless the config has called user().
	account *account
}

// Bind adds the globals.
func Bind(rt *core.Runtime, scripts *hooks.Scripts, process Process) *Binding {
	b := &Binding{rt: rt, process: process}
	b.bindProcess()
	b.bindLog()
	b.bindUser()
	b.bindStats()
	b.bindTTLTable()
	b.bindData()
	b.bindWorker(scripts)
	return b
}
