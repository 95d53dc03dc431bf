package resolver_test

import (
	"bytes"
	"slices"
	"strings"
	"testing"

	mdns "github.com/miekg/dns"
	"pgregory.net/rapid"

	"github.com/hearthcache/hearth/protocols/dns/internal/dnssec"
	"github.com/hearthcache/hearth/protocols/dns/internal/packet"
	"github.com/hearthcache/hearth/protocols/dns/internal/simnet"
	"github.com/hearthcache/hearth/protocols/dns/wire"
)

// mutate changes a reply in one way. pool has genuine records from other replies.
func mutate(t *rapid.T, reply *packet.Message, pool []packet.Record) {
	section := rapid.SampledFrom([]*[]packet.Record{&reply.Answer, &reply.Answer, &reply.Authority, &reply.Authority, &reply.Additional}).Draw(t, "section")
	other := rapid.SampledFrom(pool).Draw(t, "other")
	kind := rapid.SampledFrom([]string{"flip", "cut", "drop", "drop set", "unsign", "owner", "type", "class", "data", "replay", "replace", "rcode", "empty"}).Draw(t, "kind")
	switch kind {
	case "replace":
		*section = nil
		fallthrough
	case "replay":
		set := dnssec.Find(pool, other.Owner, other.Type)
		if rapid.Bool().Draw(t, "renamed") {
			set.Owner = reply.Question.Name
		}
		*section = set.AppendTo(*section, other.TTL)
	case "rcode":
		reply.Rcode ^= mdns.RcodeNameError
	case "empty":
		*section, reply.Flags = nil, reply.Flags|wire.AA
	}
	if len(*section) == 0 {
		return
	}
	at := rapid.IntRange(0, len(*section)-1).Draw(t, "record")
	r := &(*section)[at]
	switch victim := *r; kind {
	case "flip":
		if r.Data = slices.Clone(r.Data); len(r.Data) > 0 {
			r.Data[rapid.IntRange(0, len(r.Data)-1).Draw(t, "byte")] ^= 1 << rapid.IntRange(0, 7).Draw(t, "bit")
		}
	case "cut":
		r.Data = r.Data[:rapid.IntRange(0, len(r.Data)).Draw(t, "length")]
	case "drop":
		*section = slices.Delete(*section, at, at+1)
	case "drop set":
		drop(victim.Type)(reply)
	case "unsign":
		dropIf(func(r packet.Record) bool { return r.Type == mdns.TypeRRSIG })(reply)
	case "owner":
		r.Owner = other.Owner
	case "type":
		r.Type = other.Type
	case "class":
		r.Class = mdns.ClassCHAOS
	case "data":
		r.Data = other.Data
	}
}

// Every zone here is signed, so whatever is done to the replies, the client gets the truth with AD, or SERVFAIL.
// The questions that follow show that nothing false has entered the cache.
func TestMutatedRepliesGiveTheTruthOrNothing(t *testing.T) {
	eachChain(t, func(t *testing.T, chain dnssec.Chain) {
		if chain.Salt != "" {
			chain.Iterations = 1 // more would only take longer
		}
		r := chainRig(t, chain)
		var questions []string
		var pool []packet.Record
		r.script = func(_ simnet.Query, reply *packet.Message) error {
			for _, record := range slices.Concat(reply.Answer, reply.Authority) {
				if !slices.ContainsFunc(pool, func(have packet.Record) bool {
					return record.Type == have.Type && bytes.Equal(record.Data, have.Data) && bytes.Equal(record.Owner, have.Owner)
				}) {
					pool = append(pool, record)
				}
			}
			return nil
		}
		for question := range secureAnswers {
			questions = append(questions, question)
		}
		slices.Sort(questions)
		for _, question := range questions {
			r.forget()
			r.ask(question)
		}
		failures := 0
		rapid.Check(t, func(t *rapid.T) {
			r.forget()
			// Replies are changed where the resolver asks, which is this goroutine.
			r.script = func(_ simnet.Query, reply *packet.Message) error {
				for rapid.IntRange(0, 5).Draw(t, "mutate") == 5 {
					mutate(t, reply, pool)
				}
				return nil
			}
			for range 4 {
				question := rapid.SampledFrom(questions).Draw(t, "question")
				switch got := summary(r.ask(question)); {
				case strings.HasPrefix(got, "SERVFAIL ede"):
					failures++
				case !strings.EqualFold(got, secureAnswers[question]):
					t.Fatalf("%s: got %q, want %q", question, got, secureAnswers[question])
				}
			}
		})
		if failures == 0 {
			t.Error("no mutation had any effect")
		}
	})
}
