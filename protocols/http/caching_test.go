package http

import (
	"fmt"
	"io"
	"mime"
	"mime/multipart"
	"net/http"
	"net/netip"
	"strings"
	"testing"
	"time"

	"github.com/hearthcache/hearth/engine"
	"github.com/hearthcache/hearth/protocols/http/internal/field"
)

func TestLifetime(t *testing.T) {
	t.Parallel()
	const day = "Last-Modified: Mon, 31 Dec 2029 12:00:00 GMT"
	for _, c := range []struct {
		status int
		fields string
		fresh  int // seconds for which it is a hit
	}{
		{200, "Cache-Control: max-age=60", 60},
		{200, `Cache-Control: x="max-age=9, no-store", MAX-AGE="60"`, 60},
		{200, "Cache-Control: max-age=60|Cache-Control: s-maxage=30", 30},
		{200, "Cache-Control: max-age=60|Expires: 0", 60},
		{200, "Cache-Control: max-age=60|Age: 20, 50|Age: 55", 40},
		{200, "Cache-Control: max-age=60|Age: -20", 60},
		{200, "Cache-Control: max-age=60|Age: 99999999999999999999999", 0},
		{200, "Expires: Tue, 01 Jan 2030 12:01:40 GMT", 100},
		{200, "Expires: soon|" + day, 0},
		{200, day, 8640},
		{200, "Last-Modified: Mon, 01 Jan 1990 00:00:00 GMT", 86400},
		{404, day, 8640},
		{302, day, 0},
		{302, "Cache-Control: public|" + day, 8640},
		{200, "Set-Cookie: a=b|" + day, 0},
		{200, "X: y", 0},
		{200, "Cache-Control: max-age=60, no-store", 0},
		{200, "Cache-Control: max-age=60, no-cache", 0},
		{200, "Cache-Control: max-age=60, private", 0},
		{200, `Cache-Control: max-age=60, x="open, private`, 0},
		{200, "Cache-Control: private; max-age=60|" + day, 0},
		{200, "Cache-Control: max-age=60, no-cache;No-Store", 0},
		{200, "Cache-Control: max-age=60, must-revalidate private", 0},
		{200, `Cache-Control: max-age=60, x="a; private b"`, 60},
		{200, "Cache-Control: max-age=60, no-store, must-understand", 60},
		{599, "Cache-Control: max-age=60, must-understand", 0},
		{429, "Cache-Control: max-age=60", 0},
		{206, "Cache-Control: max-age=60|Content-Range: bytes 0-3/9", 0},
		{200, "Cache-Control: max-age=60|Vary: Accept, *", 0},
		{200, "Cache-Control: no-store|CDN-Cache-Control: max-age=30", 30},
		{200, "Cache-Control: max-age=60|CDN-Cache-Control: no-store", 0},
		{200, "Cache-Control: max-age=60|CDN-Cache-Control: private", 0},
		{200, "Expires: Tue, 01 Jan 2030 12:01:40 GMT|CDN-Cache-Control: other", 0},
		{200, "Cache-Control: max-age=60|CDN-Cache-Control: max-age=30, &", 60},
		{200, `Cache-Control: max-age=60|CDN-Cache-Control: max-age="30"`, 60},
		{200, "Cache-Control: max-age=60|CDN-Cache-Control:", 60},
		{200, "Cache-Control: max-age=60|Surrogate-Control: max-age=30, max-age=20;hearth, no-store;other", 20},
		{200, "Cache-Control: private|Surrogate-Control: max-age=30", 0},
	} {
		t.Run(fmt.Sprint(c.status, " ", c.fields), func(t *testing.T) {
			r := newRig(t, setting("keep_stale", engine.Number(0)))
			r.answer(c.status, "body", strings.Split(c.fields, "|")...)
			r.get("/").is(c.status, "body")
			if c.fresh > 0 {
				r.clock.Suspend(time.Duration(c.fresh)*time.Second - time.Millisecond)
				r.get("/").is(c.status, "body").has("Cache-Status: hearth; hit; ttl=1")
				r.clock.Suspend(time.Millisecond)
			}
			r.expectAsked(1)
			r.get("/").is(c.status, "body")
			r.expectAsked(2)
		})
	}
}

func TestHitKeepsFieldsAndAddsAge(t *testing.T) {
	onEachPath(t, func(_ *testing.T, r *rig) {
		r.handle(func(w http.ResponseWriter, request *http.Request) {
			w.Header()["Date"], w.Header()["Content-Type"] = nil, nil
			r.clock.Suspend(2 * time.Second)
			fixed(200, "<html>", "Cache-Control: max-age=60", "Age: 5", "X-Two: a", "X-Two: b", "Connection: x-hop", "X-Hop: 1", "Keep-Alive: timeout=5",
				"Cache-Status: inner; hit", "Surrogate-Key: k")(w, request)
		})
		common := []string{"X-Two: a, b", "X-Hop:", "Keep-Alive:", "Surrogate-Key:", "Content-Type:", "Via: 1.1 hearth", "Date: " + r.date(2*time.Second), "Content-Length: 6"}
		r.get("/").is(200, "<html>").has(common...).has("Age: 5", "Cache-Status: inner; hit, hearth; fwd=uri-miss; fwd-status=200; stored")
		r.clock.Suspend(10 * time.Second)
		r.get("/").is(200, "<html>").has(common...).has("Age: 17", "Cache-Status: inner; hit, hearth; hit; ttl=43")
		r.do("HEAD", "/").is(200, "").has(common...)
		r.expectAsked(1)
	})
}

func TestHeadIsNeverStored(t *testing.T) {
	onEachPath(t, func(_ *testing.T, r *rig) {
		r.do("HEAD", "/").is(200, "").has("Content-Length: 4")
		r.get("/").is(200, "body")
		r.expectAsked(2)
	})
}

func TestEmptyResponsesAreStored(t *testing.T) {
	onEachPath(t, func(_ *testing.T, r *rig) {
		for status, length := range map[int]string{200: "0", 204: ""} {
			r.answer(status, "", "Cache-Control: max-age=60")
			for range 3 {
				r.get(fmt.Sprint("/", status)).is(status, "").has("Content-Length: " + length)
			}
		}
		r.expectAsked(2)
	})
}

func TestAuthorization(t *testing.T) {
	t.Parallel()
	for control, asked := range map[string]int{"max-age=60": 2, "max-age=60, public": 1, "s-maxage=60": 1, "max-age=60, must-revalidate": 1} {
		r := newRig(t)
		r.answer(200, "body", "Cache-Control: "+control)
		r.get("/", "Authorization: secret")
		r.get("/")
		expect(t, control, r.asked(), asked)
	}
}

func TestPrivateAnswerLeavesPublicEntry(t *testing.T) {
	t.Parallel()
	r := newRig(t)
	r.get("/")
	r.answer(200, "mine", "Cache-Control: private")
	r.get("/", "Authorization: secret", "Cache-Control: no-cache").is(200, "mine")
	r.get("/").is(200, "body")
}

func TestCookieIsNotReplayed(t *testing.T) {
	onEachPath(t, func(_ *testing.T, r *rig) {
		r.answer(200, "body", "Cache-Control: public, max-age=60", "Set-Cookie: id=1", "ETag: \"a\"")
		r.get("/").has("Set-Cookie: id=1")
		r.get("/").is(200, "body").has("Set-Cookie:")
		r.expectAsked(1)

		r.clock.Suspend(time.Minute)
		r.answer(304, "", "Set-Cookie: id=2")
		r.get("/").is(200, "body").has("Set-Cookie: id=2")
		r.get("/").is(200, "body").has("Set-Cookie:")
		r.expectAsked(2)

		r.configure(setting("store_cookies", engine.Bool(true)))
		r.answer(200, "body", "Cache-Control: max-age=60", "Set-Cookie: id=3")
		r.get("/")
		r.get("/").has("Set-Cookie: id=3")
		r.expectAsked(3)

		r.configure(setting("store_cookies", engine.Bool(false)))
		r.get("/").has("Set-Cookie:")
	})
}

func TestVary(t *testing.T) {
	onEachPath(t, func(t *testing.T, r *rig) {
		r.handle(func(w http.ResponseWriter, request *http.Request) {
			fixed(200, fmt.Sprintf("%q", request.Header["Accept-Language"]), "Cache-Control: max-age=60", "Vary: accept-language")(w, request)
		})
		r.get("/", "Accept-Language: en, de;q=0.5").is(200, `["en, de;q=0.5"]`)
		r.get("/").is(200, "[]").has("Cache-Status: hearth; fwd=vary-miss; fwd-status=200; stored")
		r.get("/", "Accept-Language:").is(200, `[""]`)
		r.get("/", "Accept-Language: EN", "Accept-Language: de ; q=0.5").is(200, `["en, de;q=0.5"]`)
		r.get("/").is(200, "[]")
		r.expectAsked(3)

		// The origin never sees a field that Connection names, so it cannot choose the variant.
		r.get("/", "Accept-Language: fr", "Connection: Accept-Language").is(200, "[]")
		r.get("/", "Accept-Language: fr").is(200, `["fr"]`)

		for i := range 40 {
			r.get("/", fmt.Sprint("Accept-Language: x", i))
		}
		expect(t, "variants", r.metric("cache_entries"), 32)
	})
}

func TestVaryByClientAddress(t *testing.T) {
	t.Parallel()
	variant := func(client string) string {
		q := (&Server{}).newRequest()
		q.route, q.peer = &route{}, netip.MustParseAddr(client)
		return string(q.AppendVariant(nil, "X-Forwarded-For"))
	}
	expect(t, "two clients share a variant", variant("192.0.2.1") == variant("192.0.2.2"), false)
}

func TestRevalidation(t *testing.T) {
	onEachPath(t, func(t *testing.T, r *rig) {
		modified := r.date(-time.Hour)
		r.answer(200, "body", "Cache-Control: max-age=60", `ETag: "a"`, "Last-Modified: "+modified, "X-Kept: 1", "X-New: 1", "Surrogate-Key: k")
		r.get("/")
		r.clock.Suspend(time.Minute)
		r.answer(304, "", "Cache-Control: max-age=30", "X-New: 2")
		r.get("/", `If-None-Match: "other"`).is(200, "body").has("X-Kept: 1", "X-New: 2", "Surrogate-Key:", "Cache-Status: hearth; fwd=stale; fwd-status=304; stored")
		expectFields(t, r.lastAsked().Header, `If-None-Match: "a"`, "If-Modified-Since: "+modified)
		r.get("/").is(200, "body").has("X-New: 2", "Age: 0", "Cache-Status: hearth; hit; ttl=30")
		expect(t, "entries with the tag", len(r.server.cache.Tagged("k")), 1)

		r.clock.Suspend(time.Minute)
		r.answer(304, "", "Cache-Control: no-store")
		r.get("/").is(200, "body")
		expect(t, "entries", r.metric("cache_entries"), 0)
	})
}

func TestNoCacheAlwaysRevalidates(t *testing.T) {
	onEachPath(t, func(_ *testing.T, r *rig) {
		r.answer(200, "body", "Cache-Control: no-cache, max-age=60", `ETag: "a"`)
		r.get("/")
		r.answer(304, "")
		r.get("/").is(200, "body")
		r.get("/", "Cache-Control: max-stale").is(200, "body")
		r.expectAsked(3)
	})
}

func TestConditionalRequests(t *testing.T) {
	onEachPath(t, func(t *testing.T, r *rig) {
		r.answer(200, "body", "Cache-Control: max-age=60", `ETag: "a,b"`, "Last-Modified: "+r.date(-time.Hour))
		r.get("/", `If-None-Match: "a,b"`).is(304, "")
		expectFields(t, r.lastAsked().Header, "If-None-Match:")
		r.get("/", `If-None-Match: "a,b"`).is(304, "").has(`ETag: "a,b"`, "Cache-Control: max-age=60", "Content-Length:", "Content-Type:")
		r.get("/", `If-None-Match: "x", W/"a,b"`).is(304, "")
		r.get("/", "If-None-Match: *").is(304, "")
		r.get("/", "If-Modified-Since: "+r.date(-time.Hour)).is(304, "")
		r.get("/", "If-Modified-Since: "+r.date(-2*time.Hour)).is(200, "body")
		r.get("/", "If-Modified-Since: yesterday").is(200, "body")
		r.get("/", `If-None-Match: "a"`, "If-Modified-Since: "+r.date(0)).is(200, "body")
		r.expectAsked(1)

		r.answer(412, "no")
		r.get("/", `If-Match: "x"`).is(412, "no")
		r.get("/").is(200, "body")
	})
}

func TestUnadmittedMissKeepsValidators(t *testing.T) {
	t.Parallel()
	r := newRig(t)
	r.hook(engine.Hooks{Admit: func(*engine.Request) engine.Vote { return engine.Reject("no") }})
	r.answer(304, "", `ETag: "a"`)
	r.get("/", `If-None-Match: "a"`).is(304, "").has("Cache-Status: hearth; fwd=uri-miss; fwd-status=304")
	expectFields(t, r.lastAsked().Header, `If-None-Match: "a"`)
}

func TestRequestDirectives(t *testing.T) {
	onEachPath(t, func(t *testing.T, r *rig) {
		for i, c := range []struct {
			response, request string
			age               int
			hit               bool
		}{
			{"", "Cache-Control: no-cache", 1, false},
			{"", "Pragma: no-cache", 1, false},
			{"", "Cache-Control: max-age=0", 0, false},
			{"", "Cache-Control: max-age=10", 9, true},
			{"", "Cache-Control: max-age=10", 11, false},
			{"", "Cache-Control: min-fresh=10", 50, true},
			{"", "Cache-Control: min-fresh=10", 51, false},
			{"", "Cache-Control: max-stale=10", 70, true},
			{"", "Cache-Control: max-stale=10", 71, false},
			{"", "Cache-Control: max-stale", 3000, true},
			{"", "Cache-Control: only-if-cached", 1, true},
			{"must-revalidate", "Cache-Control: max-stale", 61, false},
			{"immutable", "Cache-Control: max-age=0", 59, true},
			{"immutable", "Cache-Control: max-age=0, max-stale", 61, false},
			{"immutable", "Cache-Control: no-cache", 1, false},
		} {
			r.answer(200, "body", "Cache-Control: max-age=60, "+c.response)
			path := fmt.Sprint("/", i)
			r.get(path)
			r.clock.Suspend(time.Duration(c.age) * time.Second)
			before := r.asked()
			r.get(path, c.request).is(200, "body")
			expect(t, fmt.Sprint(c), r.asked() == before, c.hit)
		}
		before := r.asked()
		r.get("/cold", "Cache-Control: only-if-cached").hasStatus(504)
		r.get("/cold", "Cache-Control: no-store")
		r.get("/cold")
		r.configure(setting("ignore_reloads", engine.Bool(true)))
		r.get("/cold", "Cache-Control: no-cache, max-age=0")
		r.expectAsked(before + 2)
	})
}

func TestUnsafeMethodsInvalidate(t *testing.T) {
	t.Parallel()
	r := newRig(t)
	r.remap("map http://a.test/ ORIGIN/a/\nmap http://b.test/ ORIGIN/b/")
	for _, c := range []struct {
		method string
		status int
		field  string
		gone   string
	}{
		{"POST", 200, "X: y", "a.test/x"},
		{"FROB", 303, "Location: y", "a.test/x a.test/y"},
		{"PUT", 201, "Content-Location: http://a.test/y", "a.test/x a.test/y"},
		{"PUT", 201, "Location: " + r.origin.URL + "/a/y", "a.test/x a.test/y"},
		{"DELETE", 200, "Location: http://b.test/y", "a.test/x"},
		{"POST", 500, "Location: y", ""},
		{"OPTIONS", 200, "Location: y", ""},
	} {
		missing := func() string {
			r.answer(200, "body", "Cache-Control: max-age=60", "Vary: X")
			var urls []string
			for _, url := range []string{"a.test/x", "a.test/y", "b.test/y"} {
				before := r.asked()
				r.get(url[6:], "Host: "+url[:6], "X: 1")
				if r.get(url[6:], "Host: "+url[:6], "X: 2"); r.asked() == before+2 {
					urls = append(urls, url)
				}
			}
			return strings.Join(urls, " ")
		}
		missing()
		r.answer(c.status, "", c.field)
		r.do(c.method, "/x", "Host: a.test").hasStatus(c.status)
		expect(t, fmt.Sprint(c), missing(), c.gone)
	}
}

func TestRanges(t *testing.T) {
	onEachPath(t, func(t *testing.T, r *rig) {
		modified := r.clock.Wall().Add(-time.Hour)
		r.handle(func(w http.ResponseWriter, request *http.Request) {
			addFields(w.Header(), "Cache-Control: max-age=60", `ETag: "a"`)
			http.ServeContent(w, request, "a.txt", modified, strings.NewReader("0123456789"))
		})
		r.get("/", "Range: bytes=0-4").is(206, "01234")
		r.get("/").is(200, "0123456789")
		r.get("/", "Range: bytes=2-3").is(206, "23").has("Content-Range: bytes 2-3/10", "Content-Length: 2", "Age: 0", "Cache-Status: hearth; hit; ttl=60")
		r.get("/", "Range: bytes=-3").is(206, "789")
		r.get("/", "Range: bytes=8-99").is(206, "89")
		r.get("/", "Range: bytes=10-").hasStatus(416).has("Content-Range: bytes */10")
		r.get("/", "Range: lines=1-2").is(200, "0123456789")
		r.get("/", "Range: bytes=0-0"+strings.Repeat(",0-0", field.MaxRanges)).is(200, "0123456789")
		r.get("/", "Range: bytes=0-0", `If-Range: "a"`).is(206, "0")
		r.get("/", "Range: bytes=0-0", "If-Range: "+r.date(-time.Hour)).is(206, "0")
		r.get("/", "Range: bytes=0-0", `If-Range: W/"a"`).is(200, "0123456789")
		r.get("/", "Range: bytes=0-0", "If-Range: "+r.date(0)).is(200, "0123456789")
		r.get("/", "Range: bytes=0-0", `If-None-Match: "a"`).is(304, "")

		got := r.get("/", "Range: bytes=0-1,8-")
		_, parameters, err := mime.ParseMediaType(got.Header.Get("Content-Type"))
		r.must(err)
		parts := multipart.NewReader(strings.NewReader(got.text), parameters["boundary"])
		for _, want := range []string{"bytes 0-1/10 01", "bytes 8-9/10 89"} {
			part, err := parts.NextPart()
			r.must(err)
			text, _ := io.ReadAll(part)
			expect(t, "part", part.Header.Get("Content-Range")+" "+string(text), want)
		}
		r.expectAsked(1)

		r.clock.Suspend(time.Minute)
		r.get("/", "Range: bytes=0-0").is(206, "0")
		r.clock.Advance(0)
		r.get("/", "Range: bytes=1-1").is(206, "1").has("Cache-Status: hearth; hit; ttl=60")
	})
}

func TestModuleHoldsOnlyAnonymousResponses(t *testing.T) {
	onEachPath(t, func(_ *testing.T, r *rig) {
		r.hook(engine.Hooks{Store: func(_ *engine.Request, draft *engine.Draft) {
			if draft.Unstated {
				draft.Lifetime = time.Second
			}
		}})
		r.handle(func(w http.ResponseWriter, request *http.Request) {
			fixed(200, "for "+request.Header.Get("Cookie"))(w, request)
		})
		r.get("/", "Cookie: a").is(200, "for a")
		r.get("/").is(200, "for ")
		r.get("/", "Cookie: b").is(200, "for b")
		r.get("/").is(200, "for ").has("Cache-Status: hearth; hit; ttl=1")
		r.expectAsked(3)
	})
}

func TestDamagedEntryIsFetchedAgain(t *testing.T) {
	onEachPath(t, func(_ *testing.T, r *rig) {
		r.hook(engine.Hooks{Store: func(_ *engine.Request, draft *engine.Draft) {
			if r.asked() == 1 {
				draft.Value = draft.Value[:30]
			}
		}})
		for range 3 {
			r.get("/").is(200, "body")
		}
		r.expectAsked(2)
	})
}
