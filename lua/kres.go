package lua

import (
	"net/netip"
	"strings"

	mdns "github.com/miekg/dns"
	glua "github.com/yuin/gopher-lua"

	"github.com/hearthcache/hearth/protocols/dns/wire"
)

func bindKres(rt *runtime) {
	L := rt.vm.L
	o := rt.globalObject("kres", "Knot Resolver's constants and conversions.")
	L.SetField(L.GetField(L.GetGlobal("package"), "loaded"), "kres", o.table)
	for name, state := range map[string]int{"CONSUME": stateConsume, "PRODUCE": stateProduce, "DONE": stateDone, "FAIL": stateFail, "YIELD": stateYield} {
		o.constant(name, "A state of an action or a layer.", glua.LNumber(state))
	}
	names := L.NewTable()
	o.constant("tostring", "The names of the numbers in kres.type, kres.class and the like.", names)
	constants := func(name, help string, byNumber map[int]string) {
		numbers, texts := L.NewTable(), L.NewTable()
		for number, text := range byNumber {
			numbers.RawSetString(text, glua.LNumber(number))
		}
		// As list items, numbers as large as 65535 would cost a megabyte.
		texts.Metatable = L.SetFuncs(L.NewTable(), map[string]glua.LGFunction{"__index": func(L *glua.LState) int {
			if text, known := byNumber[L.CheckInt(2)]; known {
				return results(L, glua.LString(text))
			}
			return results(L, glua.LString(strings.ToUpper(name)+L.Get(2).String()))
		}})
		o.constant(name, help, numbers)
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

	toWire := func(L *glua.LState) int { return results(L, glua.LString(checkName(L, "todname", L.Get(1)))) }
	rt.function("todname", "(name)", "Returns a domain name in wire format and lower case.", toWire)
	o.function("str2dname", "(name)", "The same as todname.", toWire)
	o.function("dname2wire", "(name)", "The same as todname.", toWire)
	o.function("dname2str", "(name)", "Returns a name in wire format as text, with its final dot.", func(L *glua.LState) int {
		return results(L, glua.LString(checkName(L, "kres.dname2str", L.Get(1)).String()))
	})
	o.function("str2ip", "(address)", "Returns the bytes of an IP address, or nil.", func(L *glua.LState) int {
		address, err := netip.ParseAddr(strings.TrimSpace(L.CheckString(1)))
		if err != nil {
			return results(L, glua.LNil)
		}
		return results(L, glua.LString(address.AsSlice()))
	})
	o.function("parse_rdata", "(records)", "Turns a list such as { 'MX 10 mail.example.' } into data in wire format.", func(L *glua.LState) int {
		list := L.NewTable()
		for _, text := range pairs(L.CheckTable(1)) {
			record, err := wire.ParseRecord(text.String(), ".")
			if err != nil {
				raisef(L, "kres.parse_rdata: %q: %w", text.String(), err)
			}
			list.Append(glua.LString(record.Data))
		}
		return results(L, list)
	})
}

func numbered(first int, names string) map[int]string {
	byNumber := map[int]string{}
	for i, name := range strings.Fields(names) {
		byNumber[first+i] = name
	}
	return byNumber
}

// checkType takes a record type by number or by name.
func checkType(L *glua.LState, caller string, value glua.LValue) uint16 {
	rtype, err := wire.ParseType(value.String())
	if err != nil {
		raisef(L, "%s: %w", caller, err)
	}
	return rtype
}
