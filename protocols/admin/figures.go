package admin

import "github.com/hearthcache/hearth/engine"

// metricPanel shows metrics as figures, each given as a label and a name. It returns
// no panel while all of them are 0, which means that the feature is not in use.
func metricPanel(metrics *engine.Metrics, title, note string, figures ...[2]string) []panel {
	p, inUse := panel{Name: title, Note: note}, false
	for _, f := range figures {
		value, _ := metrics.Get(f[1])
		p.Figures, inUse = append(p.Figures, figure{f[0], engine.Number(value)}), inUse || value != 0
	}
	if !inUse {
		return nil
	}
	return []panel{p}
}

func resolverPanels(metrics *engine.Metrics) []panel {
	return metricPanel(metrics, "Resolver", "resolver.trace(name) on the console shows how one name is resolved.",
		[2]string{"secure", "dns.resolver.secure"}, [2]string{"insecure", "dns.resolver.insecure"}, [2]string{"bogus", "dns.resolver.bogus"},
		[2]string{"queries sent", "dns.resolver.queries"}, [2]string{"timeouts", "dns.resolver.timeouts"})
}

func waitingPanels(metrics *engine.Metrics) []panel {
	return metricPanel(metrics, "Waiting hooks", "Requests that Lua modules have paused with req:wait.",
		[2]string{"waiting now", "lua.waiting"}, [2]string{"in all", "lua.waits"}, [2]string{"failed", "lua.wait_failures"})
}
