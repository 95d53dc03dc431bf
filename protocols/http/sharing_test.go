package http

import (
	"context"
	"fmt"
	"io"
	"net/http"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/hearthcache/hearth/engine"
)

// countLookups returns a wait for requests to have been looked up, and so to have joined any fetch.
func (r *rig) countLookups() (await func(count int)) {
	var begun atomic.Int64
	r.hook(engine.Hooks{Request: func(*engine.Request) { begun.Add(1) }})
	return func(count int) {
		r.eventually(fmt.Sprint(count, " requests have begun"), func() bool { return begun.Load() >= int64(count) && r.asked() > 0 })
		time.Sleep(10 * time.Millisecond) // a request that is later still is a hit, and the test only weaker
	}
}

// drip has the origin send what it is given, piece by piece.
func (r *rig) drip(fields ...string) chan<- string {
	pieces := make(chan string, 8)
	r.handle(func(w http.ResponseWriter, request *http.Request) {
		addFields(w.Header(), fields...)
		for {
			w.(http.Flusher).Flush()
			select {
			case piece, more := <-pieces:
				if !more {
					return
				} else if piece == "" {
					hangUp(w, request)
				}
				_, _ = io.WriteString(w, piece)
			case <-request.Context().Done():
				return
			}
		}
	})
	return pieces
}

func TestConcurrentMissesShareOneFetch(t *testing.T) {
	onEachPath(t, func(t *testing.T, r *rig) {
		const clients = 30
		await := r.countLookups()
		for round, handler := range []http.HandlerFunc{fixed(200, "body", "Cache-Control: max-age=60", `ETag: "a"`, "Set-Cookie: a=b"), fixed(304, "", "Set-Cookie: a=c")} {
			release := r.hold(handler)
			var results []<-chan response
			for range clients {
				results = append(results, r.getLater("/"))
			}
			await(clients * (round + 1))
			release()
			cookies := 0
			for _, result := range results {
				cookies += len((<-result).is(200, "body").Header["Set-Cookie"])
			}
			expect(t, "clients that got the cookie", cookies, 1)
			r.expectAsked(round + 1)
			r.clock.Suspend(time.Minute)
		}
	})
}

func TestWaitersGetOnlyWhatIsTheirs(t *testing.T) {
	for _, fields := range []string{
		"Cache-Control: private, max-age=60", "Cache-Control: max-age=60|Vary: Cookie", `ETag: "a"`, `ETag: "a"|Cache-Control: no-cache`, "X: y",
	} {
		t.Run(fields, func(t *testing.T) {
			onEachPath(t, func(_ *testing.T, r *rig) {
				await := r.countLookups()
				release := r.hold(func(w http.ResponseWriter, request *http.Request) {
					fixed(200, request.Header.Get("Cookie"), strings.Split(fields, "|")...)(w, request)
				})
				results := map[string]<-chan response{}
				for _, cookie := range []string{"a", "b", "c", "d"} {
					results[cookie] = r.getLater("/", "Cookie: "+cookie)
				}
				await(len(results))
				release()
				for cookie, result := range results {
					(<-result).is(200, cookie)
				}
			})
		})
	}
}

func TestEachVariantIsFetchedOnce(t *testing.T) {
	t.Parallel()
	r := newRig(t)
	await := r.countLookups()
	release := r.hold(func(w http.ResponseWriter, request *http.Request) {
		fixed(200, request.Header.Get("X"), "Cache-Control: max-age=60", "Vary: X")(w, request)
	})
	var results []<-chan response
	for i := range 12 {
		results = append(results, r.getLater("/", fmt.Sprint("X: ", i%3)))
	}
	await(len(results))
	release()
	began := time.Now()
	for i, result := range results {
		(<-result).is(200, fmt.Sprint(i%3))
	}
	if time.Since(began) < variantWait { // on a slow machine they are right to stop waiting
		r.expectAsked(3)
	}
}

func TestNoQueueBehindWhatCannotBeShared(t *testing.T) {
	t.Parallel()
	for _, control := range []string{"no-store", "no-cache"} {
		r := newRig(t)
		handler := fixed(200, "body", "Cache-Control: "+control, `ETag: "a"`)
		r.handle(handler)
		r.get("/")
		release := r.hold(handler)
		first, second := r.getLater("/"), r.getLater("/")
		r.eventually("both reach the origin", func() bool { return r.asked() == 3 })
		release()
		(<-first).is(200, "body")
		(<-second).is(200, "body")
	}
}

func TestWaitIsBounded(t *testing.T) {
	t.Parallel()
	r := newRig(t, setting("collapse_timeout", engine.Number(10)))
	release := r.hold(fixed(200, "slow"))
	first := r.getLater("/")
	r.eventually("the origin is asked", func() bool { return r.asked() == 1 })
	r.answer(200, "quick")
	r.get("/").is(200, "quick")
	release()
	(<-first).is(200, "slow")
}

func TestFetchOutlivesItsClients(t *testing.T) {
	onEachPath(t, func(_ *testing.T, r *rig) {
		await := r.countLookups()
		release := r.hold(fixed(200, "real", "Cache-Control: max-age=60"))
		leader := r.dial().say("GET / HTTP/1.1|Host: a||")
		await(1)
		waiter := r.dial().say("GET / HTTP/1.1|Host: a||")
		await(2)
		r.must(waiter.Close())
		r.eventually("the waiter is freed", func() bool { return r.metric("connections") == 1 })
		r.must(leader.Close())
		last := r.getLater("/")
		await(3)
		release()
		(<-last).is(200, "real")
		r.expectAsked(1)
	})
}

func TestWaitersReadAFillInProgress(t *testing.T) {
	for _, length := range []string{"Content-Length: 6", "X-Length: unknown"} {
		t.Run(length, func(t *testing.T) {
			onEachPath(t, func(t *testing.T, r *rig) {
				pieces := r.drip("Cache-Control: max-age=60", length)
				pieces <- "one"
				first := r.open("/")
				r.expectToRead(first.Body, "one")
				second := r.open("/")
				r.expectToRead(second.Body, "one")
				expectFields(t, second.Header, "Cache-Status: hearth; fwd=uri-miss; collapsed", "Age: 0")
				r.do("HEAD", "/").is(200, "")
				r.must(first.Body.Close())
				pieces <- "two"
				close(pieces)
				r.collect(second).is(200, "two")
				r.get("/").is(200, "onetwo").has("Content-Length: 6")
				r.expectAsked(1)
			})
		})
	}
}

func TestEndlessBody(t *testing.T) {
	t.Parallel()
	r := newRig(t)
	pieces := r.drip("Cache-Control: max-age=60")
	first := r.open("/")
	endless := r.lastAsked()
	r.clock.Suspend(time.Hour)
	r.answer(200, "new")
	r.get("/").is(200, "new")

	r.must(first.Body.Close())
	r.eventually("the fetch is given up", func() bool {
		select {
		case pieces <- "more":
		default:
		}
		return endless.Context().Err() != nil
	})
}

func TestBodyCutShort(t *testing.T) {
	t.Parallel()
	for _, fields := range [][]string{{"Cache-Control: max-age=60", "Content-Length: 6"}, {"Cache-Control: max-age=60"}, {"Cache-Control: no-store"}} {
		r := newRig(t)
		pieces := r.drip(fields...)
		pieces <- "one"
		pieces <- ""
		got := r.get("/")
		expect(t, fmt.Sprint(fields), fmt.Sprint(got.text, " ", got.err), "one unexpected EOF")
		expect(t, "entries", r.metric("cache_entries"), 0)
	}
}

func TestStalledBodyIsCut(t *testing.T) {
	t.Parallel()
	r := newRig(t, setting("origin_timeout", engine.Number(300)))
	r.drip("Cache-Control: max-age=60")
	if got := r.get("/"); got.err == nil && got.StatusCode != http.StatusGatewayTimeout {
		t.Errorf("got %d %q", got.StatusCode, got.text)
	}
	expect(t, "entries", r.metric("cache_entries"), 0)
}

func TestEventStream(t *testing.T) {
	onEachPath(t, func(t *testing.T, r *rig) {
		pieces := r.drip("Content-Type: text/event-stream; charset=utf-8", "Cache-Control: max-age=60")
		got := r.open("/")
		for _, event := range []string{"data: 1\n\n", "data: 2\n\n"} {
			pieces <- event
			r.expectToRead(got.Body, event)
		}
		r.must(got.Body.Close())
		select {
		case <-r.lastAsked().Context().Done():
		case <-time.After(testPatience):
			t.Error("the origin's stream outlived its client")
		}
		expect(t, "entries", r.metric("cache_entries"), 0)
	})
}

func numbered(size int) string {
	var text strings.Builder
	for i := 0; text.Len() < size; i++ {
		fmt.Fprint(&text, i, " ")
	}
	return text.String()[:size]
}

func TestLargestObject(t *testing.T) {
	onEachPath(t, func(t *testing.T, r *rig) {
		const largest = 200_000
		r.configure(setting("max_object", engine.Number(largest)))
		for _, size := range []int{4 << 10, largest, largest + 1, 5 * largest} {
			for _, length := range []string{fmt.Sprint("Content-Length: ", size), "X-Length: unknown"} {
				body, path, before := numbered(size), fmt.Sprint("/", size, length[:1]), r.asked()
				r.answer(200, body, "Cache-Control: max-age=60", length)
				r.get(path).is(200, body)
				r.get(path).is(200, body)
				expect(t, path+" was stored", r.asked() == before+1, size <= largest)
			}
		}
	})
}

func TestReadersFollowABodyThatOutgrowsTheCache(t *testing.T) {
	t.Parallel()
	r := newRig(t, setting("max_object", engine.Number(10_000)))
	pieces, body := r.drip("Cache-Control: max-age=60"), numbered(1<<20)
	first, second := r.open("/"), r.open("/")
	pieces <- body
	close(pieces)
	done := make(chan response)
	go func() { done <- r.collect(first) }()
	r.collect(second).is(200, body)
	(<-done).is(200, body)
	r.expectAsked(1)
}

func TestSecondTierIsAskedFirst(t *testing.T) {
	t.Parallel()
	lender, r := newRig(t), newRig(t)
	lender.get("/")
	r.hook(engine.Hooks{Borrow: func(context.Context, *engine.Request, *engine.Fill) (engine.Draft, bool) {
		for entry := range lender.server.cache.Entries() {
			return entry.Draft(lender.clock.Now().Add(10 * time.Second)), true
		}
		return engine.Draft{}, false
	}})
	r.get("/").is(200, "body").has("Age: 10", "Cache-Status: hearth; hit; ttl=50; detail=shared")
	r.expectAsked(0)
}
