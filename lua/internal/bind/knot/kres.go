package knot

import (
	"net/netip"
	"strings"

	mdns "github.com/miekg/dns"
	glua "github.com/yuin/gopher-lua"

	binddns "github.com/hearthcache/hearth/lua/internal/bind/dns"
	"github.com/hearthcache/hearth/lua/internal/core"
	"github.com/hearthcache/hearth/protocols/dns/wire"
)

func (b *binding) bindKres() {
	L := b.rt.VM.L
	o := b.rt.GlobalObject("kres", "Knot Resolver's constants and conversions.")
	L.SetField(L.GetField(L.GetGlobal("package"), "loaded"), "kres", o.Table)
	for name, state := range map[string]int{"CONSUME": binddns.StateConsume, "PRODUCE": binddns.StateProduce, "DONE": binddns.StateDone, "FAIL": binddns.StateFail, "YIELD": binddns.StateYield} {
		o.Constant(name, "A state of an action or a layer.", glua.LNumber(state))
	}
	names := L.NewTable()
	o.Constant("tostring", "The names of the numbers in kres.type, kres.class and the like.", names)
	constants := func(name, help string, byNumber map[int]string) {
		numbers, texts := L.NewTable(), L.NewTable()
		for number, text := range byNumber {
			numbers.RawSetString(text, glua.LNumber(number))
		}
		// As list items, numbers as large as 65535 would cost a megabyte.
		texts.Metatable = L.SetFuncs(L.NewTable(), map[string]glua.LGFunction{"__index": func(L *glua.LState) int {
			if text, known := byNumber[L.CheckInt(2)]; known {
				return core.Results(L, glua.LString(text))
			}
			return core.Results(L, glua.LString(strings.ToUpper(name)+L.Get(2).String()))
		}})
		o.Constant(name, help, numbers)
		names.RawSetString(name, texts)
	}
	types := map[int]string{}
	for number, text := range mdns.TypeToString {
		types[int(number)] = text
	}
	constants("type", "Record types by name, such as kres.type.AAAA.", types)
	constants("class", "Classes by name.", map[int]string{mdns.ClassINET: "IN", mdns.ClassCHAOS: "CH", mdns.ClassNONE: "NONE", mdns.ClassANY: "ANY"})
	constants("rcode", "Response codes by name.", numbered(0, "NOERROR FORMERR SERVFAIL NXDOMAIN NOTIMPL REFUSED YXDOMAIN YXRRSET NXRRSET NOTAUTH NOTZONE"))
	constants("section", "The sections of a message.", numbered(0, "ANSWER AUTHORITY ADDITIONAL"))
	constants("extended_error", "Extended errors by name.", numbered(-1, `NONE OTHER DNSKEY_ALG DS_DIGEST STALE FORGED INDETERMINATE BOGUS
		SIG_EXPIRED SIG_NOTYET DNSKEY_MISS RRSIG_MISS DNSKEY_BIT NSEC_MISS CACHED_ERR NOT_READY BLOCKED CENSORED FILTERED PROHIBITED
		STALE_NXD NOTAUTH NOTSUP NREACH_AUTH NETWORK INV_DATA`))

	toWire := func(L *glua.LState) int {
		return core.Results(L, glua.LString(binddns.CheckName(L, "todname", L.Get(1))))
	}
	b.rt.Function("todname", "(name)", "Returns a domain name in wire format and lower case.", toWire)
	o.Function("str2dname", "(name)", "The same as todname.", toWire)
	o.Function("dname2wire", "(name)", "The same as todname.", toWire)
	o.Function("dname2str", "(name)", "Returns a name in wire format as text, with its final dot.", func(L *glua.LState) int {
		return core.Results(L, glua.LString(binddns.CheckName(L, "kres.dname2str", L.Get(1)).String()))
	})
	o.Function("str2ip", "(address)", "Returns the bytes of an IP address, or nil.", func(L *glua.LState) int {
		address, err := netip.ParseAddr(strings.TrimSpace(L.CheckString(1)))
		if err != nil {
			return core.Results(L, glua.LNil)
		}
		return core.Results(L, glua.LString(address.AsSlice()))
	})
	o.Function("parse_rdata", "(records)", "Turns a list such as { 'MX 10 mail.example.' } into data in wire format.", func(L *glua.LState) int {
		list := L.NewTable()
		for _, text := range core.Pairs(L.CheckTable(1)) {
			record, err := wire.ParseRecord(text.String(), ".")
			if err != nil {
				core.Raisef(L, "kres.parse_rdata: %q: %w", text.String(), err)
			}
			list.Append(glua.LString(record.Data))
		}
		return core.Results(L, list)
	})
}

func numbered(first int, names string) map[int]string {
	byNumber := map[int]string{}
	for i, name := range strings.Fields(names) {
		byNumber[first+i] = name
	}
	return byNumber
}
