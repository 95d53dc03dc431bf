package http

import (
	"net/http"
	"testing"
)

func TestHostFieldOfHTTP2DoesNotChooseTheOriginsSite(t *testing.T) {
	t.Parallel()
	r := newRig(t)
	r.handle(func(w http.ResponseWriter, request *http.Request) {
		fixed(200, request.Host, "Cache-Control: max-age=60")(w, request)
	})
	r.remap("map http://a.test/ ORIGIN/\nmap http://b.test/ ORIGIN/ @plugin=conf_remap.so @pparam=proxy.config.url_remap.pristine_host_hdr=1")
	own := r.origin.Listener.Addr().String()

	r.rawHTTP2("GET", ":path", "/", ":authority", "a.test", "host", "other.test")
	r.get("/", "Host: a.test").is(200, own)
	r.rawHTTP2("GET", ":path", "/", ":authority", "b.test", "host", "other.test")
	r.get("/", "Host: b.test").is(200, "b.test")
	r.rawHTTP2("GET", ":path", "/alone", "host", "a.test")
	r.get("/alone", "Host: a.test").is(200, own)
	r.expectAsked(3)
}

func TestFilterCoversEverySpellingUnderEveryScheme(t *testing.T) {
	onEachPath(t, func(t *testing.T, r *rig) {
		const secure, socket = "X-Forwarded-Proto: https|", "Connection: Upgrade|Upgrade: websocket|"
		for _, c := range []struct{ closed, open, fields string }{
			{"https://a.test/admin/", "/", secure},
			{"https://a.test/admin/", "http://a.test/", secure},
			{"http://a.test/admin/", "https://a.test/x/", secure},
			{"ws://a.test/admin/", "ws://a.test/", socket},
			{"wss://a.test/admin/", "/", secure + socket},
		} {
			r.remap("map "+c.closed+" ORIGIN/private/ @action=deny\nmap "+c.open+" ORIGIN/", behindProxy())
			for _, path := range []string{"/admin/a", "//admin/a", "/%61dmin/a", "/x/../admin/a"} {
				got := r.dial().say("GET " + path + " HTTP/1.1|Host: a.test|" + c.fields + "|").hear()
				if got.StatusCode == http.StatusOK {
					t.Errorf("%s got past the filter on %s, by the rule for %s", path, c.closed, c.open)
				}
			}
		}
		r.expectAsked(0)

		// A filter counts only where its rule would have been chosen.
		r.remap("map http://a.test/admin/ ORIGIN/ @action=deny\nmap https://a.test/admin/ ORIGIN/\nmap ws://a.test/admin/ ORIGIN/")
		for _, fields := range []string{secure, socket} {
			r.dial().say("GET /admin//a HTTP/1.1|Host: a.test|"+fields+"|").hear().is(200, "body")
		}
	})
}

func TestUnderscoresDoNotFillAnotherVariant(t *testing.T) {
	onEachPath(t, func(_ *testing.T, r *rig) {
		r.handle(func(w http.ResponseWriter, request *http.Request) {
			asCGI := request.Header.Get("Accept-Language") + request.Header.Get("Accept_language")
			fixed(200, asCGI+request.Header.Get("Api_version"), "Cache-Control: max-age=60", "Vary: Accept-Language")(w, request)
		})
		r.get("/", "Accept_Language: de", "Api_Version: 2").is(200, "2")
		r.get("/").is(200, "2")
		r.expectAsked(1)
	})
}
