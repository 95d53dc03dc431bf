package dns_test

import (
	"fmt"
	"strings"
	"testing"
	"time"

	"github.com/miekg/dns"

	"github.com/hearthcache/hearth/tests/internal/harness"
)

func TestRulesChangeOnALiveServer(t *testing.T) {
	t.Parallel()
	origin := startExample(t)
	h := start(t, "rule = policy.add(policy.suffix(policy.DENY, { 'Www.Example.com' }))"+forwardAll(origin))
	h.want("www.example.com +edns", "NXDOMAIN EDE15")
	h.wantEval("rule.id .. ' ' .. rule.count .. ' ' .. #policy.rules", "'0 1 2'")
	if listing := h.Eval("policy.rules"); !strings.Contains(listing, "count = 1") {
		t.Errorf("policy.rules shows no count: %s", listing)
	}
	h.Do("rule.suspended = true")
	h.want("www.example.com", "192.0.2.1")
	h.Do("table.insert(policy.rules, 1, { cb = policy.domains(policy.REFUSE, { '\\3www\\7example\\3com' }) })")
	h.want("www.example.com", "REFUSED")
	h.wantEval("tostring(policy.del(policy.rules[1].id)) .. tostring(policy.del(99))", "'truefalse'")
	h.want("www.example.com", "192.0.2.1")
	wantCount(t, origin, "www.example.com", 1)
}

func TestManyChangesInOneCommand(t *testing.T) {
	t.Parallel()
	origin := startExample(t)
	h := start(t, "modules = { 'view', 'hints' }")
	h.Do(`for i = 1, 200 do
		policy.add(policy.suffix(policy.DENY, { 'd' .. i .. '.example.com' }))
		view:addr('127.0.0.0/8', policy.domains(policy.REFUSE, { 'v' .. i .. '.example.com' }))
		hints['h' .. i .. '.example.com'] = '192.0.2.99'
	end
	policy.add(policy.suffix(policy.DENY, { 'www.example.com' })) ` + forwardAll(origin))
	h.want("d200.example.com +edns", "NXDOMAIN EDE15")
	h.want("v200.example.com", "REFUSED")
	h.want("h200.example.com", "192.0.2.99")
	// A query within the command sees the changes before it.
	h.wantEval(`for id = 0, 200 do policy.del(id) end
		return #policy.rules .. ' ' .. require('hearth.dns').query('www.example.com').records[1].data`, "1 192.0.2.1")
}

func TestActions(t *testing.T) {
	t.Parallel()
	origin := startExample(t)
	h := start(t, `
		policy.add(policy.domains(policy.PASS, { 'www.example.com' }))
		policy.add(policy.domains(policy.FLAGS({ 'NO_CACHE', 'NO_0X20' }), { 'other.example.com' }))
		policy.add(policy.domains(policy.QTRACE, { 'other.example.com' }))
		policy.add(policy.domains(policy.TC, { 'a.b.example.com' }))
		policy.add(policy.domains(policy.NO_ANSWER, { 'silent.example.com' }))
		policy.add(policy.domains(policy.ANSWER({ CNAME = { rdata = 'lan.example.com.' } }), { 'short.name' }))
		policy.add(policy.domains(policy.ANSWER({
			[kres.type.A] = { rdata = { kres.str2ip('192.0.2.8') } },
			[kres.type.TXT] = { rdata = kres.parse_rdata({ 'TXT "hello there"' }) },
		}), { 'mail.example.com' }))
		policy.add(policy.suffix(policy.DENY, { 'www.example.com' }))
		modules = { 'rebinding' }`+forwardAll(origin))
	h.want("www.example.com", "192.0.2.1")
	h.want("x.www.example.com", "NXDOMAIN")
	h.want("other.example.com", "192.0.2.2")
	h.want("other.example.com", "192.0.2.2")
	wantCount(t, origin, "other.example.com", 2)
	h.WaitLog("other.example.com.")
	h.want("a.b.example.com", "NOERROR TC")
	h.want("a.b.example.com +tcp", "192.0.2.3")
	h.want("mail.example.com +edns", "192.0.2.8 EDE4")
	h.want("mail.example.com TXT", `"hello there"`)
	h.want("mail.example.com MX", "10 www.example.com.")
	h.want("short.name", "lan.example.com. 10.0.0.1")
	h.want("lan.example.com", "REFUSED")
	h.Do("modules.unload('rebinding') modules.unload('refuse_nord')")
	h.want("lan.example.com +nord", "10.0.0.1")

	conn, err := dns.Dial("tcp", harness.Addr(h.port))
	if err != nil {
		t.Fatal(err)
	}
	defer conn.Close()
	_, _, _ = conn.SetDeadline(time.Now().Add(harness.Patience)), conn.WriteMsg(question("silent.example.com")), conn.WriteMsg(question("www.example.com"))
	if reply, err := conn.ReadMsg(); err != nil || summary(reply) != "192.0.2.1" {
		t.Errorf("the first reply after NO_ANSWER is %v, %v", reply, err)
	}
}

func TestRulesAndActionsWrittenInLua(t *testing.T) {
	t.Parallel()
	origin, second := startExample(t), harness.StartNSD(t, map[string]string{"example.com": "* A 192.0.2.99"})
	h := start(t, fmt.Sprintf(`
		local blocked = policy.suffix(policy.DENY_MSG('no', kres.extended_error.FILTERED), { 'ads.example.com' })
		policy.add(function(req, qry)
			local name = kres.dname2str(qry.sname)
			if qry.stype == kres.type.AAAA then return policy.REFUSE end
			if name == 'broken.example.com.' then return qry.nothing end
			if name == 'keep.example.com.' then kept = req end
			if name == 'other.example.com.' then req:set_extended_error(0) end
			if tostring(req.qsource.addr):find('127.0.0.2#', 1, true) then return policy.STUB('%s') end
			return blocked(req, qry)
		end)
		policy.add(policy.domains(function(state, req)
			local qry, answer = req:current(), req:ensure_answer()
			answer:rcode(kres.rcode.NOERROR)
			answer:begin(kres.section.ANSWER)
			answer:put(qry.sname, 7, answer:qclass(), kres.type.A, req.qsource.addr:ip())
			return kres.DONE
		end, { todname('whoami') }))
		policy.add(policy.domains(function(state, req) return policy.DROP(state, req) end, { todname('drop') }))
		policy.add(policy.all(function(state, req) chained = (chained or 0) + 1 end))`, second.Target)+forwardAll(origin))
	h.want("www.example.com AAAA", "REFUSED")
	h.want("x.ads.example.com +edns", "NXDOMAIN EDE17")
	h.want("whoami from=127.0.0.3", "127.0.0.3")
	h.want("drop +edns", "SERVFAIL EDE18")
	for range 25 {
		h.want("broken.example.com", "SERVFAIL")
	}
	h.WaitLog("config.lua:7: qry.nothing is not supported")
	for range 2 {
		h.want("www.example.com", "192.0.2.1")
		h.want("www.example.com from=127.0.0.2", "192.0.2.99")
	}
	h.wantEval("chained", "2")
	wantCount(t, second, "www.example.com", 1)
	h.want("other.example.com", "192.0.2.2")
	h.want("keep.example.com", "NXDOMAIN")
	if reply := h.Eval("kept:current()"); !strings.Contains(reply, "this request has ended") {
		t.Error(reply)
	}
}

func TestViewsAndServedClients(t *testing.T) {
	t.Parallel()
	origin, inside := startExample(t), harness.StartNSD(t, map[string]string{"example.com": "www A 10.0.0.9"})
	h := start(t, fmt.Sprintf(`
		modules = { 'view' }
		net.dns_clients = { '127.0.0.1' }
		view:addr('127.0.0.2/31', policy.all(policy.FORWARD('%s')))
		view:addr('127.0.0.4', policy.all(policy.PASS))
		view:addr('127.0.0.1', policy.domains(policy.DROP, { 'lan.example.com' }), true)
		policy.add(view.rule_src(policy.FLAGS('NO_CACHE'), '127.0.0.2'))
		policy.add(policy.suffix(policy.DENY, { 'other.example.com' }))`, inside.Target)+forwardAll(origin))
	for range 2 {
		h.want("www.example.com", "192.0.2.1")
		h.want("www.example.com from=127.0.0.3 +tcp", "10.0.0.9")
		h.want("www.example.com from=127.0.0.4", "192.0.2.1")
		h.want("other.example.com from=127.0.0.4", "NXDOMAIN")
		h.want("www.example.com from=127.0.0.5", "REFUSED")
	}
	wantCount(t, origin, "www.example.com", 1)
	wantCount(t, inside, "www.example.com", 1)
	h.want("www.example.com from=127.0.0.2", "10.0.0.9")
	wantCount(t, inside, "www.example.com", 2)
	h.want("lan.example.com", "SERVFAIL")
	h.Do("modules.unload('view')")
	h.want("www.example.com from=127.0.0.3", "REFUSED")
}

func TestCNAMEBetweenForwardedZones(t *testing.T) {
	t.Parallel()
	origin, corp := startExample(t), harness.StartNSD(t, map[string]string{"corp": "out CNAME alias.example.com.\nnas CNAME nas.lan."})
	h := start(t, fmt.Sprintf(`modules = { 'hints' } hints['nas.lan'] = '10.0.0.7'
		policy.add(policy.suffix(policy.STUB('%s'), { todname('corp') }))`, corp.Target)+forwardAll(origin))
	for range 2 {
		h.want("out.corp", "alias.example.com. www.example.com. 192.0.2.1")
		h.want("nas.corp", "nas.lan. 10.0.0.7")
	}
	if got := fmt.Sprint(corp.Queries(), origin.Queries()); got != "[{out.corp. A udp} {nas.corp. A udp}] [{alias.example.com. A udp}]" {
		t.Errorf("the origins were asked %s", got)
	}
}

func TestHintsAndRPZFiles(t *testing.T) {
	t.Parallel()
	origin := startExample(t)
	h := start(t, "modules = { hints = 'hosts' } policy.add(policy.rpz(policy.DENY, 'lists/block.rpz', true))"+forwardAll(origin),
		harness.File("hosts", "192.0.2.70 NAS.lan\r\nnonsense\r\n"), harness.File("lists/block.rpz", "www.example.com CNAME .\n"))
	h.WaitLog("hosts:2: ")
	h.want("nas.lan", "192.0.2.70")
	h.want("70.2.0.192.in-addr.arpa PTR", "nas.lan.")
	h.wantEval("hints.set('other.example.com 2001:db8::7').result", "true")
	h.wantEval("hints.get('Other.example.com')[1] .. hints['nas.lan'][1] .. hints.ttl(9).ttl", "'2001:db8::7192.0.2.709'")
	if ttl := h.want("other.example.com AAAA", "2001:db8::7").Answer[0].Header().Ttl; ttl != 9 {
		t.Errorf("the TTL is %d", ttl)
	}
	h.want("other.example.com", "NOERROR")
	h.wantEval("tostring(hints.del('other.example.com').result) .. tostring(hints.del('other.example.com').result)", "'truefalse'")
	h.want("other.example.com", "192.0.2.2")

	h.want("www.example.com", "NXDOMAIN")
	h.WriteFile("lists/block.rpz", "other.example.com CNAME .\n")
	h.await("other.example.com", "NXDOMAIN")
	h.want("www.example.com", "192.0.2.1")
}

func TestHooksAnswerDenyAndVary(t *testing.T) {
	t.Parallel()
	origin := startExample(t)
	h := start(t, "modules = { 'm' }"+forwardAll(origin), harness.File("modules/m.lua", `
		local M = { hooks = {}, deadline = 10000 }
		function M.hooks.request(req)
			if req.name == 'a.hook.' then req:answer({ '192.0.2.5', '2001:db8::5', 'MX 10 mail.example.' }, 42) end
			if req.name == 'b.hook.' then req:answer({ rcode = 'NXDOMAIN' }) end
			if req.name == 'c.hook.' then req:answer({ records = { 'c.hook. 9 IN CNAME other.example.com.' } }) end
			if req.name == 'd.hook.' then req:deny() end
			if req.name == 'www.example.com.' then req:vary(req.client) end
		end
		function M.hooks.store(req, entry) entry.ttl = 5000 end
		function M.hooks.finish(req) M.last = table.concat({ req.qtype, req.transport, req.rcode, req.outcome }, ' ') end
		return M`))
	if ttl := h.want("a.hook AAAA", "2001:db8::5").Answer[0].Header().Ttl; ttl != 42 {
		t.Errorf("the TTL is %d", ttl)
	}
	h.want("a.hook MX", "10 mail.example.")
	h.want("a.hook TXT", "NOERROR")
	h.want("b.hook", "NXDOMAIN")
	h.want("c.hook", "other.example.com. 192.0.2.2")
	h.want("d.hook +tcp", "REFUSED")
	h.wantEval("m.last", "'A tcp REFUSED denied'")
	for _, client := range []string{"127.0.0.1", "127.0.0.2", "127.0.0.1"} {
		if ttl := h.want("www.example.com from="+client, "192.0.2.1").Answer[0].Header().Ttl; ttl < 4900 {
			t.Errorf("the TTL is %d", ttl)
		}
	}
	wantCount(t, origin, "www.example.com", 2)
}

func TestKnotLayersAndResolve(t *testing.T) {
	t.Parallel()
	origin := startExample(t)
	h := start(t, "modules = { 'watch > validate' } policy.add(policy.domains(policy.DENY, { 'denied' }))"+forwardAll(origin), harness.File("kres_modules/watch.lua", `
		local kres = require('kres')
		local M = { seen = {}, deadline = 10000 }
		M.layer = {
			begin = function(state, req)
				if state == kres.DONE then return state end
				if req:current().stype == kres.type.MX then return policy.REFUSE(state, req) end
				if req:current().sname == todname('fail') then return kres.FAIL end
				return state
			end,
			finish = function(state, req, pkt)
				table.insert(M.seen, kres.dname2str(pkt:qname()) .. kres.tostring.rcode[pkt:rcode()] .. (req:current().flags.CACHED and '!' or ''))
				local first = pkt:section(kres.section.ANSWER)[1]
				if first and first.rdata == kres.str2ip('10.0.0.1') then return policy.DENY(state, req) end
			end,
			consume = function(state) return state end,
		}
		return M`))
	h.WaitLog("layer.consume is never called")
	h.want("www.example.com", "192.0.2.1")
	h.want("www.example.com", "192.0.2.1")
	h.want("mail.example.com MX", "REFUSED")
	h.want("fail", "SERVFAIL")
	h.want("denied", "NXDOMAIN")
	h.want("lan.example.com", "NXDOMAIN")
	h.wantEval("table.concat(watch.seen, ' ')",
		"'www.example.com.NOERROR www.example.com.NOERROR! mail.example.com.REFUSED fail.SERVFAIL denied.NXDOMAIN lan.example.com.NOERROR'")

	h.wantEval("resolve('other.example.com', kres.type.A, kres.class.IN, {}, function(pkt) got = pkt:ancount() .. tostring(pkt) end)", "true")
	harness.Eventually(t, "resolve finishes", func() bool { return strings.Contains(h.Eval("got"), "192.0.2.2") })
	h.want("other.example.com", "192.0.2.2")
	wantCount(t, origin, "other.example.com", 1)
	h.Do("resolve({ name = 'other.example.com', options = 'NO_CACHE' })")
	h.WaitStat("request.internal", 2)
	wantCount(t, origin, "other.example.com", 2)
}

func TestServeStale(t *testing.T) {
	t.Parallel()
	origin := startExample(t)
	h := start(t, "modules = { 'serve_stale < cache' } serve_stale.timeout = 50 cache.min_ttl(0)"+forwardAll(origin))
	h.want("brief.example.com", "192.0.2.4")
	origin.Hold()
	h.await("brief.example.com +edns", "192.0.2.4 EDE3")
	origin.Release()
	h.await("brief.example.com +edns", "192.0.2.4")
}
