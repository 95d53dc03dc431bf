package http

import (
	"fmt"
	"io"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/klauspost/compress/gzip"

	"github.com/hearthcache/hearth/engine"
	"github.com/hearthcache/hearth/protocols/http/internal/coding"
	"github.com/hearthcache/hearth/protocols/http/remap"
)

func table(pairs ...any) engine.Value {
	var fields []engine.Field
	for pair := range slices.Chunk(pairs, 2) {
		value := engine.Bool(false)
		if text, isText := pair[1].(string); isText {
			value = engine.Text(text)
		}
		fields = append(fields, setting(pair[0].(string), value))
	}
	return engine.Record(fields...)
}

func TestIgnoreQuery(t *testing.T) {
	onEachPath(t, func(t *testing.T, r *rig) {
		r.configure(setting("ignore_query", engine.Texts("utm_*", "id")))
		r.get("/a?utm_source=x&ids=1&%69d=2&b")
		expect(t, "target", r.lastAsked().RequestURI, "/a?ids=1&b")
		r.get("/a?ids=1&b")
		r.get("/b?id")
		r.get("/b")
		r.expectAsked(2)
		r.do("PURGE", "/b?utm_x=1").hasStatus(200)
	})
}

func TestHeaderSettings(t *testing.T) {
	onEachPath(t, func(t *testing.T, r *rig) {
		r.answer(200, "body", "Last-Modified: "+r.date(-time.Hour), "X-Powered-By: PHP", "X-Frame-Options: a")
		r.configure(setting("request_headers", table("x-env", "edge", "Cookie", false, "Host", "app.test")),
			setting("response_headers", table("X-Powered-By", false, "X-Frame-Options", "DENY")))
		for range 2 {
			r.get("/", "X-Env: forged", "X_Env: forged", "Cookie: a=1").is(200, "body").has("X-Powered-By:", "X-Frame-Options: DENY")
		}
		expectFields(t, r.lastAsked().Header, "X-Env: edge", "X_Env:", "Cookie:")
		expect(t, "Host", r.lastAsked().Host, "app.test")
		r.configure(setting("response_headers", table()))
		r.get("/").has("X-Powered-By: PHP")
		r.expectAsked(1)
		r.configure(setting("request_headers", table("X-Env", "other")))
		r.get("/")
		r.expectAsked(2)
	})
}

func TestBadSettings(t *testing.T) {
	t.Parallel()
	rule, _ := remap.NewRule("map", "/", "http://127.0.0.1:1/")
	for want, change := range map[string]engine.Field{
		"line break":        setting("response_headers", table("X", "a\r\nY: b")),
		"cannot be changed": setting("request_headers", table("content-length", "1")),
		"given twice":       setting("request_headers", table("x", "1", "X", "2")),
		"a Host must be":    setting("request_headers", table("Host", false)),
		"not one name":      setting("bypass_cookies", engine.Text("a, b")),
		"followed by *":     setting("ignore_query", engine.Text("*_id")),
		"must start with /": setting("health_check", table("path", "up")),
		"needs a path":      setting("health_check", table("interval", "5s")),
	} {
		settings, err := Options().Apply(Options().Defaults(), []engine.Field{change})
		if err == nil {
			_, err = Prepare(settings, []*remap.Rule{rule})
		}
		if err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("%s = %s: got %v, want an error with %q", change.Name, change.Value, err, want)
		}
	}
}

func gzipped(text string) string {
	var out strings.Builder
	w := gzip.NewWriter(&out)
	_, _ = io.WriteString(w, text)
	_ = w.Close()
	return out.String()
}

// decodes checks the coding of a response, and what it decodes to.
func (got response) decodes(wantCoding, want string) response {
	got.t.Helper()
	text, err := coding.Decode([]byte(got.has("Content-Encoding: "+wantCoding).text), wantCoding, len(want))
	if err != nil || string(text) != want || wantCoding != "" && len(got.text) >= len(want) {
		got.t.Errorf("%d bytes decode to %d (error %v), want %d", len(got.text), len(text), err, len(want))
	}
	return got
}

func TestCompress(t *testing.T) {
	onEachPath(t, func(t *testing.T, r *rig) {
		r.configure(setting("compress", engine.Bool(true)))
		css := numbered(65_000)
		r.answer(200, css, "Cache-Control: max-age=60", "Content-Type: text/css", `ETag: "a"`, "Content-Length: 65000", "Vary: Origin")
		for accepted, want := range map[string]string{
			"gzip, deflate, br, zstd": "zstd", "ZSTD;q=0.5,gzip": "zstd", "gzip": "gzip", "br, gzip;q=0.1, zstd;q=0": "gzip", "*": "gzip",
			"": "", "br": "", "gzip;q=0.0, *": "", "identity": "",
		} {
			r.get("/", "Accept-Encoding: "+accepted).decodes(want, css).has("Vary: Origin, Accept-Encoding")
		}
		r.expectAsked(3)
		expect(t, "compressed", r.metric("compressed"), 2)
		r.get("/", "Accept-Encoding: gzip").has(`ETag: W/"a"`)
		r.get("/", "Accept-Encoding: gzip", `If-None-Match: W/"a"`).is(304, "")
		r.get("/", "Accept-Encoding: gzip", "Range: bytes=0-2").is(206, "0 1").has("Content-Encoding:")
		r.get("/", "Accept-Encoding: gzip", "Cache-Control: no-transform").decodes("", css)

		r.clock.Suspend(time.Minute)
		r.answer(304, "", `ETag: "a"`, "Vary: Origin")
		r.get("/", "Accept-Encoding: gzip").decodes("gzip", css)
		r.get("/").decodes("", css)
		expect(t, "compressed after a renewal", r.metric("compressed"), 2)

		r.answer(200, css, "Content-Type: application/json")
		r.do("POST", "/form", "Accept-Encoding: gzip").decodes("gzip", css)
		for i, fields := range []string{"Content-Type: image/png", "Content-Type: text/css|Cache-Control: no-transform", "Content-Type: text/event-stream"} {
			r.answer(200, css, strings.Split(fields, "|")...)
			r.get(fmt.Sprint("/", i), "Accept-Encoding: gzip").decodes("", css).has("Vary:")
		}
		r.answer(200, gzipped(css), "Content-Type: text/css", "Content-Encoding: gzip")
		r.get("/ready", "Accept-Encoding: br, gzip").is(200, gzipped(css)).has("Vary: Accept-Encoding")
		expectFields(t, r.lastAsked().Header, "Accept-Encoding: gzip")
	})
}

func TestCompressedBodyStreams(t *testing.T) {
	t.Parallel()
	r := newRig(t, setting("compress", engine.Bool(true)))
	pieces := r.drip("Content-Type: text/html", "Cache-Control: max-age=60")
	pieces <- "one"
	body, err := gzip.NewReader(r.open("/", "Accept-Encoding: gzip").Body)
	r.must(err)
	r.expectToRead(body, "one")
	pieces <- ""
	_, err = io.ReadAll(body)
	expect(t, "the cut shows", err != nil, true)
	expect(t, "entries", r.metric("cache_entries"), 0)
}

func TestWarnings(t *testing.T) {
	t.Parallel()
	r := newRig(t)
	r.remap("map / ORIGIN/\nmap /admin/ ORIGIN/ @action=deny\nmap http://a.test/ ORIGIN/")
	expect(t, "warnings", fmt.Sprint(r.server.setup.Load().Warnings()), "[the rule map /admin/ is never used: map / comes first and takes all its requests]")
	r.configure(setting("default_ttl", engine.Number(120)))
	expect(t, "warnings", fmt.Sprint(r.server.setup.Load().Warnings()), "[default_ttl is 120ms, since a bare number counts milliseconds; for seconds, write '120s']")
}
