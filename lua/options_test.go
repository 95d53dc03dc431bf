package lua

import (
	"path/filepath"
	"testing"
	"time"
)

const withOptions = `M.options = {
	limit = { default = 5, min = 1, max = 10, help = 'How many.' }, offset = { default = 0 },
	mode = { default = 'a', choices = { 'a', 'b' } }, on = { default = false }, names = { default = {} },
	every = { default = '5m', type = 'duration' }, ttl = { default = '1m', unit = 'seconds' },
	file = { default = 'list.txt', type = 'path' }, key = { secret = true, help = 'Signs.' },
}
function M.init() M.seen = M.limit end
`

func TestDeclaredOptions(t *testing.T) {
	r := newScriptRig(t, `modules = { m = { limit = 7, key = 'hunter2' } }`, "m", withOptions)
	r.want(`{ m.seen, m.limit, m.mode, m.on, m.every, m.ttl, m.key }`, `[7,7,"a",false,"5m",60,"hunter2"]`)
	r.want(`m.file == '`+filepath.Join(r.dir, "list.txt")+`'`, "true")
	r.do(`m.limit = '8' m.config{ mode = 'B', offset = -2, names = 'x' } m = { on = 'yes', every = 90, ttl = '1h' }`)
	r.want(`{ m.limit, m.mode, m.offset, m.names, m.on, m.every, m.ttl }`, `[8,"b",-2,["x"],true,"90s",3600]`)
	for source, want := range map[string]string{
		`m.limit = 11`:                      "[m] limit must be a number from 1 to 10, not 11",
		`m.limt = 1`:                        "unknown option 'limt'; did you mean 'limit'?",
		`m.config{ limit = 2, mode = 'c' }`: "mode must be one of 'a', 'b'",
		`modules = { m = { limt = 1 } }`:    "did you mean 'limit'?",
		`m.limit = nil`:                     "cannot be set to nil",
	} {
		r.wantError(source, want)
	}
	r.want(`m.limit`, "8")
	r.want(`tostring(help(m)):match('m.limit = 8%s+How many. Takes a number from 1 to 10') ~= nil`, "true")
	r.want(`(tostring(help(m)) .. tojson(m.config())):find('hunter2')`, "null")
}

func TestOwnConfigFollowsTheChecksAndMayRefuse(t *testing.T) {
	r := newScriptRig(t, `modules = { 'm' }`, "m", withOptions+`function M.config() assert(M.limit ~= 3, 'not three') M.twice = 2 * M.limit end`)
	r.do(`m.limit = 4`)
	r.wantError(`m.limit = 3`, "not three")
	r.want(`{ m.limit, m.twice }`, "[4,8]")
}

func TestBadDeclarations(t *testing.T) {
	r := newScriptRig(t, ``)
	for options, want := range map[string]string{
		`a = { default = 0, min = 1 }`:           "options.a: the default must be a number of at least 1",
		`a = { default = 1, hlep = '' }`:         "did you mean 'help'?",
		`a = { default = 'x', max = '3' }`:       "min and max need the type",
		`a = { help = '', type = 'colour' }`:     "type must be one of",
		`deadline = { default = 1 }`:             "has a field of that name",
		`a = { required = true }`:                "[m] a is required",
		`a = { default = 1, min = -5, max = 0 }`: "at most 0",
	} {
		r.writeModule("m", "M.options = { "+options+" }")
		r.wantError(`modules = { 'm' }`, want)
	}
	r.writeModule("m", `M.options = { limit = 5, routes = { 'a' } }`) // plain values, as modules may always have had
	r.do(`modules = { 'm' } m.anything = 1`)
	r.want(`{ m.options.limit, m.limit }`, "[5]")
	r.writeModule("rates", `M.options = { rate = { default = 5, premium = 50 } }`)
	r.do(`modules = { 'rates' }`)
	r.want(`{ rates.options.rate.premium, rates.rate }`, "[50]")
	r.writeModule("keyed", `M.options = { key = { required = true, secret = true } }`)
	r.wantError(`modules = { keyed = { key = '' } }`, "cannot be empty")
}

func TestAssigningATableConfiguresAModule(t *testing.T) {
	r := newScriptRig(t, `modules = { 'own', 'plain', 'hints' } own = { a = 1 } plain = { b = 2 } hints = { ['a.test'] = '192.0.2.1' }`,
		"own", `function M.config(options) M.given = options end`, "plain", ``)
	r.want(`{ own.given.a, plain.b, type(plain.hooks), hints.get('a.test')[1] }`, `[1,2,"table","192.0.2.1"]`)
	r.do(`own = own plain = { replaced = print }`)
	r.want(`{ own.given.a, plain.b == nil }`, "[1,true]")
	r.do(`modules.unload('own') own = { 'mine' }`)
	r.want(`own`, `["mine"]`)
}

func TestModulesAreOrdinaryGlobals(t *testing.T) {
	r := newScriptRig(t, `modules = { 'm' } stats = { hits = 1 } ta_update = { 'mine' }`, "m", ``)
	r.want(`{ stats.hits, ta_update[1] }`, `[1,"mine"]`) // neither module is loaded
	r.do(`listed = {} for name, value in pairs(_G) do listed[name] = value end`)
	r.want(`{ listed.m == m, listed.stats == stats, listed.print == print, rawget(_G, 'm') == m, rawget(_G, 'absent') == nil }`, "[true,true,true,true,true]")
	r.do(`m = nil`)
	r.want(`m == nil`, "true")
	const strict = `function(_, name) error('undeclared ' .. name) end`
	for _, config := range []string{`setmetatable(_G, { __index = ` + strict + ` }) assert(m)`, `getmetatable(_G).__index = ` + strict} {
		r = newScriptRig(t, `modules = { 'm' } `+config, "m", `function M.hooks.request() assert(m and stats) end`)
		r.ask("a")
		r.wantLogged("undeclared", 0)
	}
}

func TestMillisecondsGivenForSecondsDrawAWarning(t *testing.T) {
	for config, want := range map[string]string{
		`cache.min_ttl(1 * minute)`:                       "write '1m'",
		`cache.max_ttl(30 * sec)`:                         "write '30s'",
		`local n = 2 ttl_table{ ttl = n * hour }`:         "write '2h'",
		`ttl_table():set('a', 1, sec * 5)`:                "write '5s'",
		`modules = { 'hints' } hints.ttl(10 * minute)`:    "write '10m'",
		`modules = { 'store' }`:                           "store.lua:1: entry.ttl is '5000m', because sec, minute, hour and day count milliseconds and it does not; write '5m'",
		`modules = { options = { every = day } }`:         "write '1d'",
		`cache.max_ttl(60000)`:                            "",
		`event.after(5 * sec, print) cache.max_ttl(7000)`: "",
		`event.after(5 * minute, print)`:                  "",
	} {
		r := newScriptRig(t, config, "store", `function M.hooks.store(_, entry) entry.ttl = 5 * minute end`, "options", withOptions)
		r.ask("a")
		r.ask("b")
		if r.clock.Advance(time.Second); want == "" {
			r.wantLogged("count milliseconds", 0)
		} else {
			r.wantLogged(want, 1)
		}
	}
}

func TestHelpCoversHooksAndLibraries(t *testing.T) {
	r := newScriptRig(t, ``)
	for topic, want := range map[string]string{
		``:                             "hearth.crypto",
		`'hooks'`:                      "hooks.fetched(req, res)",
		`'req'`:                        "req:wait(f, timeout)",
		`'req:set_header'`:             "replaces a header",
		`'res'`:                        "record.data",
		`'entry'`:                      "entry:refresh()",
		`'M'`:                          "option.default",
		`require('hearth.http')`:       "option max_size",
		`require('hearth.re').compile`: "hearth.re.compile(pattern)",
		`'hearth.redis'`:               "client:call(command, ...)",
		`'hearth.test'`:                "hearth.test.advance(time)",
	} {
		r.want(`tostring(help(`+topic+`)):find('`+want+`', 1, true) ~= nil`, "true")
	}
}
