package predict_test

import (
	"fmt"
	"net/http"
	"net/http/httptest"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/hearthcache/hearth/tests/internal/harness"
)

// eager has a period of two seconds and takes every chance.
const eager = "predict = { protocols = { 'resp', 'http' }, window = 1 / 60, period = 2, budget = 10 }"

// waitForTurns gives every request so far the two turns for which it would be expected, and makes sure that a harmless
// one was prefetched meanwhile.
func waitForTurns(t *testing.T, h *harness.Hearth) {
	t.Helper()
	time.Sleep(4 * time.Second)
	h.WaitStat("predict.period.prefetched", 1)
}

func TestHTTPPrefetchesCarryNothingOfTheClient(t *testing.T) {
	t.Parallel()
	var mu sync.Mutex
	seen := map[string][]*http.Request{}
	origin := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, req *http.Request) {
		mu.Lock()
		defer mu.Unlock()
		seen[req.URL.Path] = append(seen[req.URL.Path], req)
		w.Header().Set("Cache-Control", "public, max-age=2")
		if vary := req.URL.Query().Get("vary"); vary != "" {
			w.Header().Set("Vary", vary)
		}
	}))
	defer origin.Close()
	port := harness.Port(t)
	h := harness.Start(t, fmt.Sprintf("net.listen('127.0.0.1', %d, { kind = 'http' }) remap.add('/', '%s/') modules = { %s }", port, origin.URL, eager))
	url := "http://" + harness.Addr(port)
	harness.Curl(t, "-H", "Cookie: secret", "-H", "X-Api-Key: secret", "-H", "Accept-Language: fr", url+"/public?vary=Accept-Language")
	harness.Curl(t, "-H", "Authorization: Bearer secret", url+"/authorised")
	harness.Curl(t, "-H", "Cookie: secret", url+"/by-cookie?vary=Cookie")
	harness.Curl(t, "-H", "X-Api-Key: secret", url+"/by-key?vary=X-Api-Key")
	harness.Curl(t, "-d", "secret", url+"/posted")
	harness.Curl(t, "-X", "DELETE", url+"/deleted")
	waitForTurns(t, h)

	mu.Lock()
	defer mu.Unlock()
	for path, requests := range seen {
		if repeated := len(requests) > 1; repeated != (path == "/public") {
			t.Errorf("%s was asked for %d times", path, len(requests))
		}
		for _, req := range requests[1:] {
			if req.Method != http.MethodGet || strings.Contains(fmt.Sprint(req.Header), "secret") || req.Header.Get("Accept-Language") != "fr" {
				t.Errorf("%s was prefetched by %s with %v", path, req.Method, req.Header)
			}
		}
	}
}

func TestRedisPrefetchesAreReadsOfTheProxysOwnUser(t *testing.T) {
	t.Parallel()
	origin, port := harness.StartRedis(t), harness.Port(t)
	origin.CLI("ACL", "SETUSER", "alice", "on", ">secret", "~*", "+@all")
	h := harness.Start(t, fmt.Sprintf(`net.listen('127.0.0.1', %d, { kind = 'resp' }) resp.upstream('%s')
		modules = { %s, query_cache = { enabled = 1, mode = 1, expire = 1000 } }`, port, origin.Addr, eager))
	for _, command := range []string{
		"GET shared", "INCR counter", "GETDEL gone", "SRANDMEMBER random", "--user alice --pass secret HGET private field",
	} {
		harness.RedisCLI(t, port, strings.Fields(command)...)
	}
	waitForTurns(t, h)
	for _, command := range []string{"get", "incr", "getdel", "srandmember", "hget"} {
		if calls := origin.Calls(command); (calls > 1) != (command == "get") || calls == 0 {
			t.Errorf("Redis ran %s %d times", command, calls)
		}
	}
}
