package dashboard

import (
	"context"
	"fmt"
	"strings"
	"testing"

	"github.com/chromedp/cdproto/emulation"
	"github.com/chromedp/chromedp"

	"github.com/hearthcache/hearth/tests/internal/chromium"
	"github.com/hearthcache/hearth/tests/internal/harness"
)

type browser struct {
	t   *testing.T
	ctx context.Context
}

// open needs a namespace, because Chromium looks up outside hosts as it starts.
func open(t *testing.T, url string) browser {
	t.Helper()
	b := browser{t, chromium.Start(t)}
	b.do(chromedp.EmulateViewport(1280, 900), chromedp.Navigate(url))
	return b
}

func (b browser) do(steps ...chromedp.Action[chromedp.Void]) {
	b.t.Helper()
	if err := chromedp.Do(b.ctx, steps...); err != nil {
		b.t.Fatal(err)
	}
}

func (b browser) value(expression string) string {
	b.t.Helper()
	value, err := chromedp.Run(b.ctx, chromedp.Evaluate[string]("String("+expression+")"))
	if err != nil {
		b.t.Fatalf("%s: %v", expression, err)
	}
	return value
}

func (b browser) expect(expression, want string) {
	b.t.Helper()
	if got := b.value(expression); got != want {
		b.t.Errorf("%s is %q, want %q", expression, got, want)
	}
}

func (b browser) text(selector string) string {
	b.t.Helper()
	return b.value(fmt.Sprintf("document.querySelector(%q)?.innerText ?? ''", selector))
}

// await repeats meanwhile until an element shows the text.
func (b browser) await(selector, want string, meanwhile func()) {
	b.t.Helper()
	harness.Eventually(b.t, selector+" shows "+want, func() bool {
		meanwhile()
		return strings.Contains(b.text(selector), want)
	})
}

func (b browser) background(scheme string) string {
	b.t.Helper()
	features := []*emulation.MediaFeature{{Name: "prefers-color-scheme", Value: scheme}}
	if _, err := chromedp.Call(b.ctx, emulation.SetEmulatedMedia, emulation.SetEmulatedMediaParams{Features: features}); err != nil {
		b.t.Fatal(err)
	}
	return b.value("getComputedStyle(document.body).backgroundColor")
}

func TestDashboardInChromium(t *testing.T) {
	t.Parallel()
	harness.Need(t, "chromium")
	if !harness.InNamespace(t) {
		return
	}
	s := start(t, "modules = { http = { token = 'correct-horse' } }")
	b := open(t, "http://any:correct-horse@"+harness.Addr(s.port)+"/")
	defer func() {
		if t.Failed() {
			t.Log(b.text("body"))
		}
	}()
	idle := func() {}
	b.await("#status", "live", idle)

	for _, protocol := range []string{"dns", "resp", "http"} {
		card := ".protocol[data-name=" + protocol + "] "
		b.await(card+"[data-field=hit_ratio] .value", "%", s.traffic)
		b.await(card+"[data-field=p50] .note", "p99", s.traffic)
		b.await(card+"[data-field=requests] .value", "/s", idle)
		b.await(card+"[data-field=origin] .value", "/s", idle)
		b.expect("document.querySelector('"+card+"[data-field=requests] .line').getAttribute('d').startsWith('M')", "true")
	}
	b.await("[data-name='Hot keys'] td", markupKey, s.traffic)
	b.await("[data-name='Redis commands'] tbody", "GET", idle)
	b.expect("document.querySelectorAll('main script, main img').length", "0")
	b.expect("document.title.startsWith('Hearth')", "true")
	b.await("[data-name=Promotions] tbody", "lru\t1\t1", idle)
	b.await("[data-name=Prefetches]", "wasted", idle)
	b.await("[data-name=Upstreams] tbody", s.redis.Addr, idle)
	if text := b.text("main"); strings.Contains(text, "correct-horse") || strings.Contains(text, "has no function") {
		t.Error("the page shows the token, or a panel is broken")
	}

	s.Do("predict.config({ window = 7 })")
	b.await("#modules", "window = 7", idle)
	s.redis.Stop()
	b.await("[data-name=Upstreams] .bad", "down", func() { harness.Tool(t, "redis-cli", "-p", fmt.Sprint(s.resp), "get", "cold") })

	b.expect("performance.getEntriesByType('resource').filter((r) => new URL(r.name).host !== location.host).length", "0")
	if light, dark := b.background("light"), b.background("dark"); light != "rgb(246, 243, 239)" || dark != "rgb(20, 18, 16)" {
		t.Errorf("the background is %s when light and %s when dark", light, dark)
	}
	b.do(chromedp.EmulateViewport(360, 740))
	b.expect("document.documentElement.scrollWidth <= document.documentElement.clientWidth", "true")
	b.expect("[...document.querySelectorAll('.rows')].some((rows) => rows.scrollWidth > rows.clientWidth)", "false")

	s.Stop()
	b.await("#status", "retrying", idle)
	s.Start()
	b.await("#status", "live", idle)
}
