package lua

import (
	"path/filepath"
	"strings"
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
		`a = { default = 0, min = 1, help = '' }`:           "options.a: the default must be a number of at least 1",
		`a = { hlep = '' }, b = { help = '' }`:              "did you mean 'help'?",
		`a = { default = 'x', max = '3', help = '' }`:       "min and max need the type",
		`a = { help = '', type = 'colour' }`:                "type must be one of",
		`fail = { default = 1, help = '' }`:                 "has a field of that name",
		`a = { required = true, help = '' }`:                "[m] a is required",
		`a = { default = 1, min = -5, max = 0, help = '' }`: "at most 0",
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
	r.writeModule("keyed", `M.options = { key = { required = true, secret = true } } function M.init() return M.key end`)
	r.wantError(`modules = { keyed = { key = '' } }`, "cannot be empty")
}

func TestOptionsOfAModulesOwnAreLeftAlone(t *testing.T) {
	const bare, helped = `M.options = { x = { default = 5 } } `, `M.options = { x = { default = 5, help = 'An x.' } } `
	const config = `function M.config(given) M.given = given return 'mine' end `
	for body, x := range map[string]string{
		bare:          "null",
		bare + config: "null",
		bare + config + `function M.hooks.request() return M.x end`:               "null",
		bare + `function M.hooks.request() return M.x or M.options.x.default end`: "null",
		bare + `M.x = 'own'`:   `"own"`,
		helped + `M.x = 'own'`: `"own"`,
		helped + `function M.config(given) M.given = given for _ in pairs(M.options) do end return 'mine' end`: "null",
		helped + config + `local x = M.options.x function M.hooks.request() return x.default end`:              "null",
		helped + config + `function M:get(name) return self.options[name].default end`:                         "null",
		helped + config + `M.options.x.type = 'int'`:                                                           "null",
		helped + `function M.init() event.after('1h', function() return M.options end) end`:                    "null",
	} {
		t.Run(body, func(t *testing.T) {
			r := newScriptRig(t, `modules = { m = { x = 'text', y = 1 } } m.other = 2`, "m", body)
			r.want(`m.x`, x)
			r.want(`{ m.options.x.default, m.other, getmetatable(m) == nil }`, "[5,2,true]")
			if strings.Contains(body, "M.config") {
				r.want(`{ m.given.x, m.given.y, m.config() }`, `["text",1,"mine"]`)
			} else {
				r.want(`m.config`, "null")
			}
		})
	}
	r := newScriptRig(t, `modules = { bare = { x = 6 }, helped = { x = 7 } }`,
		"bare", bare+`function M.hooks.request(req) return M.x, req.ctx.options end`, "helped", helped+config)
	r.want(`{ bare.x, helped.x, helped.config() }`, `[6,7,"mine"]`)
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
	r.do(`function walk(each) local seen, name = {}, next(_G)
		while name do assert(not seen[name], name) seen[name] = true each(name) name = next(_G, name) end
		return seen end`)
	r.want(`{ walk(type).m, walk(type).policy, walk(type).cache == nil, select(2, pairs(_G)) == _G }`, "[true,true,true,true]")
	r.want(`walk(function(name) if name == 'policy' then policy = 1 end end).m`, "true")
	r.do(`modules.load('hints') rawset(_G, 'hints', nil) assert(hints == nil)`)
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
