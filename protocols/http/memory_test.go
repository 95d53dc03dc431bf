package http

import (
	"fmt"
	"io"
	"strings"
	"testing"

	"github.com/hearthcache/hearth/engine"
	"github.com/hearthcache/hearth/protocols/http/internal/transfer"
	"github.com/hearthcache/hearth/protocols/http/remap"
)

// stores reports whether a new response of that size enters the cache.
func (r *rig) stores(size int, sized bool) bool {
	before, fields := r.asked(), []string{"Cache-Control: max-age=60"}
	if sized {
		fields = append(fields, fmt.Sprint("Content-Length: ", size))
	}
	body, path := strings.Repeat("x", size), fmt.Sprint("/new/", before)
	r.answer(200, body, fields...)
	got := r.open(path)
	received, err := io.Copy(io.Discard, got.Body)
	r.must(err)
	expect(r.t, "bytes received", int(received), size)
	r.do("HEAD", path).hasStatus(200)
	return r.asked() == before+1
}

func (r *rig) expectStored(when string, small, large bool) {
	r.t.Helper()
	for _, sized := range []bool{true, false} {
		expect(r.t, fmt.Sprint(when, ": a small body is stored, sized ", sized), r.stores(10_000, sized), small)
		expect(r.t, fmt.Sprint(when, ": a large body is stored, sized ", sized), r.stores(transfer.SmallBody+1, sized), large)
	}
}

func TestFillsHaveABudget(t *testing.T) {
	t.Parallel()
	r := newRig(t)
	r.server.buffered.Add(leastFillBudget)
	r.expectStored("large fills have their budget", true, false)
	r.server.buffered.Add(transfer.SmallReserve)
	r.expectStored("the reserve is taken too", false, false)
	r.server.buffered.Add(-leastFillBudget - transfer.SmallReserve)
	r.expectStored("the fills have ended", true, true)
}

func TestOneRulesLargeFillsLeaveRoomForOthers(t *testing.T) {
	t.Parallel()
	r := newRig(t)
	var list remap.List
	for _, from := range []string{"/video/", "/"} {
		rule, err := remap.NewRule("map", from, r.origin.URL+from)
		r.must(err)
		r.must(list.Add(rule))
	}
	list.Rules()[0].Options = []engine.Field{setting("max_object", engine.Number(1<<30))}
	r.apply(list.Rules())
	r.server.buffered.Add(1 << 30)
	r.expectStored("another rule has one fill", true, true)
	r.server.buffered.Add(-1 << 30)
}

func TestSlowReadersAreCounted(t *testing.T) {
	t.Parallel()
	r, body := newRig(t), strings.Repeat("x", 8<<20) // more than the sockets hold
	r.answer(200, body, "Cache-Control: max-age=60")
	for _, reader := range []string{"X: the leader", "X: a hit in the lane", "Range: bytes=1-"} {
		slow := r.dial().say("GET / HTTP/1.1|Host: a|" + reader + "||")
		r.eventually(reader+" pins the body", func() bool { return r.metric("pinned_bytes") >= len(body) })
		r.must(slow.Close())
		r.eventually(reader+" has let go", func() bool { return r.metric("pinned_bytes") == 0 })
	}
	r.expectAsked(1)
}

func TestPinnedBodiesHoldOffLargeFills(t *testing.T) {
	t.Parallel()
	r := newRig(t)
	tooMuch := max(leastFillBudget, r.server.cache.Usage().Limits.Bytes) + 1
	r.server.pins.Bytes.Add(tooMuch)
	r.expectStored("readers hold more than the cache", true, false)
	r.server.pins.Bytes.Add(-tooMuch)
	r.expectStored("the readers have gone", true, true)
}
