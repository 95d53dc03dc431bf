package http

import (
	"io"
	"net/http"
	"testing"
	"time"

	"github.com/hearthcache/hearth/engine"
)

func TestStaleWhileRevalidate(t *testing.T) {
	onEachPath(t, func(t *testing.T, r *rig) {
		const control = "Cache-Control: max-age=10, stale-while-revalidate=30"
		r.answer(200, "one", control, "Vary: Accept-Encoding")
		r.get("/", "Accept-Encoding: gzip", "Cookie: id=1")
		r.clock.Suspend(15 * time.Second)
		r.answer(200, "two", control, "Vary: Accept-Encoding")
		for range 3 {
			r.get("/", "Accept-Encoding: gzip", "Cookie: id=1").is(200, "one").has("Cache-Status: hearth; hit; ttl=-5")
		}
		r.clock.Advance(0)
		r.expectAsked(2)
		expectFields(t, r.lastAsked().Header, "Accept-Encoding: gzip", "Cookie:", "X-Forwarded-For:")
		r.get("/", "Accept-Encoding: gzip").is(200, "two")

		r.clock.Suspend(40 * time.Second)
		r.answer(200, "three", control)
		r.get("/", "Accept-Encoding: gzip").is(200, "three")
	})
}

func TestErrorDuringRefreshKeepsTheEntry(t *testing.T) {
	onEachPath(t, func(_ *testing.T, r *rig) {
		r.answer(200, "good", "Cache-Control: max-age=10, stale-while-revalidate=30")
		r.get("/")
		r.clock.Suspend(15 * time.Second)
		r.answer(500, "bad", "Cache-Control: max-age=60")
		r.get("/").is(200, "good")
		r.clock.Advance(0)
		r.expectAsked(2)
		r.get("/").is(200, "good")
	})
}

func TestPersonalEntryIsRenewedByItsOwnClient(t *testing.T) {
	onEachPath(t, func(t *testing.T, r *rig) {
		fields := []string{"Cache-Control: max-age=10, stale-while-revalidate=30", "Vary: Cookie"}
		r.answer(200, "one", fields...)
		r.get("/", "Cookie: id=1")
		for entry := range r.server.cache.Entries() {
			expect(t, "repeatable", entry.Repeatable(), false)
			expect(t, "recipe", entry.Recipe().Extra, "http://"+r.address+"/")
		}
		r.clock.Suspend(15 * time.Second)
		release := r.hold(fixed(200, "two", fields...))
		r.get("/", "Cookie: id=1").is(200, "one")
		r.get("/", "Cookie: id=1").is(200, "one")
		release()
		r.eventually("the entry is renewed", func() bool { return r.get("/", "Cookie: id=1").text == "two" })
		r.expectAsked(2)
		expectFields(t, r.lastAsked().Header, "Cookie: id=1")
	})
}

func TestStaleIfError(t *testing.T) {
	onEachPath(t, func(_ *testing.T, r *rig) {
		r.answer(200, "good", "Cache-Control: max-age=10, stale-if-error=30")
		r.get("/")
		r.clock.Suspend(39 * time.Second)
		for _, status := range []int{500, 502, 503, 504} {
			r.answer(status, "bad", "Cache-Control: max-age=60")
			r.get("/").is(200, "good").has("Age: 39")
		}
		r.get("/", "Range: bytes=0-0").is(206, "g").has("Cache-Status: hearth; fwd=stale; fwd-status=504; ttl=-29")
		r.handle(hangUp)
		r.get("/").is(200, "good")
		r.hold(hangUp)
		r.configure(setting("origin_timeout", engine.Number(20)))
		r.get("/").is(200, "good")

		r.clock.Suspend(time.Second)
		r.get("/").hasStatus(504)
		r.configure(setting("origin_timeout", engine.Number(60_000)))
		r.answer(503, "bad")
		r.get("/").is(503, "bad")
		r.get("/", "Cache-Control: stale-if-error=60").is(200, "good")
		r.handle(hangUp)
		r.get("/").hasStatus(502)
	})
}

func TestStaleIsForbidden(t *testing.T) {
	t.Parallel()
	for control, status := range map[string]int{"public": 200, "must-revalidate": 504, "proxy-revalidate": 504, "s-maxage=10": 200} {
		r := newRig(t, setting("stale_if_error", engine.Number(60_000)))
		r.answer(200, "good", "Cache-Control: max-age=10, stale-while-revalidate=1, "+control)
		r.get("/")
		r.clock.Suspend(20 * time.Second)
		r.handle(hangUp)
		expect(t, control, r.get("/").StatusCode, status)
	}
}

func TestModuleAllowsStaleAfterAWait(t *testing.T) {
	onEachPath(t, func(_ *testing.T, r *rig) {
		r.hook(engine.Hooks{Miss: func(req *engine.Request) { req.AllowStale(5 * time.Millisecond) }})
		r.get("/")
		r.clock.Suspend(2 * time.Minute)
		release := r.hold(fixed(200, "new", "Cache-Control: max-age=60"))
		r.get("/").is(200, "body")
		r.get("/").is(200, "body")
		release()
		r.eventually("the fetch ends", func() bool { return r.get("/").text == "new" })
		r.expectAsked(2)
	})
}

func TestPrefetchByURL(t *testing.T) {
	t.Parallel()
	r := newRig(t)
	r.remap("map http://a.test/ ORIGIN/base/")
	origin := r.server.cache.Origin()
	recipes, err := origin.Locate("HTTP://A.test:80/é?q#part", "")
	r.must(err)
	name, _ := origin.Describe(recipes[0])
	expect(t, "name", name, "http://a.test/%C3%A9?q")
	r.server.cache.Prefetch(&engine.Job{Recipe: recipes[0]})
	r.clock.Advance(0)
	expect(t, "target", r.lastAsked().RequestURI, "/base/%C3%A9?q")
	r.get("/%C3%A9?q", "Host: a.test").is(200, "body")
	r.expectAsked(1)

	_, err = origin.Locate("http://b.test/", "")
	expect(t, "error", err.Error(), "no rule maps 'http://b.test/'")
	r.remap("map http://a.test/ ORIGIN/other/")
	expect(t, "error", origin.Repeat(t.Context(), &engine.Job{Recipe: recipes[0]}), errRouteChanged)
}

func TestAuthorizedRequestIsNeverRepeated(t *testing.T) {
	t.Parallel()
	r := newRig(t)
	r.handle(fixed(http.StatusOK, "body", "Cache-Control: public, max-age=60"))
	r.get("/", "Authorization: secret")
	expect(t, "entries", r.metric("cache_entries"), 1)
	for entry := range r.server.cache.Entries() {
		expect(t, "refresh queued", r.server.cache.Refresh(entry, nil), false)
	}
}

func TestRefreshLooksLikeItsClient(t *testing.T) {
	onEachPath(t, func(t *testing.T, r *rig) {
		r.configure(behindProxy())
		r.answer(200, "body", "Cache-Control: s-maxage=1, stale-while-revalidate=60")
		kept := []string{"User-Agent: browser", "Accept: text/html", "X-Forwarded-Proto: https", "X-Forwarded-Host: a.test"}
		fields := append([]string{"Cookie: id=1", "Referer: /?token=1", "X-Forwarded-For: 192.0.2.1", "Forwarded: for=192.0.2.1;host=a.test"}, kept...)
		r.get("/", fields...)
		r.clock.Suspend(2 * time.Second)
		r.get("/", fields...).has("Cache-Status: hearth; hit; ttl=-1")
		r.clock.Advance(0)
		r.expectAsked(2)
		expectFields(t, r.lastAsked().Header, append(kept, "Cookie:", "Referer:", "X-Forwarded-For:", "Forwarded: host=a.test")...)
		r.get("/", fields...).has("Cache-Status: hearth; hit; ttl=1")
	})
}

func TestRefreshThatIsTurnedAwayKeepsThePage(t *testing.T) {
	t.Parallel()
	const control = "Cache-Control: max-age=10, stale-while-revalidate=600"
	for _, status := range []int{301, 401, 403} {
		r := newRig(t)
		r.answer(200, "good", control)
		r.get("/", "Cookie: a")
		r.clock.Suspend(15 * time.Second)
		r.answer(status, "", "Cache-Control: max-age=60")
		r.get("/", "Cookie: a").is(200, "good")
		r.clock.Advance(0)
		r.answer(200, "renewed", control)
		r.get("/", "Cookie: a").is(200, "good")
		r.eventually("the client's own request renews it", func() bool { return r.get("/", "Cookie: a").text == "renewed" })
		expectFields(t, r.lastAsked().Header, "Cookie: a")
		r.expectAsked(3)
	}
}

func TestRefreshHeedsRetryAfter(t *testing.T) {
	t.Parallel()
	r := newRig(t)
	r.answer(200, "good", "Cache-Control: max-age=10, stale-while-revalidate=600")
	r.get("/a")
	r.get("/b")
	r.answer(429, "slow down", "Retry-After: 100")
	for _, step := range []struct {
		after int
		path  string
		asked int
	}{{15, "/a", 3}, {50, "/a", 3}, {49, "/b", 3}, {2, "/b", 4}} {
		r.clock.Suspend(time.Duration(step.after) * time.Second)
		r.get(step.path).is(200, "good")
		r.clock.Advance(0)
		r.expectAsked(step.asked)
	}
}

func TestNotModifiedWithAnotherETag(t *testing.T) {
	onEachPath(t, func(_ *testing.T, r *rig) {
		r.answer(200, "old", "Cache-Control: max-age=10", `ETag: "a"`)
		r.get("/")
		r.clock.Suspend(time.Minute)
		r.handle(func(w http.ResponseWriter, request *http.Request) {
			if addFields(w.Header(), "Cache-Control: max-age=10", `ETag: "b"`); request.Header["If-None-Match"] != nil {
				w.WriteHeader(http.StatusNotModified)
			}
			_, _ = io.WriteString(w, "new")
		})
		r.get("/").is(200, "new")
		r.get("/").is(200, "new").has(`ETag: "b"`)
		r.expectAsked(3)
	})
}

func TestClientCannotAskPastSharedMaxAge(t *testing.T) {
	t.Parallel()
	r := newRig(t)
	r.answer(200, "body", "Cache-Control: s-maxage=10")
	r.get("/")
	r.clock.Suspend(time.Minute)
	r.handle(hangUp)
	r.get("/", "Cache-Control: max-stale, stale-if-error=600").hasStatus(504)
}
