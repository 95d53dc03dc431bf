package lua

import glua "github.com/yuin/gopher-lua"

// bindAdmin adds Knot Resolver's spelling of the http module's namespace option. The rest follows from the module's spec.
func bindAdmin(rt *runtime) {
	http := rt.known["http"]
	if http == nil {
		return
	}
	namespace := http.object.members["namespace"]
	prometheus := rt.newObject("http.prometheus", "Settings of /metrics.")
	prometheus.property("namespace", "Sets http.namespace and turns http.knot_names on.", namespace.get,
		func(L *glua.LState, value glua.LValue) {
			namespace.set(L, value)
			http.object.members["knot_names"].set(L, glua.LTrue)
		})
	prometheus.property("finalize", "Not supported; what stats.set and stats.add count appears in /metrics.",
		func(*glua.LState) glua.LValue { return glua.LNil },
		func(L *glua.LState, _ glua.LValue) {
			rt.warn(L, "http.prometheus.finalize is never called; what stats.set and stats.add count appears in /metrics")
		})
	http.object.constant("prometheus", prometheus.help, prometheus.table)
}
