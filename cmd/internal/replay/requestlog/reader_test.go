package requestlog

import (
	"bytes"
	"compress/gzip"
	"fmt"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/hearthcache/hearth/protocols/resp"
)

func testReader() Reader {
	return Reader{Classify: resp.Classifier(), Today: time.Date(2026, time.March, 10, 0, 0, 0, 0, time.UTC)}
}

// read returns each request as "time|key|name|client|size|use".
func read(t *testing.T, log string) (requests []string, summary Summary) {
	t.Helper()
	summary, err := testReader().Read(strings.NewReader(log), func(_ Format, r Request) error {
		at, client := "-", "-"
		if !r.Time.IsZero() {
			at = r.Time.Format(time.RFC3339Nano)
		}
		if r.Client.IsValid() {
			client = r.Client.String()
		}
		use := [...]string{"cacheable", "lookup", "unstorable", "write", "other"}[r.Use]
		requests = append(requests, fmt.Sprintf("%s|%s|%s|%s|%d|%s", at, r.Key, r.Name, client, r.Size, use))
		return nil
	})
	if err != nil {
		t.Fatal(err)
	}
	return requests, summary
}

// samples holds, by format, lines and what they say. An empty meaning is a line to be ignored.
func samples() map[string][][2]string {
	const query = "|example.com. A|example.com.|192.0.2.1|-1|cacheable"
	return map[string][][2]string{
		"trace": {
			{"# a comment", ""},
			{"0 a 10", "2024-01-01T00:00:00Z|a|a|-|10|cacheable"},
			{" 90.25\t b\t-  ", "2024-01-01T00:01:30.25Z|b|b|-|-1|cacheable"},
			{"1700000000.000000001 c 0", "2023-11-14T22:13:20.000000001Z|c|c|-|0|cacheable"},
			{"- d -", "-|d|d|-|-1|cacheable"},
		},
		"access log": {
			{`192.0.2.1 - - [10/Oct/2020:13:55:36 -0700] "GET /a?b=1 HTTP/1.0" 200 2326`, "2020-10-10T13:55:36-07:00|http://localhost/a?b=1|http://localhost/a?b=1|192.0.2.1|2326|cacheable"},
			{`host.example - bob [1/Aug/1995:00:00:01 +0000] "GET /a" 304 -`, "1995-08-01T00:00:01Z|http://localhost/a|http://localhost/a|-|0|cacheable"},
			{`::1 - - [10/Oct/2020:13:55:36 +0000] "HEAD /a\" b HTTP/2.0" 200 0 "-" "x [1] \"y\""`, `2020-10-10T13:55:36Z|http://localhost/a\" b|http://localhost/a\" b|::1|0|lookup`},
			{`WWW.example.com:443 192.0.2.1 - - [2020-10-10T13:55:36+02:00] "GET / HTTP/1.1" 503 9 "-" "-"`, "2020-10-10T13:55:36+02:00|http://www.example.com/|http://www.example.com/|192.0.2.1|9|unstorable"},
			{`- - - [10/Oct/2020:13:55:36 +0000] "POST http://a.example/x HTTP/1.1" 201 1`, "2020-10-10T13:55:36Z|http://a.example/x|http://a.example/x|-|1|write"},
			{`- - - [10/Oct/2020:13:55:36 +0000] "PUT /x HTTP/1.1" 403 1`, "2020-10-10T13:55:36Z|http://localhost/x|http://localhost/x|-|1|other"},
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

func zipped(text string) string {
	var buffer bytes.Buffer
	writer := gzip.NewWriter(&buffer)
	_, _ = writer.Write([]byte(text))
	_ = writer.Close()
	return buffer.String()
}

func TestFormats(t *testing.T) {
	for format, lines := range samples() {
		var log string
		var want []string
		for _, line := range lines {
			if log += line[0] + "\n"; line[1] != "" {
				want = append(want, line[1])
			}
		}
		var wide strings.Builder
		for _, b := range []byte(log) {
			wide.Write([]byte{b, 0})
		}
		for form, text := range map[string]string{
			"plain": log, "gzip": zipped(log), "two gzip members": zipped(log[:20]) + zipped(log[20:]), "UTF-16": "\xff\xfe" + wide.String(),
			"Windows": "\xef\xbb\xbf" + strings.ReplaceAll(log, "\n", "\r\n"), "no last line end": strings.TrimSpace(log),
		} {
			got, summary := read(t, text)
			if !slices.Equal(got, want) || summary.Format != format || summary.Unreadable > 0 || summary.Ignored != len(lines)-len(want) {
				t.Errorf("%s, %s: %+v\n got %s\nwant %s", format, form, summary, strings.Join(got, "\n     "), strings.Join(want, "\n     "))
			}
		}
	}
}

func TestUnreadableLinesAreCountedAndNamed(t *testing.T) {
	for line, cause := range map[string]string{
		"time key size":     "not in any known format",
		"1 a 12kB":          `the size "12kB" is not a number`,
		"1700000000000 a 1": "times are in seconds",
		`- - - [99/Oct/2020:13:55:36 +0000] "GET /" 200 1`:        "cannot read the time",
		`- - - [10/Oct/2020:13:55:36 +0000] "\x16\x03\x01" 400 1`: "not a method and a target",
		`- - - [10/Oct/2020:13:55:36 +0000] "GET / HTTP/1.1"`:     "the status",
		`1700000000.1 [0 192.0.2.1:5] "GET" "a`:                   "no closing quote",
		"Jan  1 00:00:01 dnsmasq[7]: query[A] example.com":        "no client",
		"[1700000001] unbound[7:0] query: 192.0.2.1 example.com.": "not a client, a name",
	} {
		got, summary := read(t, "\n"+line+"\n1 a 1\n")
		if len(got) != 1 || summary.Unreadable != 1 || summary.Examples[0].Number != 2 || !strings.Contains(summary.Examples[0].Cause, cause) {
			t.Errorf("%s: %+v", line, summary)
		}
	}
	if _, summary := read(t, "1 a 1\n"+strings.Repeat("junk\n", 100)); summary.Unreadable != 100 || len(summary.Examples) != maxExamples {
		t.Errorf("%+v", summary)
	}
}

func TestHugeLineEndsNothing(t *testing.T) {
	const head = `1700000000.0 [0 192.0.2.1:5] `
	got, summary := read(t, head+`"SET" "a" "`+strings.Repeat("x", 3<<20)+"\"\n"+strings.Repeat("y", 3<<20)+"\n"+head+`"GET" "a"`)
	if len(got) != 2 || !strings.HasSuffix(got[0], "|write") || summary.Unreadable != 1 || len(summary.Examples[0].Text) > 2*maxExcerpt {
		t.Errorf("%d requests, %+v", len(got), summary)
	}
}

func TestBadCompressionIsAnError(t *testing.T) {
	whole := zipped(strings.Repeat("1 a 1\n", 1000))
	for text, cause := range map[string]string{whole[:len(whole)-6]: "cut short", whole[:5]: "cut short", "\xfd7zXZ\x00": "xzcat"} {
		_, err := testReader().Read(strings.NewReader(text), func(Format, Request) error { return nil })
		if err == nil || !strings.Contains(err.Error(), cause) {
			t.Errorf("got %v, want %s", err, cause)
		}
	}
}

func FuzzRead(f *testing.F) {
	for _, lines := range samples() {
		for _, line := range lines {
			f.Add(line[0])
		}
	}
	reader := testReader()
	f.Fuzz(func(t *testing.T, log string) {
		summary, err := reader.Read(strings.NewReader(log), func(_ Format, r Request) error {
			if r.Key == "" || r.Size < UnknownSize || !r.Time.IsZero() && (r.Time.Unix() < smallTimes || r.Time.Unix() >= lastTime) {
				t.Errorf("read %+v", r)
			}
			return nil
		})
		if err == nil && summary.Requests+summary.Ignored+summary.Unreadable != summary.Lines {
			t.Errorf("lines were lost: %+v", summary)
		}
	})
}
