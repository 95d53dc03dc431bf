package requestlog

// samples holds, by format, lines and what they say. An empty meaning is a line to be ignored. What follows a comma
// in the format's name only tells samples apart.
func samples() map[string][][2]string {
	const query = "|example.com. A|example.com.|192.0.2.1|-1|cacheable"
	const combined = `192.0.2.1 - - [14/Nov/2023:22:13:20 +0000] "GET /a HTTP/1.1" 200 5 "b.example" "c.example" `
	const cloudFront = "2023-11-14\t22:13:20\tFRA2\t5\t192.0.2.1\tGET\td1.cloudfront.net\t/a\t200\t-\tcurl/8\tb=1\t-\tMiss\tid\ta.example\thttps\t90"
	const coreDNS = `192.0.2.1:5353 - 7 "A IN example.com. udp 29 false 512" NOERROR qr,rd,ra 56 0.01s`
	page := func(url string) string { return "2023-11-14T22:13:20Z|" + url + "|" + url + "|192.0.2.1|5|cacheable" }
	return map[string][][2]string{
		"trace": {
			{"# a comment", ""},
			{"0 a 10", "2024-01-01T00:00:00Z|a|a|-|10|cacheable"},
			{" 90.25\t b\t-  ", "2024-01-01T00:01:30.25Z|b|b|-|-1|cacheable"},
			{"1700000000.000000001 c 0", "2023-11-14T22:13:20.000000001Z|c|c|-|0|cacheable"},
			{"- d -", "-|d|d|-|-1|cacheable"},
			{"1 e - 192.0.2.1", "2024-01-01T00:00:01Z|e|e|192.0.2.1|-1|cacheable"},
			{"1 e - host.example", "2024-01-01T00:00:01Z|e|e|fd1d:1e75:6d9c:23d3::1|-1|cacheable"},
			{"1 e - -", "2024-01-01T00:00:01Z|e|e|-|-1|cacheable"},
		},
		"access log": {
			{`192.0.2.1 - - [10/Oct/2020:13:55:36 -0700] "GET /a?b=1 HTTP/1.0" 200 2326`, "2020-10-10T13:55:36-07:00|http://localhost/a?b=1|http://localhost/a?b=1|192.0.2.1|2326|cacheable"},
			{`host.example - bob [1/Aug/1995:00:00:01 +0000] "GET /a" 304 -`, "1995-08-01T00:00:01Z|http://localhost/a|http://localhost/a|fd1d:1e75:6d9c:23d3::1|0|cacheable"},
			{`::1 - - [10/Oct/2020:13:55:36 +0000] "HEAD /a\" b HTTP/2.0" 200 0 "-" "x [1] \"y\""`, `2020-10-10T13:55:36Z|http://localhost/a\" b|http://localhost/a\" b|::1|0|lookup`},
			{`WWW.example.com:443 192.0.2.1 - - [2020-10-10T13:55:36+02:00] "GET / HTTP/1.1" 503 9 "-" "-"`, "2020-10-10T13:55:36+02:00|http://www.example.com/|http://www.example.com/|192.0.2.1|9|unstorable"},
			{`- - - [10/Oct/2020:13:55:36 +0000] "POST http://a.example/x HTTP/1.1" 201 1`, "2020-10-10T13:55:36Z|http://a.example/x|http://a.example/x|-|1|write"},
			{`- - - [10/Oct/2020:13:55:36 +0000] "PUT /x HTTP/1.1" 403 1`, "2020-10-10T13:55:36Z|http://localhost/x|http://localhost/x|-|1|other"},
		},
		"access log, with hosts": {
			{combined + `"A.example" "hearth; hit; ttl=60" 0.000`, page("http://a.example/a")},
			{combined + `"127.0.0.1:8080" "hearth; fwd=uri-miss" 0.002`, page("http://127.0.0.1:8080/a")},
			{combined + `"intranet" "" 0.002`, page("http://intranet/a")},
			{combined + `"-" "hearth; hit" 0.002`, page("http://localhost/a")},
			{combined + `"198.51.100.1"`, page("http://localhost/a")}, // nginx's X-Forwarded-For
			{combined + `"-" a.example:443 0.002`, page("http://a.example/a")},
			{combined + `rt=0.1 host="a.example"`, page("http://a.example/a")},
			{`192.0.2.1, 10.0.0.1 - - [14/Nov/2023:22:13:20 +0000] "GET /a HTTP/1.1" 200 5`, page("http://localhost/a")},
			{"Nov 14 22:13:20 box nginx[7]: " + combined, page("http://localhost/a")},
			{"web-1  | a.example:80 " + combined, page("http://a.example/a")},
			{"2023-11-14T22:13:20.5Z " + combined, page("http://localhost/a")},
			{"2023-11-14T22:13:20.5Z stdout F " + combined, page("http://localhost/a")},
			{"[pod/web-1/nginx] " + combined, page("http://localhost/a")},
			{`192.0.2.1 - Ann Lee [14/Nov/2023:22:13:20 +0000] "GET HTTP://A.example:80/a HTTP/1.1" 200 5`, page("http://a.example/a")},
		},
		"Squid": {
			{"1700000000.000     12 192.0.2.1 TCP_MISS/200 5 GET http://a.example/a - HIER_DIRECT/198.51.100.1 text/html", page("http://a.example/a")},
			{"1700000000.000 0 192.0.2.1 NONE_NONE/000 0 - error:transaction-end-before-headers - HIER_NONE/- -", ""},
			{"1700000000.000 0 192.0.2.9 UDP_MISS/000 40 ICP_QUERY http://a.example/a - HIER_NONE/- -", ""},
			{"1700000000.500 9 ::1 TCP_TUNNEL/200 7 CONNECT a.example:443 - HIER_DIRECT/198.51.100.1 -", "2023-11-14T22:13:20.5Z|a.example:443|a.example:443|::1|7|other"},
			{"1700000000.000 9 ::1 TCP_MISS/200 7 GET http://a.example/? - HIER_DIRECT/198.51.100.1 -", "2023-11-14T22:13:20Z|http://a.example/?|http://a.example/?|::1|7|unstorable"},
		},
		"Caddy": {
			{`{"level":"info","ts":1699999999.5,"logger":"tls","msg":"finished cleaning storage units"}`, ""},
			{`{"level":"info","ts":1700000000.0,"logger":"http.log.access.log0","msg":"handled request","request":{"remote_ip":"10.0.0.1","client_ip":"192.0.2.1","method":"GET","host":"a.example","uri":"/a?b","headers":{"Accept":["*/*"]},"tls":{"resumed":false}},"size":5,"status":200}`, page("https://a.example/a?b")},
			{`{"level":"error","ts":1700000000,"logger":"http.log.error","msg":"dial tcp","request":{"method":"GET","uri":"/a"},"status":502}`, ""},
			{`{"ts":"2023-11-14T22:13:20.000Z","logger":"http.log.access","request":{"remote_addr":"192.0.2.1:5","method":"GET","host":"a.example","uri":"/a"},"size":5,"status":200}`, page("http://a.example/a")},
			{`{"ts":1700000000000.0,"msg":"handled request","request":{"remote_ip":"192.0.2.1","method":"GET","host":"a.example","uri":"/a"},"size":5,"status":200}`, page("http://a.example/a")},
		},
		"W3C, of IIS": {
			{"#Software: Microsoft Internet Information Services 10.0", ""},
			{"#Fields: date time s-ip cs-method cs-uri-stem cs-uri-query s-port c-ip cs(User-Agent) cs-host sc-status sc-bytes", ""},
			{"2023-11-14 22:13:20 10.0.0.1 GET /a b=1 443 192.0.2.1 Mozilla/5.0+(X11) a.example 200 5", page("https://a.example/a?b=1")},
			{"#Date: 2023-11-14 00:00:00", ""},
			{"#Fields: time c-ip cs(User-Agent) cs-method cs-uri sc-status", ""},
			{`22:13:20 192.0.2.1 "curl 8" GET /a 200`, "2023-11-14T22:13:20Z|http://localhost/a|http://localhost/a|192.0.2.1|-1|cacheable"},
		},
		"W3C, of CloudFront": {
			{"#Version: 1.0", ""},
			{"#Fields: " + cloudFrontFields + " cs-bytes", ""},
			{cloudFront, page("https://a.example/a?b=1")},
		},
		"W3C, of CloudFront with no header": {{cloudFront, page("https://a.example/a?b=1")}},
		"BIND": {
			{"14-Nov-2023 22:13:19.000 general: notice: running", ""},
			{"14-Nov-2023 22:13:20.250 queries: info: client @0x7f01 192.0.2.1#5353 (Example.com): query: Example.com IN A +E(0)K (192.0.2.53)", "2023-11-14T22:13:20.25Z" + query},
			{"14-Nov-2023 22:13:20.000 client 192.0.2.1#5353: view inside: query: example.com IN A + (192.0.2.53)", "2023-11-14T22:13:20Z" + query},
			{"2023-11-14T22:13:20.000Z client @0x7f01 192.0.2.1#5353/key k (example.com): query: example.com IN A +S (192.0.2.53)", "2023-11-14T22:13:20Z" + query},
			{"Feb  3 10:00:01 box named[7]: client @0x7f01 192.0.2.1#5353 (example.com): query: example.com IN A + (192.0.2.53)", "2026-02-03T10:00:01Z" + query},
			{"Feb  3 10:00:01 box named[7]: client @0x7f01 192.0.2.1#5353 (example.com): query (cache) 'example.com/A/IN' denied", ""},
			{"queries: client @0x7f01 192.0.2.1#5353 (example.com): query: example.com IN A + (192.0.2.53)", "-" + query},
		},
		"CoreDNS": {
			{".:53", ""},
			{"[INFO] plugin/reload: Running configuration SHA512 = 0f", ""},
			{"CoreDNS-1.11.1", ""},
			{"linux/amd64, go1.20.7, ae2bbc2", ""},
			{"[INFO] " + coreDNS, "-" + query},
			{"[ERROR] plugin/errors: 2 example.com. A: read udp: i/o timeout", ""},
			{"2023-11-14T22:13:20.5Z [INFO] " + coreDNS, "2023-11-14T22:13:20.5Z" + query},
			{"2023-11-14T22:13:20Z stdout F [INFO] " + coreDNS, "2023-11-14T22:13:20Z" + query},
			{"[pod/coredns-1/coredns] 2023-11-14T22:13:20Z [INFO] " + coreDNS, "2023-11-14T22:13:20Z" + query},
			{"[INFO] 2023-11-14T23:13:20+01:00 " + coreDNS, "2023-11-14T23:13:20+01:00" + query},
			{"Feb  3 10:00:01 box coredns[7]: [INFO] " + coreDNS, "2026-02-03T10:00:01Z" + query},
			{`[INFO] [::1]:5353 - 7 "AAAA IN . tcp 17 false 512" NOERROR qr 17 0.01s`, "-|. AAAA|.|::1|-1|cacheable"},
		},
		"AdGuard Home": {
			{`{"T":"2023-11-14T17:13:20.5-05:00","QH":"example.com","QT":"A","QC":"IN","CP":"","IP":"192.0.2.1","Result":{},"Elapsed":9}`, "2023-11-14T17:13:20.5-05:00" + query},
			{`{"T":"2023-11-14T17:13:21-05:00","QH":"ads.example","QT":"A","IP":"192.0.2.1","Result":{"IsFiltered":true,"Reason":3}}`, ""},
		},
		"Zeek": {
			{`#separator \x09`, ""},
			{"#fields\tts\tuid\tid.orig_h\tid.resp_h\tid.resp_p\tquery\tqtype_name\tanswers", ""},
			{"1700000000.250000\tC1\t192.0.2.1\t192.0.2.53\t53\texample.com\tA\tTXT 3 yes", "2023-11-14T22:13:20.25Z" + query},
			{"1700000001.000000\tC2\t192.0.2.1\t192.0.2.53\t53\t-\t-\t-", ""},
			{"1700000001.000000\tC3\t192.0.2.1\t192.0.2.255\t137\tWPAD\tNB\t-", ""},
			{"1700000001.000000\tC4\t192.0.2.1\t224.0.0.251\t5353\tprinter.local\tA\t-", ""},
			{"#close\t2023-11-14-23-00-00", ""},
		},
		"Zeek, as JSON": {
			{`{"ts":1700000000.25,"id.orig_h":"192.0.2.1","id.resp_h":"192.0.2.53","id.resp_p":53,"query":"example.com","qtype_name":"A"}`, "2023-11-14T22:13:20.25Z" + query},
			{`{"ts":"2023-11-14T22:13:21.000000Z","id.orig_h":"192.0.2.1","rcode":2}`, ""},
		},
		"Hearth's DNS log": {
			{`{"time":"2023-11-14T22:13:20.5Z","client":"192.0.2.1","transport":"udp","name":"example.com.","type":"A","rcode":"NOERROR","outcome":"hit","ttl":300,"bytes":56,"ms":0.02}`, "2023-11-14T22:13:20.5Z|example.com. A|example.com.|192.0.2.1|56|cacheable"},
			{`{"time":"2023-11-14T22:13:21Z","client":"","name":"ads.example.","type":"A","outcome":"denied","rule":"policy.blocklist ads.txt"}`, ""},
		},
		"redis-cli MONITOR": {
			{"OK", ""},
			{`1700000000.123456 [0 192.0.2.1:50000] "get" "a"`, `2023-11-14T22:13:20.123456Z|0 GET "a"|a|192.0.2.1|-1|cacheable`},
			{`+1700000001.000000 [3 [::1]:50000] "HGET" "a \"b\" \x41\\" ""`, `2023-11-14T22:13:21Z|3 HGET "a \"b\" \x41\\" ""|a "b" A\|::1|-1|cacheable`},
			{`1700000002.000000 [0 unix:/run/redis.sock] "SET" "a" "1"`, `2023-11-14T22:13:22Z|0 SET "a" "1"|a|-|-1|write`},
			{`1700000002.000000 [0 lua] "GET" "a"`, ""},
			{`1700000003.000000 [0 192.0.2.1:50000] "PING"`, "2023-11-14T22:13:23Z|0 PING ||192.0.2.1|-1|other"},
		},
		"dnsmasq": {
			{"Dec 31 23:59:58 dnsmasq[7]: started, version 2.90 cachesize 150", ""},
			{"Dec 31 23:59:59 dnsmasq[7]: query[A] Example.COM from 192.0.2.1", "2025-12-31T23:59:59Z" + query},
			{"Jan  1 00:00:01 box dnsmasq[7]: 12 192.0.2.1/5353 query[A] example.com from 192.0.2.1", "2026-01-01T00:00:01Z" + query},
			{"Jan  1 00:00:01 dnsmasq[7]: forwarded example.com to 192.0.2.53", ""},
			{"Jan  1 00:00:01 dnsmasq[7]: dnssec-query[DS] com to 192.0.2.53", ""},
			{"Jan  1 00:00:01 dnsmasq-dhcp[7]: DHCPACK(eth0) 192.0.2.9", ""},
			{"2026-01-01T01:00:02.5+01:00 box dnsmasq[7]: query[A] example.com from 192.0.2.1", "2026-01-01T01:00:02.5+01:00" + query},
			{"Thu Jan  1 00:00:03 2026 daemon.info dnsmasq[1]: query[A] example.com from 192.0.2.1", "2026-01-01T00:00:03Z" + query},
			{"dnsmasq: query[type=65] example.com from ::1", "-|example.com. HTTPS|example.com.|::1|-1|cacheable"},
		},
		"Unbound": {
			{"[1700000000] unbound[7:0] notice: init module 0: validator", ""},
			{"[1700000000] unbound[7:0] reply: 192.0.2.1 example.com. A IN NOERROR 0.000000 1 45", "2023-11-14T22:13:20Z" + query},
			{"[1700000001] unbound[7:0] info: 192.0.2.1 example.com. A IN", "2023-11-14T22:13:21Z" + query},
			{"[1700000001] unbound[7:0] info: 192.0.2.1 example.com. A IN NOERROR 0.000000 1 45", ""},
			{"[1700000001] unbound[7:0] info: resolving example.com. A IN", ""},
			{"[1700000001] unbound[7:0] info: 192.0.2.1@53 example.com. always_nxdomain 192.0.2.1@5 example.com. A IN", ""},
			{"Feb 03 10:00:00 unbound[7:0] query: 192.0.2.1 example.com. A IN", "2026-02-03T10:00:00Z" + query},
			{"Feb  3 10:00:01 box unbound: [7:0] info: 192.0.2.1 example.com. A IN", "2026-02-03T10:00:01Z" + query},
			{"Feb  3 10:00:02 box unbound[7]: [1770112802] unbound[7:0] info: 192.0.2.1 example.com. A IN", "2026-02-03T10:00:02Z" + query},
		},
	}
}
