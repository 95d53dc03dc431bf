package dns

import (
	"fmt"
	"net/netip"

	"github.com/hearthcache/hearth/engine"
	"github.com/hearthcache/hearth/lua/internal/core"
	"github.com/hearthcache/hearth/protocols/dns"
)

// explain is cache.explain for a name that a rule blocks or answers.
func (b *Binding) explain(name, kind string, client netip.Addr) (fields []engine.Field, ruled bool) {
	var ruling dns.Ruling
	// Rules that are functions need the lock. A name that cannot be read is left to the cache to complain of.
	b.rt.VM.Unlocked(func() { ruling, ruled, _ = b.Server.Explain(name, kind, client) })
	summary := "answered by " + ruling.Rule
	if ruling.Blocks {
		summary = "blocked by " + ruling.Rule
	}
	fields = []engine.Field{
		core.Field("protocol", engine.Text("dns")), core.Field("name", engine.Text(ruling.Name)), core.Field("type", engine.Text(ruling.Type)),
		core.Field("cached", engine.Bool(false)), core.Field("blocked", engine.Bool(ruling.Blocks)), core.Field("rule", engine.Text(ruling.Rule)),
	}
	if ruling.Target != "" {
		summary = fmt.Sprintf("%s, because a CNAME leads to %s", summary, ruling.Target)
		fields = append(fields, core.Field("target", engine.Text(ruling.Target)))
	}
	return append(fields, core.Field("summary", engine.Text(summary))), ruled
}
