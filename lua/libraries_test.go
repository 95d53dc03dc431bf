package lua

import (
	"strings"
	"testing"

	"github.com/hearthcache/hearth/engine"
)

const requireAll = `for _, name in ipairs{ 'crypto', 'encoding', 're', 'ip', 'metrics' } do _G[name] = require('hearth.' .. name) end hex = encoding.hex.encode `

// The digests are those of RFC 1321, FIPS 180 and RFC 4231.
func TestPureLibraries(t *testing.T) {
	r := newScriptRig(t, requireAll)
	for source, want := range map[string]string{
		`hex(crypto.md5('abc'))`:    `"900150983cd24fb0d6963f7d28e17f72"`,
		`hex(crypto.sha1('abc'))`:   `"a9993e364706816aba3e25717850c26c9cd0d89d"`,
		`hex(crypto.sha256('abc'))`: `"ba7816bf8f01cfea414140de5dae2223b00361a396177a9cb410ff61f20015ad"`,
		`hex(crypto.hmac('SHA-256', 'Jefe', 'what do ya want for nothing?'))`:                      `"5bdcc146bf60754e6a042426089575c75a003f089d2739839dec58b964ec3843"`,
		`crypto.equal('a', 'a'), crypto.equal('a', 'ab'), crypto.equal(nil, nil)`:                  `[true,false,false]`,
		`#crypto.random(16), crypto.random(16) == crypto.random(16)`:                               `[16,false]`,
		`encoding.base64.encode('\251\255'), encoding.base64url.encode('\251\255')`:                `["+/8=","-_8"]`,
		`encoding.base64.decode('YQ=='), encoding.base64.decode('YQ'), encoding.hex.decode('4A')`:  `["a","a","J"]`,
		`(encoding.base64url.decode('+')), (encoding.hex.decode('4')), (encoding.url.decode('%'))`: `[null,null,null]`,
		`encoding.url.encode('a b/é&~'), encoding.url.decode('a+b%2F')`:                            `["a%20b%2F%C3%A9%26~","a b/"]`,

		`re.match('id=12', [[(\w+)=(\d+)(x)?]])`:                                               `["id","12",false]`,
		`re.match('abc', 'b.'), re.match('abc', 'x'), re.find('abc', 'bc')`:                    `["bc",null,2,3]`,
		`re.compile('(?i)(?P<w>[a-z]+)'):gsub('aB 1 c', '<${w}>')`:                             `["<aB> 1 <c>",2]`,
		`(re.gsub('1 2', [[\d]], function(n) return n == '1' and n + 5 end))`:                  `"6 2"`,
		`re.split('a, b,c', ', ?'), re.escape('a.b')`:                                          `[["a","b","c"],"a\\.b"]`,
		`local s = '' for k, v in re.gmatch('a1b2', '(.)(.)') do s = s .. v .. k end return s`: `"1a2b"`,

		`s = ip.set{ '10.0.0.0/8', '10.1.2.3/16', '::ffff:192.0.2.0/120', '2001:db8::1' } return s:count(), s:find('10.1.0.1'), s:find('10.2.0.1')`:  `[4,"10.1.0.0/16","10.0.0.0/8"]`,
		`s = ip.set('192.0.2.0/24') s:add('::/0') return s:contains('::ffff:192.0.2.9'), s:contains('192.0.3.1'), s:contains('::1'), s:contains('')`: `[true,false,true,false]`,
		`ip.parse('1.2.3'), ip.subnet('192.0.2.9'), ip.subnet('2001:db8:1::1', 24, 32), ip.parse('2001:DB8:0::1')`:                                   `[null,"192.0.2.0/24","2001:db8::/32","2001:db8::1",6]`,
	} {
		r.want(source, want)
	}
	for source, want := range map[string]string{
		`crypto.sha256(nil)`:               "string expected",
		`crypto.hmac('key', 'sha256', '')`: "comes first",
		`crypto.random(-1)`:                "the count must be",
		`re.compile('(?<=a)b')`:            "error parsing regexp",
		`re.compile('a').match('a')`:       "with a colon",
		`ip.set{ '10.0.0.0/33' }`:          "'10.0.0.0/33' is not an address or a subnet",
		`require('hearth.htp')`:            "did you mean 'hearth.http'?",
		`require('hearth.test')`:           "only under 'hearth test",
	} {
		r.wantError(source, want)
	}
}

func TestVerifyingOneTokenAfterAnother(t *testing.T) {
	r := newScriptRig(t, requireAll+`
		function token(algorithm, claims)
			local text = encoding.base64url.encode(tojson{ alg = 'HS' .. algorithm }) .. '.' .. encoding.base64url.encode(tojson(claims))
			return text .. '.' .. encoding.base64url.encode(crypto.hmac('sha' .. algorithm, 'key', text))
		end`)
	for range 2 {
		r.want(`crypto.jwt_verify(token(256, { sub = 'a', roles = { 'x' } }), 'key')`, `{"roles":["x"],"sub":"a"}`)
		r.want(`crypto.jwt_verify(token(256, { sub = 'a' }), 'other')`, `[null,"the token's signature is wrong"]`)
		r.want(`crypto.jwt_verify(token(512, { iss = 'me' }), { kty = 'oct', k = 'a2V5' }, { issuer = 'me' })`, `{"iss":"me"}`)
		r.want(`crypto.jwt_verify(token(512, { iss = 'me' }), 'key', { issuer = 'you' })`, `[null,"the token is from another issuer"]`)
		r.want(`crypto.jwt_verify(token(512, {}), 'key', { algorithms = 'HS256' })`, `[null,"the token's algorithm is not allowed"]`)
		r.wantError(`crypto.jwt_verify(token(256, {}), 'key', { audiense = 'x' })`, "did you mean 'audience'?")
	}
}

func TestUsersFileWinsOverALibrary(t *testing.T) {
	r := newScriptRig(t, ``)
	r.write("hearth/ip.lua", `return 'mine'`)
	r.want(`require('hearth.ip')`, `"mine"`)
}

func TestMetricsOfScripts(t *testing.T) {
	const config = requireAll + `
		logins = metrics.counter('m.logins', { labels = { 'user', 'result' } })
		depth, sizes = metrics.gauge('m.depth'), metrics.histogram('m.sizes', { buckets = { 1, 10 } })
		logins:inc('a"b', 'ok')`
	r := newScriptRig(t, config)
	r.do(`logins:add(2, { result = 'ok', user = 'a"b' }) depth:set(5) depth:add(-7) for _, n in ipairs{ 1, 2, 50 } do sizes:observe(n) end`)
	r.write("bad.lua", config+" error('x')")
	if r.host.Load(Source{Path: r.dir + "/bad.lua"}) == nil || r.host.Reload() != nil {
		t.Fatal("the bad config loads, or the good one does not")
	}
	r.want(`stats.list('m.')`, `{"m.depth":-2,"m.logins{user=\"a\\\"b\",result=\"ok\"}":4}`)
	sizes := r.engine.Metrics().Samples("m.sizes")[0]
	if sizes.Value != 3 || sizes.Sum != 53 || sizes.Buckets[0] != (engine.Bucket{UpTo: 1, Count: 1}) || sizes.Buckets[1].Count != 2 {
		t.Errorf("the histogram is %+v", sizes)
	}
	r.do(`for i = 1, 1500 do logins:inc(i, 'ok') end`)
	r.want(`stats['m.logins{user="other",result="other"}']`, "501")
	for source, want := range map[string]string{
		`logins:inc('a')`:                                "a value for each of its labels",
		`logins:inc{ usr = 'a' }`:                        "has no label 'usr'",
		`logins:add(-1, 'a', 'b')`:                       "cannot go down",
		`depth:set(0/0)`:                                 "finite number",
		`metrics.gauge('m.logins')`:                      "another kind",
		`metrics.counter('lua_hook_errors_total')`:       "is taken",
		`metrics.counter('a b')`:                         "a name is",
		`metrics.counter('x', { labels = { 'le' } })`:    "cannot name a label",
		`metrics.histogram('x', { buckets = { 2, 1 } })`: "ascending",
	} {
		r.wantError(source, want)
	}
	r.write("config.lua", strings.Replace(config, "gauge('m.depth')", "counter('m.depth')", 1))
	r.do(`reload()`)
	r.want(`stats['m.depth']`, "0")
}

// BenchmarkJWT verifies an HS256 token in a hook, with all that a request pays for that.
func BenchmarkJWT(b *testing.B) {
	r := newScriptRig(b, requireAll+`modules = { 'm' }`, "m", `
		local encode = encoding.base64url.encode
		local text = encode('{"alg":"HS256","typ":"JWT"}') .. '.' .. encode('{"sub":"alice","iss":"https://id.example","aud":"site","iat":1700000000,"exp":4000000000}')
		local token = text .. '.' .. encode(crypto.hmac('sha256', 'secret', text))
		function M.hooks.request(req) if not crypto.jwt_verify(token, 'secret', { algorithms = 'HS256' }) then req:deny() end end`)
	r.wantOutcomes("a", "miss", "hit")
	b.ReportAllocs()
	for b.Loop() {
		r.ask("a")
	}
}
