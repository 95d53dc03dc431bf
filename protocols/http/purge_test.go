package http

import (
	"net/http"
	"strings"
	"testing"

	"github.com/hearthcache/hearth/engine"
)

func TestPurge(t *testing.T) {
	t.Parallel()
	paths := []string{"/a", "/a?q", "/ab", "/b", "/b/deep/c"}
	for _, c := range []struct{ target, field, answer, gone string }{
		{"/a", "X: y", "200 OK: purged 2", "/a"},
		{"/a*", "X: y", "200 OK: purged 6", "/a /a?q /ab"},
		{"/b*", "X: y", "200 OK: purged 4", "/b /b/deep/c"},
		{"/", "Surrogate-Key: /ab /b", "200 OK: purged 4", "/ab /b"},
		{"/", "Surrogate-Key: all", "200 OK: purged 10", strings.Join(paths, " ")},
		{"/a", "Surrogate-Key: ALL", "404 Not Found: purged 0", ""},
		{"/c", "X: y", "404 Not Found: purged 0", ""},
		{"/a", "X-Forwarded-For: 192.0.2.1", "403 Forbidden: this client may not purge", ""},
		{"/a", "Forwarded: for=192.0.2.1", "403 Forbidden: this client may not purge", ""},
	} {
		r := newRig(t)
		r.remap("map /b/deep/ ORIGIN/elsewhere/\nmap / ORIGIN/")
		r.handle(func(w http.ResponseWriter, request *http.Request) {
			fixed(200, "body", "Cache-Control: max-age=60", "Vary: X", "Surrogate-Key: all  "+request.URL.Path)(w, request)
		})
		missing := func() string {
			var gone []string
			for _, path := range paths {
				before := r.asked()
				r.get(path, "X: 1")
				if r.get(path, "X: 2"); r.asked() == before+2 {
					gone = append(gone, path)
				}
			}
			return strings.Join(gone, " ")
		}
		missing()
		expect(t, c.target+" "+c.field, r.do(methodPurge, c.target, c.field).text, c.answer+"\n")
		r.expectAsked(2 * len(paths))
		expect(t, "fetches counted", r.metric("origin_fetches"), r.asked())
		expect(t, c.target+" "+c.field, missing(), c.gone)
	}
}

func TestPurgeFrom(t *testing.T) {
	t.Parallel()
	r := newRig(t, setting("purge_from", engine.Texts("192.0.2.0/24")))
	r.get("/")
	r.do(methodPurge, "/", "X-Forwarded-For: 192.0.2.1").hasStatus(403)
	r.get("/")
	r.expectAsked(1)
}

func TestSoftPurge(t *testing.T) {
	t.Parallel()
	r := newRig(t)
	r.answer(200, "body", "Cache-Control: max-age=60, immutable", `ETag: "a"`)
	r.get("/")
	r.do(methodPurge, "/", "Soft-Purge: perhaps").hasStatus(400)
	r.do(methodPurge, "/", "Soft-Purge: 1").hasStatus(200)
	r.answer(304, "")
	r.get("/").is(200, "body").has("Cache-Status: hearth; fwd=stale; fwd-status=304; stored")
}

func TestPurgeVoidsAFetchUnderWay(t *testing.T) {
	t.Parallel()
	for _, purge := range [][]string{{"/a"}, {"/*"}, {"/", "Surrogate-Key: k"}} {
		r := newRig(t)
		release := r.hold(fixed(200, "old", "Cache-Control: max-age=60", "Surrogate-Key: k"))
		first := r.getLater("/a")
		r.eventually("the origin is asked", func() bool { return r.asked() == 1 })
		r.do(methodPurge, purge[0], purge[1:]...).hasStatus(404)
		release()
		(<-first).is(200, "old")
		r.answer(200, "new")
		r.get("/a").is(200, "new")
	}
}

func TestRequestAfterATagPurgeLeavesTheOlderFetch(t *testing.T) {
	t.Parallel()
	// A body is shared while it arrives, and an empty response once it is whole.
	for _, old := range []string{"old", ""} {
		for tag, want := range map[string]string{"k": "new", "other": old} {
			r := newRig(t)
			await := r.countLookups()
			release := r.hold(fixed(200, old, "Cache-Control: max-age=60", "Surrogate-Key: k"))
			first := r.getLater("/a")
			await(1)
			r.do(methodPurge, "/", "Surrogate-Key: "+tag)
			r.answer(200, "new", "Cache-Control: max-age=60", "Surrogate-Key: k")
			second, third := r.getLater("/a"), r.getLater("/a")
			await(4)
			release()
			(<-first).is(200, old)
			(<-second).is(200, want)
			(<-third).is(200, want)
			expect(t, "one fetch was enough", r.asked() == 1, want == old)
			expect(t, "the later requests shared theirs", r.asked() <= 2, true)
		}
	}
}

func TestRequestAfterATagPurgeLeavesABodyUnderWay(t *testing.T) {
	t.Parallel()
	r := newRig(t)
	r.drip("Cache-Control: max-age=60", "Surrogate-Key: k") <- "old"
	r.expectToRead(r.open("/a").Body, "old")
	r.do(methodPurge, "/", "Surrogate-Key: k")
	r.answer(200, "new", "Cache-Control: max-age=60", "Surrogate-Key: k")
	r.expectToRead(r.open("/a").Body, "new")
}
