package dns

import (
	"net/netip"
	"strings"

	glua "github.com/yuin/gopher-lua"

	"github.com/hearthcache/hearth/engine"
	"github.com/hearthcache/hearth/lua/internal/core"
	"github.com/hearthcache/hearth/protocols/dns/hints"
	"github.com/hearthcache/hearth/protocols/dns/wire"
)

const systemHosts = "/etc/hosts"

// hintState copies the table on write once the server reads it.
type hintState struct {
	table  *hints.Table // nil while there are no hints
	shared bool
}

func (h *hintState) publish() *hints.Table {
	h.shared = true
	return h.table
}

func (h *hintState) read() *hints.Table {
	if h.table == nil {
		return hints.NewTable()
	}
	return h.table
}

// editHints returns Knot's { result = true }, or false if edit says so.
func (b *Binding) editHints(L *glua.LState, edit func(*hints.Table) bool) int {
	h := &b.hints
	if h.table == nil || h.shared {
		h.table, h.shared = h.read().Clone(), false
	}
	done := edit(h.table)
	b.changedSoon()
	return core.Results(L, core.FromValue(L, engine.Record(core.Field("result", engine.Bool(done)))))
}

func (b *Binding) bindHints() {
	h := &b.hints
	o := b.rt.NewObject("hints", "Fixed addresses for names: hints['nas.lan'] = '192.0.2.7'.")
	b.rt.DeclareModule(&core.Module{Spec: &engine.ModuleSpec{Name: "hints"}, Table: o.Table, Dismiss: func(*glua.LState) {
		h.table = nil
		b.Changed()
	}})
	add := func(L *glua.LState, pair string) int {
		name, address := checkHint(L, pair)
		if !address.IsValid() {
			core.Raisef(L, "hints: %s needs an address", engine.Text(pair))
		}
		return b.editHints(L, func(table *hints.Table) bool {
			core.RaiseIf(L, table.Add(name, address))
			return true
		})
	}
	remove := func(L *glua.LState, pair string) int {
		name, address := checkHint(L, pair)
		return b.editHints(L, func(table *hints.Table) bool { return table.Delete(name, address) })
	}
	o.Function("set", "(pair)", "Adds a hint, given as 'name address'.", func(L *glua.LState) int { return add(L, L.CheckString(1)+" "+L.OptString(2, "")) })
	o.Function("del", "(pair)", "Removes the hints of 'name', or one given as 'name address'.", func(L *glua.LState) int {
		return remove(L, L.CheckString(1)+" "+L.OptString(2, ""))
	})
	o.Set = func(L *glua.LState, name, address glua.LValue) bool {
		if address == glua.LNil {
			remove(L, name.String())
			return true
		}
		for _, item := range core.CheckOption(L, engine.Option{Name: "a hint", Type: engine.ListOption}, address).Items() {
			add(L, name.String()+" "+item.Text())
		}
		return true
	}
	o.Get = func(L *glua.LState, text string) glua.LValue {
		name, _ := wire.ParseName(text) // what is no name has no hints
		return core.FromValue(L, hintedAddresses(h.read(), name))
	}
	o.Function("get", "(name)", "Returns a name's addresses or, with no name, all hints.", func(L *glua.LState) int {
		if L.Get(1) != glua.LNil {
			return core.Results(L, o.Get(L, L.CheckString(1)))
		}
		all := L.NewTable()
		for name := range h.read().Names() {
			all.RawSetString(name.String(), core.FromValue(L, hintedAddresses(h.read(), name)))
		}
		return core.Results(L, all)
	})
	b.bindHintFiles(o)
	o.Function("ttl", "(seconds)", "Sets or returns the TTL of hints (5).", func(L *glua.LState) int {
		if given := L.Get(1); given != glua.LNil {
			b.editHints(L, func(table *hints.Table) bool {
				table.TTL = checkTTL(L, "hints.ttl", given)
				return true
			})
		}
		return core.Results(L, core.FromValue(L, engine.Record(core.Field("ttl", engine.Number(h.read().TTL)))))
	})
	o.Function("use_nodata", "(on)", "Says whether a hinted name has no records but its hints (true).", func(L *glua.LState) int {
		return b.editHints(L, func(table *hints.Table) bool {
			table.NoData = core.CheckSwitch(L, "hints.use_nodata", L.Get(1))
			return true
		})
	})
	b.Hints = o
}

func (b *Binding) bindHintFiles(o *core.Object) {
	load := func(L *glua.LState, given string, replace bool) int {
		read, warnings, err := hints.NewTable(), []string(nil), error(nil)
		if path := b.rt.VM.Resolve(given); given != "" {
			b.rt.VM.Unlocked(func() { read, warnings, err = hints.ReadHosts(path) })
		}
		if err != nil {
			core.Raisef(L, "hints: %w", err)
		}
		for _, warning := range warnings {
			b.rt.Log.Warn(warning)
		}
		return b.editHints(L, func(table *hints.Table) bool {
			if replace {
				read.TTL, read.NoData = table.TTL, table.NoData
				*table = *read
			} else {
				core.RaiseIf(L, table.Merge(read))
			}
			return true
		})
	}
	o.Function("add_hosts", "(path)", "Adds the hints of a hosts file, by default /etc/hosts.", func(L *glua.LState) int {
		return load(L, L.OptString(1, systemHosts), false)
	})
	o.Function("config", "(path)", "Removes all hints, then reads a hosts file if one is given.", func(L *glua.LState) int {
		return load(L, L.OptString(1, ""), true)
	})
}

// checkHint reads 'name' or 'name address', in either order.
func checkHint(L *glua.LState, pair string) (name wire.Name, address netip.Addr) {
	words := strings.Fields(pair)
	if len(words) == 0 || len(words) > 2 {
		core.Raisef(L, "hints: expected 'name address', not %s", engine.Text(pair))
	}
	if len(words) == 2 {
		var err error
		if address, err = netip.ParseAddr(words[0]); err == nil {
			words = words[1:]
		} else if address, err = netip.ParseAddr(words[1]); err != nil {
			core.Raisef(L, "hints: %s is not an IP address", engine.Text(words[1]))
		}
	}
	return CheckName(L, "hints", glua.LString(words[0])), address
}

func hintedAddresses(table *hints.Table, name wire.Name) engine.Value {
	var texts []string
	for _, address := range table.Addresses(name) {
		texts = append(texts, address.String())
	}
	if texts == nil {
		return engine.Value{}
	}
	return engine.Texts(texts...)
}
