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
			if !slices.Equal(got, want) || summary.Format != strings.Split(format, ",")[0] || summary.Unreadable > 0 || summary.Ignored != len(lines)-len(want) {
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
		`- - - [99/Oct/2020:13:55:36 +0000] "GET /" 200 1`:                "cannot read the time",
		`- - - [10/Oct/2020:13:55:36 +0000] "\x16\x03\x01" 400 1`:         "not a method and a target",
		`- - - [10/Oct/2020:13:55:36 +0000] "GET / HTTP/1.1"`:             "the status",
		`1700000000.1 [0 192.0.2.1:5] "GET" "a`:                           "no closing quote",
		"Jan  1 00:00:01 dnsmasq[7]: query[A] example.com":                "no client",
		`{"T":"2026-01-01T00:00:00Z","QH":"a`:                             "the JSON is not valid",
		`{"T":"yesterday","QH":"a","QT":"A"}`:                             `cannot read the time "yesterday"`,
		`{"T":1700000000,"QH":5,"QT":"A"}`:                                "QH cannot be the JSON number",
		`{"message":"hello"}`:                                             "not in any known format",
		"1700000000.1 5 192.0.2.1 TCP_MISS/200 big GET http://a.example/": `the size "big"`,
		"client 192.0.2.1#53 (a): query: a IN":                            "not a name, a class and a type",
		`[INFO] 192.0.2.1:53 - 7 “A IN a. udp 29 false 512”`:              "default format",
		`[INFO] 192.0.2.1 - 7 "A IN a. udp 29 false 512"`:                 "default format",
		`[INFO] 192.0.2.1:53 - 7 "A IN`:                                   "not a type, a class",
		"[1700000001] unbound[7:0] query: 192.0.2.1 example.com.":         "not a client, a name",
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

func TestSkippedLinesAreCountedApartFromComments(t *testing.T) {
	const tag = "Jan  1 00:00:01 dnsmasq[7]: "
	_, summary := read(t, "# a comment\n\n"+tag+"query[A] a from 192.0.2.1\n"+tag+"cached a is 192.0.2.2\n"+tag+"qeury[A] b from 192.0.2.1\n")
	if summary.Ignored != 4 || summary.Skipped != 2 || summary.FirstSkipped != 4 {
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
		var log string
		for _, line := range lines {
			log += line[0] + "\n"
			f.Add(line[0])
			f.Add(log)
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
