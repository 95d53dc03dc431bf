package http

import (
	"context"
	"errors"
	"fmt"
	"io"
	"net/http"
	"net/http/httptest"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/hearthcache/hearth/engine"
)

// scriptable is a request or a response, as a script has it.
type scriptable interface {
	Method(name string) func([]engine.Value) (engine.Value, error)
}

func script(on scriptable, method string, args ...string) error {
	_, err := on.Method(method)(engine.Texts(args...).Items())
	return err
}

// ask returns what a method returns as Lua would show it, or its error.
func ask(on scriptable, method string, args ...string) string {
	value, err := on.Method(method)(engine.Texts(args...).Items())
	if err != nil {
		return err.Error()
	}
	return value.String()
}

func set(req *engine.Request, name, text string) error {
	return req.Detail.(engine.Editor).SetField(name, engine.Text(text))
}

func member(req *engine.Request, name string) string {
	value, _ := req.Detail.Field(name)
	return value.Text()
}

func TestRequestMembers(t *testing.T) {
	onEachPath(t, func(t *testing.T, r *rig) {
		r.hook(engine.Hooks{Request: func(req *engine.Request) {
			d := req.Detail
			expect(t, "clean_path", member(req, "clean_path"), "/b/c d")
			expect(t, "joined", ask(d, "header", "cookie")+ask(d, "header", "x"), `"a=1; b=\"2\""'1, 2'`)
			expect(t, "cookies", ask(d, "cookie", "b")+ask(d, "cookie", "c"), "'2'nil")
			expect(t, "parameters", ask(d, "param", "p q")+ask(d, "param", "e")+ask(d, "param", "z"), "'1 &'''nil")
			expect(t, "body", ask(d, "body"), "''")
			_ = script(d, "set_header", "cookie")
			expect(t, "headers", ask(d, "headers"), "{ host = 'a', x = '1, 2' }")
			for what, err := range map[string]error{
				"line break": script(d, "set_header", "X", "1\r\nY: 2"), "bad name": script(d, "set_header", "X: 1\r\nY", "2"),
				"length": script(d, "set_header", "content-length", "1"), "coding": script(d, "set_header", "Transfer-Encoding", "chunked"),
				"no Host": script(d, "set_header", "Host"), "space": set(req, "path", "/ HTTP/1.1\r\nX: "), "relative": set(req, "path", "a"),
				"query in path": set(req, "path", "/?a"), "break in query": set(req, "query", "a\nb"), "method": set(req, "method", "POST"),
				"origin": script(d, "origin", "ftp://a/"),
			} {
				expect(t, what+" is refused", err != nil, true)
			}
		}, Miss: func(req *engine.Request) {
			expect(t, "too late", set(req, "path", "/x") != nil && script(req.Detail, "set_header", "X", "1") != nil, true)
		}})
		r.dial().say(`GET /a/..//b/c%20d?p+q=1+%26&e HTTP/1.1|Host: a|Cookie: a=1|Cookie: b="2"|X: 1|X: 2||`).hear().is(200, "body")
		expectFields(t, r.lastAsked().Header, "X: 1, 2", "Y:", "Cookie:")
	})
}

func TestPausedRequest(t *testing.T) {
	onEachPath(t, func(t *testing.T, r *rig) {
		verdicts, waiting := make(chan string), make(chan string)
		r.hook(engine.Hooks{Request: func(req *engine.Request) {
			if ask(req.Detail, "header", "X-Token") == "nil" {
				return
			}
			req.Wait(func(_ context.Context, req *engine.Request) {
				waiting <- ask(req.Detail, "header", "X-Token") + ask(req.Detail, "body")
				if path := <-verdicts; path == "" {
					req.Deny("no")
				} else {
					r.must(set(req, "path", path))
				}
			})
		}})
		r.get("/")
		client := r.dial().say("GET /a HTTP/1.1|Host: a|X-Token: 1||GET / HTTP/1.1|Host: a|X-Token: 2||")
		expect(t, "first", <-waiting, "'1'''")
		r.get("/").is(200, "body")
		verdicts <- "/"
		client.hear().is(200, "body").has("Cache-Status: hearth; hit; ttl=60")
		expect(t, "second", <-waiting, "'2'''")
		verdicts <- ""
		client.hear().hasStatus(403)
		r.expectAsked(1)

		r.handle(echo)
		client.say("POST / HTTP/1.1|Host: a|X-Token: 3|Transfer-Encoding: chunked||2|hi|0||")
		expect(t, "body", <-waiting, "'3''hi'")
		verdicts <- "/"
		client.hear().is(200, "hi")
	})
}

func TestRewrittenRequestHasItsOwnKeyAndRule(t *testing.T) {
	onEachPath(t, func(t *testing.T, r *rig) {
		r.remap("map /admin/ ORIGIN/ @action=deny\nmap /v2/ ORIGIN/new/\nmap /v1/ ORIGIN/old/")
		r.handle(func(w http.ResponseWriter, request *http.Request) {
			fixed(200, request.RequestURI, "Cache-Control: max-age=60")(w, request)
		})
		r.hook(engine.Hooks{Request: func(req *engine.Request) {
			if to, _ := req.Detail.Method("header")([]engine.Value{engine.Text("To")}); to.Text() != "" {
				r.must(errors.Join(set(req, "path", to.Text()), set(req, "query", "q")))
			}
		}})
		r.get("/v1/a", "To: /v2/b").is(200, "/new/b?q")
		for entry := range r.server.cache.Entries() {
			expect(t, "repeatable", entry.Repeatable(), false)
		}
		r.get("/unmapped", "To: /v2/b").is(200, "/new/b?q")
		r.get("/v2/b?q").is(200, "/new/b?q")
		r.expectAsked(1)
		r.get("/v1/a").is(200, "/old/a")
		r.get("/v1/a", "To: /admin/").hasStatus(403)
		r.get("/v1/a", "To: /unmapped").hasStatus(404)
		r.expectAsked(2)
	})
}

func TestVarySeesAHooksHeader(t *testing.T) {
	onEachPath(t, func(t *testing.T, r *rig) {
		r.handle(func(w http.ResponseWriter, request *http.Request) {
			fixed(200, request.Header.Get("X-Tier"), "Cache-Control: max-age=60", "Vary: X-Tier")(w, request)
		})
		r.hook(engine.Hooks{Request: func(req *engine.Request) {
			r.must(script(req.Detail, "set_header", "X-Tier", ask(req.Detail, "cookie", "tier")))
		}})
		r.get("/", "Cookie: tier=gold", "Connection: X-Tier", "X_Tier: forged").is(200, "'gold'")
		expectFields(t, r.lastAsked().Header, "X_Tier:")
		r.get("/", "X-Tier: 'gold'").is(200, "nil")
		r.get("/", "Cookie: tier=gold").is(200, "'gold'")
		r.expectAsked(2)
	})
}

func TestHookChoosesTheOrigin(t *testing.T) {
	onEachPath(t, func(_ *testing.T, r *rig) {
		var asked atomic.Int64
		canary := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, request *http.Request) {
			asked.Add(1)
			fixed(200, "canary "+request.RequestURI, "Cache-Control: max-age=60", "Date: "+r.date(0))(w, request)
		}))
		defer canary.Close()
		r.remap("map /shop/ ORIGIN/app/")
		r.hook(engine.Hooks{Request: func(req *engine.Request) {
			if ask(req.Detail, "cookie", "canary") != "nil" {
				r.must(script(req.Detail, "origin", canary.URL))
			}
		}})
		for range 2 {
			r.get("/shop/a", "Cookie: canary=1").is(200, "canary /app/a")
			r.get("/shop/a").is(200, "body")
		}
		r.expectAsked(1)
		expect(r.t, "requests to the canary", asked.Load(), 1)
		r.do("PURGE", "/shop/a").is(200, "200 OK: purged 2\n")
	})
}

func TestResponseHookChangesOneAnswer(t *testing.T) {
	onEachPath(t, func(t *testing.T, r *rig) {
		r.answer(200, "body", "Cache-Control: max-age=60", "X-Two: a", "X-Two: b", "X-Gone: 1", `ETag: "a"`)
		r.hook(engine.Hooks{Response: func(req *engine.Request, res engine.Response) {
			switch wish, _ := req.Detail.Method("header")([]engine.Value{engine.Text("Wish")}); wish.Text() {
			case "":
			case "deny":
				req.Deny("no")
			case "fields":
				r.must(errors.Join(script(res, "set_header", "x-gone"), script(res, "set_header", "X-Seen", ask(res, "header", "x-two")+ask(res, "header", "x-gone"))))
				expect(t, "a line break is refused", script(res, "set_header", "X", "1\nY: 2") != nil, true)
				expect(t, "headers", strings.Contains(ask(res, "headers"), "x-two = 'a, b'"), true)
				expect(t, "body", ask(res, "body"), "works only in a fetched hook")
			default:
				r.must(res.SetField("status", wish))
			}
		}})
		for range 2 {
			r.get("/", "Wish: fields").is(200, "body").has("X-Gone:", "X-Seen: 'a, b'nil", "X:", "X-Two: a, b")
		}
		r.get("/", "Wish: fields", `If-None-Match: "a"`).is(304, "").has("X-Gone:")
		r.get("/", "Wish: fields", "Range: bytes=0-0").is(206, "b").has("X-Gone:")
		r.get("/", "Wish: 418").is(418, "body")
		r.get("/", "Wish: 204").is(204, "").has("Content-Length:")
		r.get("/", "Wish: deny").is(403, "403 Forbidden: the request is denied\n").has("X-Two:")
		r.get("/").is(200, "body").has("X-Gone: 1", "X-Seen:")
		r.expectAsked(1)
		expect(t, "denied", r.metric("requests.denied"), 1)
		if r.settings.Bool("fast_lane") {
			expect(t, "hits in the lane", r.metric("lane_hits"), 5)
		}
	})
}

func TestResponseHookGivesEachHitItsOwnFields(t *testing.T) {
	onEachPath(t, func(_ *testing.T, r *rig) {
		r.answer(200, "body", "Cache-Control: max-age=60", "X-Old: stored")
		r.hook(engine.Hooks{Response: func(req *engine.Request, res engine.Response) {
			wish, _ := req.Detail.Method("header")([]engine.Value{engine.Text("Wish")})
			name, value, _ := strings.Cut(wish.Text(), "=")
			r.must(script(res, "set_header", name, value))
		}})
		for range 2 {
			r.get("/", "Wish: x-new=a").is(200, "body").has("X-New: a", "X-Old: stored")
			r.get("/", "Wish: x-new=a").is(200, "body").has("X-New: a")
			r.get("/", "Wish: x-new=b").is(200, "body").has("X-New: b")
			r.get("/", "Wish: x-old=b").is(200, "body").has("X-New:", "X-Old: b")
			r.get("/", "Wish: age=7").is(200, "body").has("Age: 7", "X-Old: stored")
		}
		r.expectAsked(1)
	})
}

func TestFetchedHookChangesWhatIsStored(t *testing.T) {
	onEachPath(t, func(t *testing.T, r *rig) {
		r.hook(engine.Hooks{Fetched: func(req *engine.Request, res engine.Response) {
			switch member(req, "path") {
			case "/deny":
				req.Deny("no")
			case "/read":
				r.must(script(res, "set_header", "X-Read", fmt.Sprintf("%.40s", ask(res, "body"))))
			default:
				r.must(errors.Join(script(res, "set_body", "<"+ask(res, "body")+">"), script(res, "set_header", "Cache-Control", "max-age=60")))
				r.must(res.SetField("status", engine.Number(200)))
			}
		}})
		r.answer(500, gzipped("text"), "Cache-Control: no-store", "Content-Encoding: gzip", `ETag: "a"`)
		for range 2 {
			r.get("/").is(200, "<'text'>").has("Content-Encoding:", `ETag: W/"a"`, "Content-Length: 8")
		}
		r.expectAsked(1)
		r.clock.Suspend(time.Minute)
		r.get("/").is(200, "<'text'>")
		expectFields(t, r.lastAsked().Header, "If-None-Match:")
		r.do("POST", "/").is(200, "<'text'>")

		r.answer(200, "secret", "Cache-Control: max-age=60")
		r.get("/deny").hasStatus(403)
		expect(t, "entries", r.metric("cache_entries"), 1)

		r.answer(200, gzipped("text"), "Content-Encoding: gzip")
		r.do("POST", "/read").is(200, gzipped("text")).has("X-Read: 'text'")
	})
}

func TestBodyTooLargeForAHookStillPasses(t *testing.T) {
	t.Parallel()
	r := newRig(t)
	r.handle(echo)
	r.hook(engine.Hooks{Request: func(req *engine.Request) {
		req.Wait(func(_ context.Context, req *engine.Request) {
			expect(t, "the request's body", ask(req.Detail, "body"), "the body is larger than 1048576 bytes")
		})
	}, Fetched: func(_ *engine.Request, res engine.Response) {
		expect(t, "the response's body", ask(res, "body"), "the body is larger than 8388608 bytes")
	}})
	large := strings.Repeat("0123456789a", maxHookResponseBody/10)
	r.send(r.request("POST", "/", io.MultiReader(strings.NewReader(large)))).is(200, large)
}
