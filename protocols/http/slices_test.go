package http

import (
	"bytes"
	"fmt"
	"io"
	"math/rand/v2"
	"mime"
	"mime/multipart"
	"net/http"
	"slices"
	"strconv"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/hearthcache/hearth/engine"
	"github.com/hearthcache/hearth/modules/diskcache"
	"github.com/hearthcache/hearth/protocols/http/internal/sliced"
)

const mb = sliced.Size

// film returns bytes that differ at every place and for every version.
func film(version byte, size int) string {
	data := make([]byte, size)
	_, _ = rand.NewChaCha8([32]byte{version}).Read(data)
	return string(data)
}

// show has the origin serve a body with ranges and conditions.
func (r *rig) show(body string, fields ...string) {
	r.handle(func(w http.ResponseWriter, request *http.Request) {
		addFields(w.Header(), append([]string{"Cache-Control: max-age=60", "Content-Type: video/mp4"}, fields...)...)
		http.ServeContent(w, request, "", time.Time{}, strings.NewReader(body))
	})
}

// getSpan asks for the bytes from start up to end, and checks them.
func (r *rig) getSpan(body string, start, end int, fields ...string) response {
	r.t.Helper()
	return r.get("/", append(fields, fmt.Sprintf("Range: bytes=%d-%d", start, end-1))...).is(206, body[start:end]).
		has(fmt.Sprintf("Content-Range: bytes %d-%d/%d", start, end-1, len(body)))
}

// expectSlices checks what the origin was asked since the last call: the numbers of slices, "all", or other ranges.
func (r *rig) expectSlices(want string) {
	r.t.Helper()
	expect(r.t, "the origin was asked for", strings.Join(r.takeSlices(), " "), want)
}

func (r *rig) takeSlices() (asked []string) {
	r.mu.Lock()
	defer r.mu.Unlock()
	for _, request := range r.seen {
		text := request.Header.Get("Range")
		var first, last int
		if _, err := fmt.Sscanf(text, "bytes=%d-%d", &first, &last); err == nil && first%mb == 0 && last == first+mb-1 {
			text = strconv.Itoa(first / mb)
		} else if text == "" {
			text = "all"
		}
		asked = append(asked, text)
	}
	r.seen = nil
	return asked
}

// newDiskRig has 4 MB of memory, so that any body over 1 MB is in slices, and 32 MB of disk.
func newDiskRig(t *testing.T, changes ...engine.Field) *rig {
	t.Parallel()
	path := t.TempDir()
	r := newRig(t, changes...)
	r.engine.Resize(engine.Sizing{Limits: engine.Limits{Bytes: 4 * mb}})
	r.must(r.engine.LoadModule(diskcache.Spec(), setting("path", engine.Text(path)), setting("size", engine.Number(32*mb))))
	return r
}

func (r *rig) forgetMemory() {
	_, _ = r.server.cache.Invalidate(engine.Purge{Kind: engine.PurgeAll})
}

func TestRangesFetchAlignedSlicesOnce(t *testing.T) {
	onEachPath(t, func(_ *testing.T, r *rig) {
		body := film(1, 4*mb+100)
		r.show(body, `ETag: "1"`)
		r.getSpan(body, 2*mb+5, 2*mb+10).has("Cache-Status: hearth; fwd=uri-miss; fwd-status=206; stored", "Content-Type: video/mp4")
		r.getSpan(body, 3*mb-1, 3*mb) // the slice may still be arriving
		r.getSpan(body, 2*mb, 2*mb+1).has("Cache-Status: hearth; hit; ttl=60")
		r.expectSlices("2")
		r.getSpan(body, 2*mb-1, 3*mb+1).has("Cache-Status: hearth; fwd=partial; stored")
		r.get("/", "Range: bytes=-7").is(206, body[len(body)-7:])
		r.expectSlices("1 3 4")
		r.do("HEAD", "/").is(200, "").has("Content-Length: " + strconv.Itoa(len(body)))
		r.get("/", "Range: bytes=9999999-").hasStatus(416)
		r.get("/", `If-None-Match: "1"`).is(304, "")
		r.get("/", "Cache-Control: only-if-cached").hasStatus(504)
		r.expectSlices("")
		r.get("/", "Range: bytes=5-6", `If-Range: "0"`).is(200, body)
		r.get("/").is(200, body)
		r.expectSlices("0")
		expect(r.t, "fetches counted", r.metric("origin_fetches"), 5)

		got := r.get("/", fmt.Sprintf("Range: bytes=%d-%d,0-1", mb-2, mb+1))
		_, parameters, err := mime.ParseMediaType(got.Header.Get("Content-Type"))
		r.must(err)
		parts := multipart.NewReader(strings.NewReader(got.text), parameters["boundary"])
		for _, want := range []string{body[mb-2 : mb+2], body[:2]} {
			part, err := parts.NextPart()
			r.must(err)
			text, _ := io.ReadAll(part)
			expect(r.t, "part", string(text), want)
		}
		r.get("/", "Range: bytes=0-,0-").is(200, body)
	})
}

func TestAnOpenRangeFromTheStartIsAWholeGet(t *testing.T) {
	t.Parallel()
	r, body := newRig(t), film(1, 2*mb)
	r.show(body)
	r.get("/", "Range: bytes=0-").is(206, body).has(fmt.Sprintf("Content-Range: bytes 0-%d/%d", 2*mb-1, 2*mb))
	r.get("/").is(200, body)
	r.getSpan(body, mb, mb+1)
	r.expectSlices("all")
}

func TestAHeadIsRenewedWithItsSlicesAndPurgedWithThem(t *testing.T) {
	t.Parallel()
	r, body := newRig(t), film(1, 2*mb)
	r.show(body, `ETag: "1"`, "Surrogate-Key: films")
	r.getSpan(body, 1, len(body))
	r.clock.Suspend(time.Minute)
	r.get("/").is(200, body).has("Cache-Status: hearth; fwd=stale; fwd-status=304; stored")
	r.do("PURGE", "/", "Soft-Purge: 1").is(200, "200 OK: purged 1\n")
	r.getSpan(body, mb, mb+1)
	r.expectSlices("0 1 0 1")
	for i, fields := range [][]string{nil, {"Surrogate-Key: films"}} {
		body = film(byte(2+i), 2*mb) // the validator does not show the change
		r.show(body, `ETag: "1"`, "Surrogate-Key: films")
		r.do("PURGE", "/", fields...).is(200, "200 OK: purged 1\n")
		expect(t, "entries left", r.server.cache.Usage().Entries, 0)
		r.getSpan(body, 1, len(body))
	}
}

func TestNoClientGetsAMixOfTwoVersions(t *testing.T) {
	t.Parallel()
	earlier, later := "Last-Modified: Mon, 01 Jan 2029 00:00:00 GMT", "Last-Modified: Tue, 02 Jan 2029 00:00:00 GMT"
	for _, c := range []struct {
		before, after string
		growth        int
	}{{`ETag: "1"`, `ETag: "2"`, 0}, {earlier, later, 0}, {`ETag: "1"`, `ETag: "1"`, 1}, {`ETag: "1"`, "X: none", 0}} {
		r, old, changed := newRig(t), film(1, 2*mb), film(2, 2*mb+c.growth)
		r.show(old, c.before)
		r.getSpan(old, 0, 10)
		r.show(changed, c.after)
		if got := r.get("/"); got.err == nil || got.text != old[:mb] {
			t.Errorf("%v: a client that was midway got %d bytes and the error %v", c, len(got.text), got.err)
		}
		r.getSpan(changed, 0, 10)

		r.do("PURGE", "/")
		r.show(old, c.before)
		r.get("/", "Range: bytes=0-9", "Cache-Control: no-cache").is(206, old[:10])
		if r.show(changed, c.after); c.after != "X: none" { // that one is now known to be uncacheable
			r.getSpan(changed, mb, mb+10)
			r.getSpan(changed, 0, 10)
		}
	}
}

func TestAClientsCredentialsNeverChooseASliceForOthers(t *testing.T) {
	t.Parallel()
	public, personal := film(1, 2*mb), film(2, 2*mb)
	for _, c := range []struct{ first, second, control string }{
		{"X: none", "Authorization: Basic YTpi", "max-age=60"},
		{"X: none", "Authorization: Basic YTpi", "private"},
		{"X: none", "Cookie: user=a", "private"},
		{"Cookie: theme=dark", "Authorization: Basic YTpi", "max-age=60"},
	} {
		r := newRig(t)
		r.handle(func(w http.ResponseWriter, request *http.Request) {
			body, control := public, "max-age=60"
			if request.Header.Get("Authorization") != "" || request.Header.Get("Cookie") == "user=a" {
				body, control = personal, c.control
			}
			addFields(w.Header(), "Cache-Control: "+control, `ETag: "1"`)
			http.ServeContent(w, request, "", time.Time{}, strings.NewReader(body))
		})
		r.getSpan(public, mb-10, mb, c.first)
		r.getSpan(public, 2*mb-10, 2*mb, c.second)
		r.get("/").is(200, public)
		r.expectSlices("0 1")
	}
}

func TestSlicesAreFetchedWithCredentialsIfTheHeadWas(t *testing.T) {
	t.Parallel()
	r, body := newRig(t), film(1, 2*mb)
	r.show(body, `ETag: "1"`, "Cache-Control: public")
	r.getSpan(body, 1, len(body), "Authorization: Basic YTpi", "Cookie: user=a")
	expectFields(t, r.lastAsked().Header, "Authorization: Basic YTpi", "Cookie: user=a")
	r.expectSlices("0 1")
}

func TestRangesThatCannotBeStored(t *testing.T) {
	t.Parallel()
	body := film(1, 2*mb)
	for _, fields := range [][]string{nil, {`ETag: W/"1"`}, {`ETag: "1"`, "Cache-Control: private"}} {
		r := newRig(t)
		r.show(body, fields...)
		r.getSpan(body, mb+5, mb+10)
		r.getSpan(body, 5, 10)
		r.expectSlices("1 bytes=5-9")
		r.clock.Suspend(3 * time.Minute)
		r.getSpan(body, mb-1, mb+1)
		r.expectSlices("0 bytes=1048575-1048576")
		expect(t, "entries", r.server.cache.Usage().Entries, 0)
	}
	r := newRig(t)
	r.answer(206, "abc", "Content-Range: bytes 1-3/9", "Cache-Control: max-age=60", `ETag: "1"`)
	r.get("/", "Range: bytes=1-3").is(206, "abc")
	r.get("/other", "Range: items=1-3").is(206, "abc")
	r.expectSlices("0 bytes=1-3 items=1-3")
	r.show(body, `ETag: "1"`)
	r.get("/third", "Range: bytes=9999999-").hasStatus(416).has("Content-Range: bytes */2097152")
}

func TestAFailedSliceIsTriedAgainAndNeverStored(t *testing.T) {
	t.Parallel()
	r, body := newRig(t), film(1, 2*mb)
	r.show(body, `ETag: "1"`)
	r.getSpan(body, 0, 1)
	r.answer(503, "later")
	r.get("/", "Range: bytes=1048576-").is(503, "later")
	r.handle(func(w http.ResponseWriter, _ *http.Request) {
		r.show(body, `ETag: "1"`)
		addFields(w.Header(), `ETag: "1"`, "Content-Range: bytes 1048576-2097151/2097152", "Content-Length: 1048576")
		w.WriteHeader(http.StatusPartialContent)
		_, _ = io.WriteString(w, body[mb:mb+100_000])
	})
	r.takeSlices()
	r.get("/").is(200, body)
	r.get("/").is(200, body)
	r.expectSlices("1 1")
}

func TestPlayersShareEachSlice(t *testing.T) {
	r, body := newDiskRig(t), film(1, 10*mb)
	r.show(body, `ETag: "1"`)
	var players sync.WaitGroup
	for player := range uint64(12) {
		players.Go(func() {
			random := rand.New(rand.NewPCG(player, 0))
			for range 5 {
				start := 1 + random.IntN(len(body)-1)
				r.getSpan(body, start, min(start+1+random.IntN(mb), len(body)))
			}
		})
	}
	players.Wait()
	r.get("/").is(200, body)
	expect(t, "slices fetched", strings.Join(slices.Sorted(slices.Values(r.takeSlices())), ""), "0123456789")
}

// ignoreRanges has the origin send the whole body whatever it is asked.
func (r *rig) ignoreRanges(body string, fields ...string) {
	r.answer(200, body, append(fields, "Cache-Control: max-age=60", "Content-Length: "+strconv.Itoa(len(body)))...)
}

func TestAnOriginThatIgnoresRangesWithoutADisk(t *testing.T) {
	t.Parallel()
	r, body := newRig(t), film(1, 3*mb)
	r.ignoreRanges(body)
	r.getSpan(body, mb+5, mb+10)
	r.get("/").is(200, body)
	r.expectSlices("1")
	r.do("PURGE", "/")
	r.configure(setting("max_object", engine.Number(2*mb)))
	r.getSpan(body, mb+5, 2*mb+10)
	expect(t, "entries", r.server.cache.Usage().Entries, 0)
}

func TestAnOriginThatIgnoresRangesIsAskedOnce(t *testing.T) {
	r, body := newDiskRig(t), film(1, 8*mb+1)
	for _, validator := range []string{`ETag: "1"`, "X: none"} {
		r.ignoreRanges(body, validator)
		r.getSpan(body, 3*mb, 3*mb+10)
		r.getSpan(body, 7*mb, len(body))
		r.forgetMemory()
		r.get("/").is(200, body).has("Cache-Status: hearth; hit; ttl=60; detail=disk")
		r.expectSlices("3")
		r.do("PURGE", "/").hasStatus(200)
	}
}

func TestLargeBodiesGoToTheDisk(t *testing.T) {
	r, body := newDiskRig(t, setting("max_object", engine.Number(2*mb))), film(1, 5*mb+1)
	for name, serve := range map[string]func(){
		"with ranges": func() { r.show(body, `ETag: "1"`) },
		"without":     func() { r.ignoreRanges(body) },
		"chunked":     func() { r.answer(200, body, "Cache-Control: max-age=60") },
	} {
		t.Log(name)
		serve()
		r.get("/").is(200, body)
		r.forgetMemory()
		r.get("/").is(200, body).has("Cache-Status: hearth; hit; ttl=60; detail=disk")
		r.getSpan(body, 5*mb, 5*mb+1)
		r.expectSlices("all")
		r.do("PURGE", "/*").hasStatus(200)
		r.do("HEAD", "/").has("Cache-Status: hearth; fwd=uri-miss; fwd-status=200")
		r.takeSlices()
	}
	overHalf := strings.Repeat("x", 16*mb+1)
	r.ignoreRanges(overHalf)
	r.get("/").is(200, overHalf).has("Cache-Status: hearth; fwd=uri-miss; fwd-status=200")
}

func TestAPlayerThatLeavesEndsTheDownload(t *testing.T) {
	r, body := newDiskRig(t), film(1, 12*mb)
	ended := make(chan struct{})
	r.handle(func(w http.ResponseWriter, request *http.Request) {
		r.show(body, `ETag: "1"`)
		addFields(w.Header(), `ETag: "1"`, "Accept-Ranges: bytes", "Cache-Control: max-age=60", "Content-Length: "+strconv.Itoa(len(body)))
		_, _ = io.WriteString(w, body[:11*mb])
		<-request.Context().Done()
		close(ended)
	})
	player := r.dial().say("GET / HTTP/1.1|Host: " + r.address + "|Range: bytes=0-||")
	r.expectToRead(player.reader, "HTTP/1.1 206")
	r.must(player.Close())
	<-ended
	r.getSpan(body, 0, mb)
	r.getSpan(body, 11*mb, 12*mb)
	r.expectSlices("all 11")
}

func TestAPrefetchStoresTheWholeOfALargeBody(t *testing.T) {
	r, body := newDiskRig(t), film(1, 5*mb)
	r.show(body, `ETag: "1"`)
	recipes, err := r.server.cache.Origin().Locate("http://"+r.address+"/", "")
	r.must(err)
	r.server.cache.Prefetch(&engine.Job{Recipe: recipes[0]})
	r.clock.Advance(0)
	r.get("/").is(200, body)
	r.expectSlices("all")
}

func TestALostSliceWithNoValidatorSendsTheClientToTheOrigin(t *testing.T) {
	r, body := newDiskRig(t), film(1, 6*mb)
	r.ignoreRanges(body)
	r.get("/").is(200, body)
	for entry := range r.server.cache.Entries() {
		if bytes.HasSuffix(entry.Body(), []byte(body[5*mb:])) {
			r.server.cache.Discard(entry)
		}
	}
	body = film(2, 6*mb)
	r.ignoreRanges(body)
	for range 3 {
		r.get("/").is(200, body)
	}
	r.expectSlices("all all all")
}

func TestVariantsAndRevalidationFromTheDisk(t *testing.T) {
	r := newDiskRig(t)
	r.handle(func(w http.ResponseWriter, request *http.Request) {
		language := request.Header.Get("Accept-Language")
		addFields(w.Header(), "Cache-Control: max-age=60, stale-if-error=600", "Vary: Accept-Language", `ETag: "`+language+`"`)
		http.ServeContent(w, request, "", time.Time{}, strings.NewReader(strings.Repeat(language, 20_000)))
	})
	get := func(language, status string) {
		t.Helper()
		r.get("/", "Accept-Language: "+language).is(200, strings.Repeat(language, 20_000)).has("Cache-Status: hearth; " + status)
		r.forgetMemory()
	}
	for _, status := range []string{"fwd=uri-miss; fwd-status=200; stored", "hit; ttl=60; detail=disk"} {
		get("en", status)
		get("de", status)
	}
	r.clock.Suspend(time.Minute)
	get("en", "fwd=stale; fwd-status=304; stored")
	get("en", "hit; ttl=60; detail=disk")
	r.answer(503, "down")
	get("de", "fwd=stale; fwd-status=503; ttl=-1")
}

func TestSlicesAreAVariantApartFromCompressedBodies(t *testing.T) {
	r, body := newDiskRig(t, setting("compress", engine.Bool(true))), strings.Repeat("some text ", mb/4)
	r.handle(func(w http.ResponseWriter, request *http.Request) {
		addFields(w.Header(), "Cache-Control: max-age=60", `ETag: "1"`)
		http.ServeContent(w, request, "a.txt", time.Time{}, strings.NewReader(body))
	})
	for range 2 {
		r.getSpan(body, 5, 2*mb, "Accept-Encoding: gzip").has("Content-Encoding:")
		r.get("/", "Accept-Encoding: gzip").hasStatus(200).has("Content-Encoding: gzip")
	}
	r.expectSlices("0 1 all")
}

func TestSlowClientsCannotPinTheDiskInMemory(t *testing.T) {
	r, body := newDiskRig(t), film(1, 2*mb)
	r.engine.Resize(engine.Sizing{Limits: engine.Limits{Bytes: 16 * mb}})
	r.show(body, `ETag: "1"`)
	r.get("/").is(200, body)
	r.forgetMemory()
	r.server.pins.Bytes.Add(leastFillBudget + 1)
	r.get("/").is(200, body).has("Cache-Status: hearth; fwd=bypass; fwd-status=200")
	r.server.pins.Bytes.Add(-leastFillBudget - 1)
	r.get("/").is(200, body).has("Cache-Status: hearth; hit; ttl=60; detail=disk")
}

func TestAChangeThatTheFirstClientMeetsDropsTheHead(t *testing.T) {
	t.Parallel()
	r, old, changed := newRig(t), film(1, 2*mb), film(2, 2*mb)
	r.handle(func(w http.ResponseWriter, request *http.Request) {
		r.show(changed, `ETag: "2"`)
		addFields(w.Header(), "Cache-Control: max-age=60", `ETag: "1"`)
		http.ServeContent(w, request, "", time.Time{}, strings.NewReader(old))
	})
	if got := r.get("/", "Range: bytes=1-"); got.err == nil || got.text != old[1:mb] {
		t.Errorf("got %d bytes and the error %v", len(got.text), got.err)
	}
	r.getSpan(changed, 1, 2*mb)
}

func TestAHookThatChangesTheValidatorDoesNotUntieTheSlices(t *testing.T) {
	t.Parallel()
	r, body := newRig(t), film(1, 2*mb)
	seen := make(chan string, 8)
	r.hook(engine.Hooks{Fetched: func(_ *engine.Request, res engine.Response) {
		status, _ := res.Field("status")
		seen <- status.String()
		if _, err := res.Method("set_header")([]engine.Value{engine.Text("ETag"), engine.Text(`"ours"`)}); err != nil {
			t.Error(err)
		}
	}})
	r.show(body, `ETag: "1"`)
	r.getSpan(body, 1, 2*mb).has(`ETag: "ours"`)
	r.clock.Suspend(time.Minute)
	r.getSpan(body, 1, 2*mb)
	r.expectSlices("0 1 0")
	expect(t, "the hook saw", fmt.Sprintf("%d: %s %s", len(seen), <-seen, <-seen), "2: 200 200")
}
