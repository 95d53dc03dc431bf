package admin

import "github.com/hearthcache/hearth/engine"

// commandCounter is an origin that counts and times its requests by command.
type commandCounter interface {
	CommandStats() []engine.Value
	SlowCommands() []engine.Value
}

// commandPanels shows nothing until there has been a command.
func (s *Server) commandPanels() (panels []panel) {
	for _, cache := range s.engine.Caches() {
		counter, counts := cache.Origin().(commandCounter)
		if !counts {
			continue
		}
		if commands := counter.CommandStats(); len(commands) > 0 {
			all, slow := tablePanel("Redis commands", commands, ""), tablePanel("Slowest Redis commands", counter.SlowCommands(), "None has been slow.")
			all.dropColumn("mean_ms") // the console has room for every column
			slow.dropColumn("user")
			slow.dropColumn("db")
			panels = append(panels, all, slow)
		}
	}
	return panels
}
