package resolver_test

import (
	"encoding/pem"
	"fmt"
	"net/http"
	"net/http/httptest"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	mdns "github.com/miekg/dns"

	"github.com/hearthcache/hearth/engine/snapshot"
	"github.com/hearthcache/hearth/modules/predict"
	"github.com/hearthcache/hearth/modules/stats"
	"github.com/hearthcache/hearth/protocols/dns"
	"github.com/hearthcache/hearth/protocols/dns/internal/authority"
	"github.com/hearthcache/hearth/protocols/dns/internal/packet"
)

const day = 24 * time.Hour

// rollover is a rig whose root anchor follows the root's keys in a file.
type rollover struct {
	*rig
	file     string
	old, new authority.Key
}

func newRollover(t *testing.T) *rollover {
	r := &rollover{rig: newRig(t), file: filepath.Join(t.TempDir(), "root.keys")}
	r.old, r.new = r.zone(".").Signer.Keys[0], r.newKey(".", mdns.ED25519)
	r.change(func(s *dns.ResolverSettings) {
		s.Anchors, s.Rollover.Refresh = []dns.AnchorSource{{Anchor: s.Anchors[0].Anchor, File: r.file}}, day
	})
	r.start()
	r.clock.Advance(time.Second)
	r.wantStates("Valid")
	return r
}

// start stops the engine's own timers, whose sweep every second would make months slow to pass.
func (r *rollover) start() {
	r.rig.start()
	r.engine.Close()
}

func (r *rollover) keys(signing []authority.Key, standby ...authority.Key) {
	r.zone(".").Signer.Keys, r.zone(".").Signer.Standby = signing, standby
	r.publish()
}

// wantStates reads the file, which is all that a crash would leave.
func (r *rollover) wantStates(wanted string) {
	r.t.Helper()
	anchor, err := dns.ReadTrustAnchor(r.file)
	r.must(err)
	var states []string
	for _, e := range anchor.Entries {
		states = append(states, e.State.String())
	}
	if got := strings.Join(states, " "); got != wanted {
		r.t.Errorf("the keys are %q, want %q", got, wanted)
	}
}

func revoked(key authority.Key) authority.Key {
	key.Public.Flags |= mdns.REVOKE
	return key
}

func TestKeyRolloverAcrossRestarts(t *testing.T) {
	r := newRollover(t)
	r.keys([]authority.Key{r.old}, r.new)
	r.clock.Advance(day)
	r.wantStates("Valid AddPend")
	r.clock.Advance(15 * day)
	r.start()
	r.clock.Advance(14 * day)
	r.wantStates("Valid AddPend")
	r.clock.Advance(2 * day)
	r.wantStates("Valid Valid")

	r.keys([]authority.Key{r.new})
	r.clock.Advance(day)
	r.wantStates("Missing Valid")
	r.want("www.example.org", "NOERROR ad 198.51.100.1")

	r.keys([]authority.Key{r.new, revoked(r.old)})
	r.clock.Advance(day)
	r.wantStates("Revoked Valid")
	r.want("www.example.org", "NOERROR ad 198.51.100.1")

	t.Log("whoever has the old key gains nothing by it, though it is still the configured anchor")
	r.keys([]authority.Key{r.old})
	r.start()
	r.want("www.example.org", "SERVFAIL ede9")

	r.keys([]authority.Key{r.new})
	r.clock.Advance(31 * day)
	r.wantStates("Valid")
	r.want("www.example.org", "NOERROR ad 198.51.100.1")
}

func TestKeysThatMustNotBecomeTrusted(t *testing.T) {
	t.Run("one that is still pending", func(t *testing.T) {
		r := newRollover(t)
		r.keys([]authority.Key{r.old}, r.new)
		r.clock.Advance(day)
		r.keys([]authority.Key{r.new}, r.old)
		r.clock.Advance(31 * day)
		r.wantStates("Valid AddPend")
		r.want("www.example.org", "SERVFAIL ede9")
		r.wantLog("the trust anchor of . could not be refreshed")
	})
	t.Run("one that was withdrawn starts anew", func(t *testing.T) {
		r := newRollover(t)
		r.keys([]authority.Key{r.old}, r.new)
		r.clock.Advance(20 * day)
		r.keys([]authority.Key{r.old})
		r.clock.Advance(day)
		r.wantStates("Valid")
		r.keys([]authority.Key{r.old}, r.new)
		r.clock.Advance(20 * day)
		r.wantStates("Valid AddPend")
	})
	t.Run("one that only signs data", func(t *testing.T) {
		r := newRollover(t)
		r.new.Public.Flags = mdns.ZONE
		r.keys([]authority.Key{r.old}, r.new)
		r.clock.Advance(day)
		r.wantStates("Valid")
	})
	t.Run("any, without ta_update", func(t *testing.T) {
		r := newRollover(t)
		r.change(func(s *dns.ResolverSettings) { s.UpdateAnchors = false })
		r.keys([]authority.Key{r.old}, r.new)
		r.asked()
		r.clock.Advance(day)
		r.wantStates("Valid")
		r.wantAsked()
	})
}

func TestKeysAreAskedForEveryHour(t *testing.T) {
	r := newRollover(t)
	r.change(func(s *dns.ResolverSettings) { s.Rollover.Refresh = 0 })
	r.asked()
	r.clock.Advance(2*time.Hour + time.Minute)
	r.wantAsked(slices.Repeat([]string{"192.0.2.1 . DNSKEY"}, 3)...)
}

func TestRevocationNeedsTheKeysOwnSignature(t *testing.T) {
	r := newRollover(t)
	r.change(func(s *dns.ResolverSettings) { s.Rollover.HoldDown, s.Rollover.Refresh = time.Minute, time.Minute })
	r.keys([]authority.Key{r.old}, r.new)
	r.clock.Advance(3 * time.Minute)
	r.keys([]authority.Key{r.new}, revoked(r.old))
	r.clock.Advance(time.Minute)
	r.wantStates("Missing Valid")

	r.keys([]authority.Key{revoked(r.new), revoked(r.old)})
	r.clock.Advance(time.Minute)
	r.wantStates("Revoked Revoked")
	r.wantLog("has revoked all its trusted keys")
	r.want("www.example.org", "NOERROR 198.51.100.1")
}

func TestTrustedKeysAreSignalled(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		r := newRig(t)
		r.change(func(s *dns.ResolverSettings) { s.SignalKeys = true })
		r.want("www.example.org", "NOERROR ad 198.51.100.1")
		synctest.Wait()
		if asked := r.asked(); !slices.Contains(asked, fmt.Sprintf("192.0.2.1 _ta-%04x. NULL", r.zone(".").Signer.Keys[0].Public.KeyTag())) {
			t.Error(asked)
		}
	})
}

func TestWrongClockIsReported(t *testing.T) {
	r := newRig(t)
	r.change(func(s *dns.ResolverSettings) { s.DetectSkew = true })
	if r.clock.Advance(time.Second); r.log.Len() > 0 {
		t.Error(&r.log)
	}
	r.clock.ShiftWall(-day)
	r.start()
	r.clock.Advance(time.Second)
	r.wantLog("the clock seems wrong")
}

func TestLocalCopyOfTheRoot(t *testing.T) {
	r := newRig(t)
	zone, err := r.zone(".").Sign("org. NS ns1.org.\nns1.org. A "+orgServer+"\n"+r.zone("org.").Anchor()+"\nzw. NS ns1.org.", r.clock.Wall())
	r.must(err)
	text := func(records []packet.Record) (text string) {
		for _, r := range records {
			text += fmt.Sprintln(r.Owner, r.TTL, "IN", mdns.Type(r.Type), r.Text())
		}
		return text
	}
	var body atomic.Value
	var downloads atomic.Int64
	site := httptest.NewTLSServer(http.HandlerFunc(func(w http.ResponseWriter, _ *http.Request) {
		downloads.Add(1)
		fmt.Fprint(w, body.Load())
	}))
	defer site.Close()
	prefill := &r.config.Resolver.Prefill
	prefill.URL, prefill.Interval, prefill.Dir = site.URL, 12*time.Hour, t.TempDir()
	prefill.TLS.Authorities = string(pem.EncodeToMemory(&pem.Block{Type: "CERTIFICATE", Bytes: site.Certificate().Raw}))
	usesRoot := func(question string) bool {
		r.asked()
		r.want(question, "NXDOMAIN ad")
		return slices.ContainsFunc(r.asked(), func(q string) bool { return strings.HasPrefix(q, rootServer) })
	}

	for reason, bad := range map[string]string{
		"not a TTL":               "<html>Sorry about that</html>",
		"it lacks zw.":            text(slices.DeleteFunc(slices.Clone(zone), func(r packet.Record) bool { return r.Owner.String() == "zw." })),
		"does not match the data": text(zone) + "org. DS 1 13 2 " + strings.Repeat("ab", 32),
	} {
		body.Store(bad)
		r.start()
		r.clock.Advance(time.Second)
		if r.wantLog(reason); !usesRoot("nothing") {
			t.Errorf("a zone is used of which %s", reason)
		}
	}
	body.Store(text(zone))
	r.clock.Advance(10 * time.Minute)
	r.asked()
	if r.want("www.example.org", "NOERROR ad 198.51.100.1"); usesRoot("a.b.nowhere") || slices.ContainsFunc(r.asked(), func(q string) bool { return strings.HasPrefix(q, rootServer) }) {
		t.Error("the root's servers were asked")
	}

	t.Log("a restart takes the saved copy, which serves until its SOA says that it has expired")
	body.Store("")
	downloads.Store(0)
	r.start()
	if r.clock.Advance(time.Second); usesRoot("nothing") || downloads.Load() != 0 {
		t.Error("the saved copy is not used")
	}
	prefill.Interval = 30 * day
	r.server.Configure(r.config)
	if r.clock.Advance(23 * time.Hour); usesRoot("nothing") {
		t.Error("the copy has expired early")
	}
	if r.clock.Advance(time.Hour); !usesRoot("nothing") {
		t.Error("the copy outlives its SOA")
	}
}

func TestDelegationsAndKeysSurviveARestart(t *testing.T) {
	r := newRig(t)
	dir, err := os.OpenRoot(t.TempDir())
	r.must(err)
	defer dir.Close()
	restart := func() {
		r.start()
		keeper := snapshot.New(r.engine, dir, "dns")
		keeper.SetInterval(time.Hour)
		r.asked()
		defer keeper.Close()
		r.ask(fmt.Sprintf("n%d.wild.example.org", r.clock.Now()))
		_, err := keeper.Save()
		r.must(err)
		r.clock.Advance(time.Second)
	}
	restart()
	restart()
	if asked := r.asked(); len(asked) != 1 {
		t.Errorf("after a restart, a miss asks %v", asked)
	}
	r.config.Resolver.Insecure = append(r.config.Resolver.Insecure, name("lan"))
	restart()
	if asked := r.asked(); len(asked) != 7 {
		t.Errorf("under other trust settings, a miss asks only %v", asked)
	}
}

func TestPredictKeepsDelegationsAndKeysWarm(t *testing.T) {
	slowMisses := func(t *testing.T, predicting bool) (slow int) {
		r := newRig(t, signed("example.org.", exampleServer, "* A 198.51.100.1"))
		r.change(func(s *dns.ResolverSettings) { s.Aggressive = false })
		if predicting {
			r.must(r.engine.LoadModule(stats.Spec()))
			r.must(r.engine.LoadModule(predict.Spec()))
		}
		const misses = 8 * 60
		for i := range misses {
			r.asked()
			r.want(fmt.Sprintf("n%d.example.org", i), "NOERROR ad 198.51.100.1")
			if len(r.asked()) > 1 && i > 90 {
				slow++
			}
			for range 61 {
				r.clock.Advance(time.Second)
				synctest.Wait()
			}
		}
		if !predicting { // nothing then asks by itself
			return slow
		}
		r.clock.Advance(day)
		synctest.Wait()
		r.asked()
		r.clock.Advance(3 * time.Hour)
		synctest.Wait()
		r.wantAsked()
		return slow
	}
	synctest.Test(t, func(t *testing.T) {
		if with, without := slowMisses(t, true), slowMisses(t, false); with > 0 || without < 6 {
			t.Errorf("misses of more than one round trip: %d with predict, %d without", with, without)
		}
	})
}
