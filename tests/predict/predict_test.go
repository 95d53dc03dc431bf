package predict_test

import (
	"encoding/json"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/hearthcache/hearth/tests/internal/harness"
)

func wantReply(t *testing.T, h *harness.Hearth, code, want string) {
	t.Helper()
	if got := h.Eval(code); got != want {
		t.Errorf("%s gave %q, want %q", code, got, want)
	}
}

func TestKnotsExampleAndItsConsole(t *testing.T) {
	t.Parallel()
	if !harness.InNamespace(t) { // the example leaves the port and the upstream to the defaults
		return
	}
	h := harness.Start(t, `modules = {
        predict = {
                window = 15, -- 15 minutes sampling window
                period = 6*(60/15) -- track last 6 hours
        }
}`)
	const settings = "predict.window .. ' ' .. predict.period"
	wantReply(t, h, settings, "'15 24'")
	wantReply(t, h, "table.concat(modules.list(), ' '):match('predict stats')", "'predict stats'")
	for _, name := range []string{"queue", "learned", "prefetched", "used", "wasted"} {
		wantReply(t, h, "stats.get('predict."+name+"')", "0")
	}

	wantReply(t, h, "predict.config({ window = 5, period = 12 })", "")
	wantReply(t, h, settings, "'5 12'")
	harness.Eventually(t, "the epoch follows the new window", func() bool {
		want := time.Now().Minute()/5 + 1
		return h.Eval("predict.epoch()") == fmt.Sprint(want) && h.Stat("predict.epoch") == want
	})

	wantReply(t, h, "predict.config({ period = 0 })", "")
	wantReply(t, h, settings, "'5 0'")
	wantReply(t, h, "predict.epoch()", "nil")

	for code, cause := range map[string]string{
		"predict.config({ period = 3, windw = 5 })":         "unknown option 'windw'; did you mean 'window'?",
		"predict.config({ window = 0 })":                    "window must be a duration from '600ms'",
		"predict.config({ period = 1.5 })":                  "period must be a whole number",
		"predict.config({ window = 1440, period = 10000 })": "366 days",
		"predict.config({ protocols = { 'ftp' } })":         "protocols must be",
		"predict.config(5)":                                 "[predict] configuration must be a table or nil",
		"predict.follows()":                                 "give a domain",
		"predict.forget({})":                                "as a string",
		"predict.upcoming('all')":                           "the count must be a whole number",
	} {
		if got := h.Eval(code); !strings.Contains(got, cause) {
			t.Errorf("%s gave %q, which lacks %q", code, got, cause)
		}
	}
	wantReply(t, h, settings, "'5 0'")
}

func TestStatsIsLoadedOnlyWithAPeriod(t *testing.T) {
	t.Parallel()
	r := start(t, "dns", 300, "predict = { period = 0 }")
	const hasStats = "table.concat(modules.list(), ' '):match('stats')"
	wantReply(t, r.Hearth, hasStats, "nil")
	r.Do("predict.config({ period = 24 })")
	wantReply(t, r.Hearth, hasStats, "'stats'")
	r.Do("modules.unload('predict') modules.unload('stats') modules.load('predict')")
	wantReply(t, r.Hearth, hasStats, "'stats'")

	r.Do("predict.window = 1440") // so that no window ends, and clears the table, during the test
	r.ask("www")
	harness.Eventually(t, "the name is learnt", func() bool { return r.Stat("predict.learned") == 1 })
	wantReply(t, r.Hearth, "stats.frequent()[1].name .. stats.frequent()[1].type", "'www.example.com.A'")
	r.Do("stats.clear_frequent()")
	wantReply(t, r.Hearth, "#stats.frequent()", "0")
}

func TestRecordNearExpiryIsRefreshedOnce(t *testing.T) {
	t.Parallel()
	r := start(t, "dns", 4, "predict = { period = 0 }")
	onTheRealClock(t, func(name string, at func(float64)) error {
		misses := r.Stat("dns.requests.miss")
		for _, second := range []float64{0, 1, 3, 3, 3, 4.5} {
			at(second)
			if answer := harness.Kdig(t, r.port, "+short", name+".example.com"); !strings.Contains(answer, "192.0.2.1") {
				t.Fatalf("kdig gave %q", answer)
			}
		}
		if misses = r.Stat("dns.requests.miss") - misses; misses != 1 || r.fetches(name) != 2 {
			return fmt.Errorf("%d misses and %d fetches, want 1 and 2", misses, r.fetches(name))
		}
		return nil
	})
}

func TestHabitsSurviveAReloadAndARestart(t *testing.T) {
	t.Parallel()
	r := start(t, "dns", 2, "predict = { window = 2 / 60, period = 4 }")
	upcoming := func() (names []string) {
		r.EvalJSON("(function() local names = { '' } for _, p in ipairs(predict.upcoming()) do table.insert(names, p.name .. p.reason) end return names end)()", &names)
		return names
	}
	onTheRealClock(t, func(name string, at func(float64)) error {
		r.ask(name)
		r.Do("reload()")
		r.WaitLog("config reloaded")
		if !slices.Contains(upcoming(), name+".example.com.period") {
			return fmt.Errorf("after a reload, upcoming has %v", upcoming())
		}
		r.Restart()
		at(8)
		if !r.hits(name) {
			return errors.New("the turn after the restart missed")
		}
		return nil
	})
}

func TestServerAgreesWithReplay(t *testing.T) {
	t.Parallel()
	type figures struct {
		Hits, Misses, Prefetches int
		Fetches                  int `json:"origin_fetches"`
		Used                     int `json:"prefetches_used"`
	}
	// Two habits of the period, a poller, a hit near expiry, and names that come once. No request is near a prefetch.
	timetable := []struct {
		second float64
		name   string
	}{
		{0, "a"}, {0, "poller"}, {0.3, "b"}, {1, "c"}, {2.5, "once"}, {4, "c"}, {5, "poller"}, {5.5, "c"},
		{7, "twice"}, {7.1, "twice"}, {10, "a"}, {10, "poller"}, {10.3, "b"},
	}
	onTheRealClock(t, func(string, func(float64)) error {
		r := start(t, "dns", 4, "predict = { window = 5 / 60, period = 2 }")
		var log strings.Builder
		began := time.Now()
		for _, request := range timetable {
			time.Sleep(time.Until(began.Add(time.Duration(request.second * float64(time.Second)))))
			r.ask(request.name)
			fmt.Fprintf(&log, "%.3f %s -\n", float64(time.Now().UnixMilli())/1000, request.name)
		}
		stats := r.Stats()
		live := figures{
			Hits: int(stats["dns.requests.hit"]), Misses: int(stats["dns.requests.miss"]), Prefetches: int(stats["dns.prefetches"]),
			Fetches: int(stats["dns.origin_fetches"]), Used: int(stats["predict.used"]),
		}
		path := filepath.Join(r.Dir, "log")
		if err := os.WriteFile(path, []byte(log.String()), 0o600); err != nil {
			t.Fatal(err)
		}
		var replayed figures
		result := harness.Run(t, "replay", "-c", r.ConfigPath, "--ttl", "4", "--json", path)
		if err := json.Unmarshal([]byte(result.Stdout), &replayed); err != nil {
			t.Fatal(err, result.Output())
		}
		t.Logf("server %+v, replay %+v", live, replayed)
		// A few milliseconds can tip a renewal whose chance is at the threshold.
		if apart := live.Prefetches - replayed.Prefetches; apart == 1 || apart == -1 {
			live.Prefetches, live.Fetches = live.Prefetches-apart, live.Fetches-apart
		}
		if live != replayed || live.Used < 4 {
			return errors.New("they differ, or little was predicted")
		}
		return nil
	})
}
