package admin

import "github.com/hearthcache/hearth/engine"

// blocker is an origin that knows which names it blocks most.
type blocker interface {
	BlockedNames(most int) []engine.Value
}

// blockedPanels has one panel once there is a list or a query has been blocked, and otherwise none.
func (s *Server) blockedPanels() (panels []panel) {
	const rows = 20
	for _, cache := range s.engine.Caches() {
		origin, blocks := cache.Origin().(blocker)
		if !blocks {
			continue
		}
		var figures []figure
		inUse := false
		for _, f := range [][2]string{{"queries", "blocked"}, {"listed names", "listed_names"}, {"lists failing", "lists_failing"}} {
			value, _ := s.engine.Metrics().Get(cache.Name() + "." + f[1])
			figures, inUse = append(figures, figure{f[0], engine.Number(value)}), inUse || value > 0
		}
		if inUse {
			p := tablePanel("Blocked", origin.BlockedNames(rows), "No name has been blocked lately.")
			p.Figures = figures
			panels = append(panels, p)
		}
	}
	return panels
}
