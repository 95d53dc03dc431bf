package predict

import (
	"encoding/binary"
	"math/rand/v2"
	"net/netip"
	"strconv"
	"testing"
	"time"

	"github.com/hearthcache/hearth/engine"
)

// BenchmarkHit is a hit together with all the learning that it causes, at 200,000 requests a second of virtual time.
func BenchmarkHit(b *testing.B) {
	for _, c := range []struct {
		name           string
		names, clients int
		options        []any
	}{
		{"10k/no-learning", 10_000, 1000, []any{"period", 0}},
		{"10k/no-follows", 10_000, 1000, []any{"learn_follows", 0}},
		{"10k/one-client", 10_000, 1, nil},
		{"10k/many-clients", 10_000, 1000, nil},
		{"million/no-learning", 1_000_000, 1000, []any{"period", 0}},
		{"million/many-clients", 1_000_000, 1000, nil},
	} {
		b.Run(c.name, func(b *testing.B) {
			r := newRig(b, time.Hour, c.options...)
			r.engine.Resize(engine.Sizing{Limits: engine.Limits{Bytes: 1 << 30}, Shares: map[string]float64{"dns": 1}})
			req, random, requests := &engine.Request{}, rand.New(rand.NewPCG(1, 1)), 0
			ask := func(name int) {
				client := [4]byte{10}
				binary.BigEndian.PutUint16(client[2:], uint16(random.IntN(c.clients))) //nolint:gosec // few clients
				req.Key, req.Client = strconv.AppendInt(append(req.Key[:0], "example.com."...), int64(name), 10), netip.AddrFrom4(client)
				r.lookup(req)
				if requests++; requests%200 == 0 {
					r.clock.Advance(time.Millisecond)
				}
			}
			for name := range 2_000_000 {
				ask(name % c.names)
			}
			for b.Loop() {
				ask(random.IntN(c.names))
			}
		})
	}
}
