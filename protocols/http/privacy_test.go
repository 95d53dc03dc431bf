package http

import (
	"fmt"
	"net/http"
	"testing"
	"time"

	"github.com/hearthcache/hearth/engine"
)

// guarded is an origin that has a file for members only, and says nothing of caching but Last-Modified.
func (r *rig) guarded(fields ...string) {
	fields = append(fields, "Last-Modified: "+r.date(-240*time.Hour))
	r.handle(func(w http.ResponseWriter, request *http.Request) {
		if request.Header.Get("Cookie")+request.Header.Get("Authorization")+request.Header.Get("X-User") == "" {
			fixed(403, "members only")(w, request)
		} else {
			fixed(200, "secret", fields...)(w, request)
		}
	})
}

func giveLifetime(_ *engine.Request, draft *engine.Draft) { draft.Lifetime = time.Minute }

func TestUnstatedLifetimeSharesNothingPersonal(t *testing.T) {
	t.Parallel()
	setControl := func(_ *engine.Request, res engine.Response) {
		_ = script(res, "set_header", "Cache-Control", "max-age=60")
	}
	for name, arrange := range map[string]func(*rig){
		"guessed":            func(r *rig) { r.guarded() },
		"guessed for public": func(r *rig) { r.guarded("Cache-Control: public") },
		"only staleness":     func(r *rig) { r.guarded("Cache-Control: stale-while-revalidate=60") },
		"default_ttl":        func(r *rig) { r.guarded(); r.configure(setting("default_ttl", engine.Text("2m"))) },
		"other cookies bypass": func(r *rig) {
			r.guarded()
			r.configure(setting("default_ttl", engine.Text("2m")), setting("bypass_cookies", engine.Text("other")))
		},
		"store hook":               func(r *rig) { r.guarded(); r.hook(engine.Hooks{Store: giveLifetime}) },
		"store hook over no-cache": func(r *rig) { r.guarded("Cache-Control: no-cache"); r.hook(engine.Hooks{Store: giveLifetime}) },
		"fetched hook":             func(r *rig) { r.guarded(); r.hook(engine.Hooks{Fetched: setControl}) },
		"fetched hook over private": func(r *rig) {
			r.guarded("Cache-Control: private, max-age=60")
			r.hook(engine.Hooks{Fetched: setControl})
		},
		"hook turns the credential into a field": func(r *rig) {
			r.guarded()
			r.hook(engine.Hooks{Request: func(req *engine.Request) {
				if ask(req.Detail, "header", "Cookie")+ask(req.Detail, "header", "Authorization") != "nilnil" {
					_ = script(req.Detail, "set_header", "X-User", "a")
					_, _ = script(req.Detail, "set_header", "Cookie"), script(req.Detail, "set_header", "Authorization")
				}
			}})
		},
	} {
		t.Run(name, func(t *testing.T) {
			r := newRig(t)
			arrange(r)
			for i, credential := range []string{"Cookie: id=1", "Authorization: Basic YTpi"} {
				r.get(fmt.Sprint("/", i), credential).is(200, "secret")
				r.get(fmt.Sprint("/", i)).is(403, "members only")
			}
		})
	}
}

func TestSharingInSoManyWords(t *testing.T) {
	t.Parallel()
	for name, arrange := range map[string]func(*rig){
		"ignore_cookies": func(r *rig) { r.configure(setting("ignore_cookies", engine.Bool(true))) },
		"req:share": func(r *rig) {
			r.hook(engine.Hooks{Store: func(req *engine.Request, _ *engine.Draft) { _ = script(req.Detail, "share") }})
		},
		"public from a hook": func(r *rig) {
			r.hook(engine.Hooks{Fetched: func(_ *engine.Request, res engine.Response) {
				_ = script(res, "set_header", "Cache-Control", "public, max-age=60")
			}})
		},
	} {
		t.Run(name, func(t *testing.T) {
			r := newRig(t)
			r.guarded()
			arrange(r)
			r.get("/", "Cookie: _ga=1").is(200, "secret")
			r.get("/").is(200, "secret")
			r.get("/", "Cookie: _ga=2").is(200, "secret")
			r.expectAsked(1)
		})
	}
}

func TestDefaultTTLAndBypassCookies(t *testing.T) {
	onEachPath(t, func(_ *testing.T, r *rig) {
		r.configure(setting("default_ttl", engine.Text("2m")))
		r.handle(func(w http.ResponseWriter, request *http.Request) {
			fixed(200, "for "+request.Header.Get("Cookie"))(w, request)
		})
		r.get("/").is(200, "for ")
		r.get("/").has("Cache-Status: hearth; hit; ttl=120")
		r.get("/", "Cookie: _ga=1").is(200, "for _ga=1")

		r.configure(setting("bypass_cookies", engine.Texts("login_*")))
		r.get("/", "Cookie: _ga=1; not_login_a=1").is(200, "for ")
		r.expectAsked(2)
		for _, cookie := range []string{"login_a=1", "_ga=1;login_=1", "_ga=1, login_a=1", "%6cogin_a=1"} {
			r.get("/", "Cookie: "+cookie).is(200, "for "+cookie).has("Cache-Status: hearth; fwd=bypass; fwd-status=200")
		}
		r.dial().say("GET / HTTP/1.1|Host: a|Cookie: _ga=1|Cookie: login_a=1||").hear().is(200, "for _ga=1")

		for status, control := range map[int]string{200: "max-age=5", 302: "x", 500: "x", 501: "x", 404: "no-store"} {
			r.answer(status, "", "Cache-Control: "+control)
			before := r.asked()
			r.get(fmt.Sprint("/", status))
			r.clock.Suspend(5 * time.Second)
			r.get(fmt.Sprint("/", status))
			r.expectAsked(before + 2)
		}
	})
}

func TestOriginJudgesConditionsOnPrivateURL(t *testing.T) {
	onEachPath(t, func(t *testing.T, r *rig) {
		r.answer(200, "mine", "Cache-Control: private", `ETag: "a"`)
		r.get("/", `If-None-Match: "a"`).is(200, "mine")
		r.get("/", `If-None-Match: "a"`).is(200, "mine")
		expectFields(t, r.lastAsked().Header, `If-None-Match: "a"`)
		r.answer(304, "", "Cache-Control: private")
		r.get("/", "If-Modified-Since: "+r.date(0)).is(304, "").has("Cache-Status: hearth; fwd=uri-miss; fwd-status=304")

		r.answer(200, "public", "Cache-Control: max-age=60", `ETag: "b"`)
		r.get("/", `If-None-Match: "a"`).is(200, "public")
		r.get("/", `If-None-Match: "b"`).is(304, "")
		r.expectAsked(4)
	})
}

func TestPrivateAnswersDoNotQueueBehindAPublicEntry(t *testing.T) {
	t.Parallel()
	r := newRig(t)
	r.get("/")
	r.clock.Suspend(time.Minute)
	for round := range 2 {
		release := r.hold(func(w http.ResponseWriter, request *http.Request) {
			fixed(200, request.Header.Get("Cookie"), "Cache-Control: private")(w, request)
		})
		var results []<-chan response
		for i := range 6 {
			results = append(results, r.getLater("/", fmt.Sprint("Cookie: ", i)))
		}
		r.eventually("all six are at the origin", func() bool { return r.asked() == 1+6*(round+1) })
		release()
		for i, result := range results {
			(<-result).is(200, fmt.Sprint(i))
		}
	}
	expect(t, "entries", r.metric("cache_entries"), 1)
}

func TestRequestsWithCookiesShareARenewalThatWasPublic(t *testing.T) {
	t.Parallel()
	r := newRig(t)
	await := r.countLookups()
	r.get("/", "Cookie: a")
	r.clock.Suspend(time.Minute)
	release := r.hold(fixed(200, "new", "Cache-Control: max-age=60"))
	first, second := r.getLater("/", "Cookie: b"), r.getLater("/", "Cookie: c")
	await(3)
	time.Sleep(2 * credentialsWait)
	release()
	(<-first).is(200, "new")
	(<-second).is(200, "new")
	r.expectAsked(2)
}

func TestFilterSeesEverySpellingOfAPath(t *testing.T) {
	onEachPath(t, func(t *testing.T, r *rig) {
		r.remap(`map /admin/ ORIGIN/admin/ @action=allow @src_ip=192.0.2.1
			map /é/ ORIGIN/e/ @action=deny
			map /staff/ ORIGIN/site/inner/ @action=deny
			map /static ORIGIN/site/static/
			map / ORIGIN/`)
		for _, target := range []string{
			"/admin/x", "//admin/x", "/%61dmin/x", "/x/../admin/x", "/./admin/", "/x/%2e%2E/admin/x", "/admin%2fx", "/x/..%2fadmin/x", "/../admin/",
			"/x//../admin/", "/x//../../admin/", "/%61dmin/../x", "/admin;a=b/x", "/x/..;/admin/", `/x\..\admin\x`, "/a%2fb/../admin/", "/x/../admin/#/../../y",
			"/é/", "/%c3%a9/", "/static/../inner/x", "/static../inner/x",
		} {
			expect(t, target, r.dial().say("GET "+target+" HTTP/1.1|Host: a||").hear().StatusCode, 403)
		}
		r.expectAsked(0)
		for _, target := range []string{"//a/{x}%2Fy", "/administrator/", "/x/admin/", "/a/../b?/../admin/", "/%2561dmin/"} {
			r.dial().say("GET "+target+" HTTP/1.1|Host: a||").hear().is(200, "body")
			expect(t, "target", r.lastAsked().RequestURI, target)
		}
	})
}

func TestLastModifiedDoesNotVouchForAMembersPage(t *testing.T) {
	onEachPath(t, func(_ *testing.T, r *rig) {
		modified := r.date(-time.Hour)
		for i, neverFresh := range []string{"Cache-Control: no-cache", "Cache-Control: max-age=0", "Expires: 0"} {
			// The date is the article's, and the page around it greets whoever asks.
			r.handle(func(w http.ResponseWriter, request *http.Request) {
				if request.Header.Get("If-Modified-Since") == modified {
					fixed(304, "", neverFresh)(w, request)
				} else {
					fixed(200, "hello "+request.Header.Get("Cookie"), neverFresh, "Last-Modified: "+modified)(w, request)
				}
			})
			path := fmt.Sprint("/", i)
			r.get(path, "Cookie: user=a").is(200, "hello user=a")
			r.get(path, "Cookie: user=b").is(200, "hello user=b")
			r.get(path).is(200, "hello ")
			r.get(path, "Cookie: user=a").is(200, "hello user=a")
			r.get(path).is(200, "hello ").has("Cache-Status: hearth; fwd=stale; fwd-status=304; stored")
		}
	})
}
