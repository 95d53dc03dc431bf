package predict_test

import (
	"errors"
	"fmt"
	"testing"

	"github.com/hearthcache/hearth/tests/internal/harness"
)

// sixSeconds is a period of three windows.
const sixSeconds = "window = 2 / 60, period = 3"

func TestPredictOnEveryProtocol(t *testing.T) {
	t.Parallel()
	onEachProtocol(t, func(t *testing.T, protocol string) {
		r := start(t, protocol, 2, "predict = { HERE, "+sixSeconds+" }")
		onTheRealClock(t, func(name string, at func(float64)) error {
			r.ask(name)
			at(4)
			if n := r.fetches(name); n != 1 {
				return fmt.Errorf("%d fetches long before the next turn", n)
			}
			at(6)
			if !r.hits(name) {
				return errors.New("the next turn missed")
			}
			if n := r.fetches(name); n < 2 || r.Stat("predict.period.used") == 0 {
				return fmt.Errorf("a hit after %d fetches, with %v", n, r.Eval("stats.list('predict')"))
			}
			return nil
		})
	})
}

func TestQueryCacheOnEveryProtocol(t *testing.T) {
	t.Parallel()
	onEachProtocol(t, func(t *testing.T, protocol string) {
		r := start(t, protocol, 0, "query_cache = { HERE, enabled = 1, hot_qps = 5, expire = 1000 }")
		for range 3 {
			r.ask("cold")
		}
		r.wantFetches("cold", 3)
		onTheRealClock(t, func(name string, at func(float64)) error {
			const requests = 100
			for range requests {
				r.ask(name)
			}
			held := r.fetches(name)
			if held > requests/2 {
				return fmt.Errorf("%d of %d requests for a hot key reached the origin", held, requests)
			}
			harness.Eventually(t, "the entry expires", func() bool {
				r.ask(name)
				return r.fetches(name) > held
			})
			return nil
		})
	})
}

func TestCachePromoteOnEveryProtocol(t *testing.T) {
	t.Parallel()
	onEachProtocol(t, func(t *testing.T, protocol string) {
		r := start(t, protocol, 60, "cache_promote = { HERE, policy = 'lru', hits = 4 }")
		for request := 1; request <= 7; request++ {
			if hit := r.hits("a"); hit != (request > 4) {
				t.Errorf("request %d: hit is %v", request, hit)
			}
		}
		r.wantFetches("a", 4)
	})
}

func TestPredictLeavesTheUnpromotedTailOut(t *testing.T) {
	t.Parallel()
	r := start(t, "http", 2, "predict = { HERE, "+sixSeconds+" }, cache_promote = { policy = 'lru', hits = 3 }")
	onTheRealClock(t, func(name string, at func(float64)) error {
		for range 3 {
			r.ask(name)
		}
		for i := range 10 {
			r.ask(fmt.Sprint(name, "tail", i))
		}
		at(6)
		hit := r.hits(name)
		for i := range 10 {
			tail := fmt.Sprint(name, "tail", i)
			r.wantFetches(tail, 1)
			if r.hits(tail) {
				t.Errorf("%s was cached", tail)
			}
		}
		if !hit {
			return errors.New("the promoted page missed on its next turn")
		}
		return nil
	})
}
